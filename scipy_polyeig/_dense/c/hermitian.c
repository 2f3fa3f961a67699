/* Modes that are orthogonal in the last coefficient, as in _hermitian.py. */

#include "dense.h"

/* The results of one problem, with its coefficients in the user's units divided by their norms. */
typedef struct {
    const Solve *s;
    Result to;
    Index n, degree, order;
    double norms[3];
    Complex *images; /* The last coefficient, without its sign, maps the right vectors to these. */
    double *masses;
} Modal;

static Complex inner(Index n, const Complex *a, const Complex *b)
{
    Complex sum = {0, 0};
    for (Index i = 0; i < n; i++)
        sum = plus(sum, times(conjugate(a[i]), b[i]));
    return sum;
}

static void add(Index n, Complex factor, const Complex *a, Complex *sum)
{
    for (Index i = 0; i < n; i++)
        sum[i] = plus(sum[i], times(factor, a[i]));
}

/* Add a multiple of A_k x / ‖A_k‖ to the sum, or of the same with the adjoint. */
static Complex *apply(const Modal *m, Index k, bool adjoint, Complex factor, const Complex *x,
                      Complex *sum)
{
    Matrix a = adjoint ? transposed(m->s->coeffs[k]) : m->s->coeffs[k];
    sum = sum ? sum : TAKE(m->s->arena, m->n, Complex);
    for (Index i = 0; m->norms[k] > 0 && i < m->n; i++) {
        Complex row = {0, 0};
        for (Index j = 0; j < m->n; j++)
            row = plus(row, times(adjoint ? conjugate(get(a, i, j)) : get(a, i, j), x[j]));
        sum[i] = plus(sum[i], times(factor, stretch(row, 1 / m->norms[k])));
    }
    return sum;
}

static double backward_error(const Modal *m, Complex w, const Complex *x, bool left)
{
    Complex terms[3], power = {1, 0}, *r = NULL;
    double size = 0;
    for (Index k = 0; k <= m->degree; k++, power = times(power, left ? conjugate(w) : w))
        terms[k] = stretch(power, m->norms[k]), size += modulus(terms[k]);
    for (Index k = 0; k <= m->degree; k++)
        r = apply(m, k, left, stretch(terms[k], size > 0 ? 1 / size : 0), x, r);
    return vector_norm(m->n, r) / vector_norm(m->n, x);
}

static bool are_close(Complex a, Complex b)
{
    return modulus(minus(a, b)) <= CLOSE * MAX(modulus(a), modulus(b));
}

static bool has_close_values(Index order, const Complex *w)
{
    for (Index j = 1; j < order; j++)
        for (Index i = j - 1; i >= 0 && modulus(w[i]) >= (1 - CLOSE) * modulus(w[j]); i--)
            if (are_close(w[i], w[j]))
                return true;
    return false;
}

/* Whether the coefficients are Hermitian, and the most damped vector is a mode. */
static bool has_modes(const Modal *m)
{
    Complex one = {1, 0}, *v = TAKE(m->s->arena, m->n, Complex);
    for (Index i = 0; i < m->n; i++)
        v[i].re = cos((double)(i * i));
    for (Index k = 0; k <= m->degree; k++) {
        Complex *image = apply(m, k, false, one, v, NULL);
        double allowed = SKEW * vector_norm(m->n, image);
        if (!(vector_norm(m->n, apply(m, k, true, (Complex){-1, 0}, v, image)) <= allowed))
            return false;
    }
    if (m->degree == 1)
        return true;
    Index most = 0;
    for (Index j = 0; j < m->order; j++)
        most = fabs(m->to.values[j].re) >= fabs(m->to.values[most].re) ? j : most;
    const Complex *x = m->to.right + most * m->n;
    Complex *damping = apply(m, 1, false, one, x, NULL), *mass = apply(m, 2, false, one, x, NULL);
    double allowed = CLOSE * CLOSE * vector_norm(m->n, damping) + SKEW;
    add(m->n, stretch(inner(m->n, mass, damping), -1 / inner(m->n, mass, mass).re), mass, damping);
    return vector_norm(m->n, damping) <= allowed;
}

/* Fill the basis with orthonormal modes that span some vectors, each followed by its image. */
static Index orthonormal(const Modal *m, const Index *members, Index count, Complex *basis)
{
    Index n = m->n, parts = m->s->settings->is_complex ? 1 : 2, rank = 0;
    Complex *rest = TAKE(m->s->arena, parts * count * 2 * n, Complex);
    for (Index j = 0; j < parts * count; j++)
        for (Index i = 0, own = members[j % count]; i < 2 * n; i++) {
            Complex z = (i < n ? m->to.right : m->images)[own * n + i % n];
            z = parts == 1 ? z : (Complex){j < count ? z.re : z.im, 0};
            rest[j * 2 * n + i] = stretch(z, 1 / sqrt(m->masses[own]));
        }
    for (; rank < count; rank++) {
        Complex *v = basis + rank * 2 * n, *end = rest + parts * count * 2 * n;
        double longest = CLOSE * CLOSE;
        for (Complex *r = rest; r < end; r += 2 * n)
            if (inner(n, r, r + n).re > longest)
                longest = inner(n, r, r + n).re, memcpy(v, r, 2 * n * sizeof *v);
        if (longest == CLOSE * CLOSE)
            break;
        for (Complex *earlier = basis; earlier < v; earlier += 2 * n)
            add(2 * n, stretch(inner(n, earlier + n, v), -1), earlier, v);
        longest = inner(n, v, v + n).re;
        for (Index i = 0; i < 2 * n; i++)
            v[i] = stretch(v[i], 1 / sqrt(longest));
        for (Complex *r = rest; r < end; r += 2 * n)
            add(2 * n, stretch(inner(n, v + n, r), -1), v, r);
    }
    return rank;
}

/* Give each member of a family a mode, unless one of those would fail the check. */
static void assign_modes(const Modal *m, const Index *members, Index count)
{
    Index n = m->n, *chosen = TAKE(m->s->arena, count, Index);
    Complex *basis = TAKE(m->s->arena, count * 2 * n, Complex), *w = m->to.values;
    Index rank = orthonormal(m, members, count, basis);
    double *errors = TAKE(m->s->arena, count + n, double), *ones = errors + count;
    double limit = m->s->settings->tolerance / 2;
    for (Index j = 0; j < count; j++)
        limit = MAX(limit, m->to.backward[members[j]]);
    for (Index j = 0; j < count; j++) {
        double best = -INFINITY;
        for (Index k = 0, own = members[j]; k < rank; k++) {
            double score = modulus(inner(n, basis + (2 * k + 1) * n, m->to.right + own * n));
            score /= sqrt(m->masses[own]);
            for (Index i = 0; i < j; i++)
                score -= 2 * (chosen[i] == k && are_close(w[members[i]], w[own]));
            if (score > best)
                best = score, chosen[j] = k;
        }
        errors[j] = backward_error(m, w[members[j]], basis + 2 * chosen[j] * n, false);
        if (!(errors[j] <= limit))
            return;
    }
    for (Index i = 0; i < n; i++)
        ones[i] = 1;
    for (Index j = 0; j < count; j++) {
        Index own = members[j];
        write_vector(n, basis + 2 * chosen[j] * n, ones, false, m->to.right + own * n);
        m->to.backward[own] = errors[j];
        if (m->s->settings->want_left) {
            memcpy(m->to.left + own * n, m->to.right + own * n, n * sizeof(Complex));
            m->to.left_backward[own] = backward_error(m, w[own], m->to.left + own * n, true);
        }
    }
}

/* Return false if there is work, and the problem is so large that NumPy does it sooner. */
bool orthogonalize_modes(Solve *s, Result to)
{
    Index n = s->settings->n, degree = s->settings->degree, order = n * degree;
    if (degree > 2 || s->infinities || !has_close_values(order, to.values))
        return true;
    Modal m = {s, to, n, degree, order};
    for (Index k = 0; k <= degree; k++)
        m.norms[k] = norm_bound(s, s->coeffs[k], 0);
    if (!has_modes(&m))
        return true;
    if (order >= SMALL_ORDER)
        return false;
    m.images = TAKE(s->arena, order * n, Complex), m.masses = TAKE(s->arena, order, double);
    Complex sign = {get(s->coeffs[degree], 0, 0).re < 0 ? -1 : 1, 0};
    Index *family = TAKE(s->arena, 2 * order, Index), *members = family + order;
    bool *mixed = TAKE(s->arena, order, bool);
    for (Index j = 0; j < order; j++) {
        const Complex *image = apply(&m, degree, false, sign, to.right + j * n, m.images + j * n);
        if (!((m.masses[j] = inner(n, to.right + j * n, image).re) > 0))
            return true;
        family[j] = j;
        for (Index i = 0; i < j; i++) {
            double cosine = modulus(inner(n, to.right + i * n, image));
            if ((cosine /= sqrt(m.masses[i] * m.masses[j])) > ORTHOGONAL)
                family[find_root(family, i)] = j, mixed[j] |= cosine < 1 - ORTHOGONAL;
        }
    }
    for (Index root = 0; root < order; root++) {
        Index count = 0, any = false;
        for (Index j = 0; family[root] == root && j <= root; j++)
            if (find_root(family, j) == root)
                members[count++] = j, any |= mixed[j];
        if (any)
            assign_modes(&m, members, count);
    }
    return true;
}
