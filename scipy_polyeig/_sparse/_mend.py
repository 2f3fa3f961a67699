"""The last resort for a pair that fails its check: inverse iteration with P(w) itself.

It costs factorizations for each value. Only problems that are far from normal come to this, such
as one with strong convection, or of high degree with the shift outside its spectrum. Their values
may have to move a long way before P(w) is singular to rounding.
"""

import logging

import numpy as np

from .._interop._arrays import EPS
from .._polynomial._vectors import rescaled
from ._clusters import clusters, independent
from ._factor import FactorizationError, Solver, factorize
from ._pairs import Pairs, dots
from ._polynomial import ScaledPolynomial

_POOR = 32 * EPS  # A larger backward error is worth a factorization.
_ROUNDS = 40  # One value gets so many factorizations. Each gains a factor e, and e⁴⁰ > 1 / eps.
_GAIN = 0.75  # A round that leaves more of the backward error than this has stalled.
_STALLS = 4  # At most so many rounds may stall.
_APART = 2.0**-10  # Values that come within this share of their first distance seek one eigenvalue.
_TRUSTED = EPS**0.5  # Above this backward error, refinement's error estimate means nothing.

_log = logging.getLogger("scipy_polyeig")


def mend(
    p: ScaledPolynomial,
    pairs: Pairs,
    solver: Solver | None,
    left: bool,
    tol: float,
    via: ScaledPolynomial | None = None,
) -> None:
    """Repair the pairs in place. If `left` is true, their backward errors cover both sides.

    With `via`, the values stay as they are, and P is factorized in that scaling.
    """
    w, limit, errors = pairs.values, max(_POOR, 100 * tol), pairs.backward
    if left:
        np.maximum(errors, p.transposed().backward_error(w, pairs.left), out=errors)
    label = clusters(w, 64 * EPS * np.abs(w))
    limits = np.where(w == 0, max(limit, p.limit_at_zero), limit)
    for failed in np.unique(label[(errors > limits) & np.isfinite(w)]):
        i = np.flatnonzero(label == failed)
        for part in [i] if independent(pairs.right[:, i]) else i[:, None]:
            _log.info("polyeigs: factorizing P at an eigenvalue whose vectors failed their check")
            _descend(p, via or p, pairs, part, solver, left, np.inf if via else limit)


def _descend(
    p: ScaledPolynomial,
    via: ScaledPolynomial,
    pairs: Pairs,
    i: np.ndarray,
    solver: Solver | None,
    left: bool,
    goal: float,
) -> None:
    """Take Newton steps on the least singular value of P, for the copies `i` of one value."""
    value, x, start, doubt = pairs.values[i[0]], pairs.right[:, i], pairs.values[i], pairs.doubt[i]
    others, worst, stalls = np.delete(pairs.values, i), pairs.backward[i].max(), 0
    apart, trusted = _APART * np.abs(others - value), worst <= _TRUSTED
    for _ in range(_ROUNDS):
        try:
            x, y = _least_singular_vectors(via, value, rescaled(x, p.right - via.right), solver)
        except FactorizationError:
            return
        x, y = rescaled(x, via.right - p.right), rescaled(y, via.left - p.left)
        values = np.full(len(i), value)
        backward = p.backward_error(values, x)
        if left:
            backward = np.maximum(backward, p.transposed().backward_error(values, y))
        step = (dots(y, p.times(values, x)) / dots(y, p.slope(values, x)))[0]
        stalls += not backward.max() < _GAIN * worst
        if backward.max() < worst:
            worst, moved = backward.max(), np.abs(values - start) + (0 if trusted else abs(step))
            pairs.store(i, Pairs(values, x, y, doubt + moved, backward))
        value = value - step
        if worst <= goal or len(i) > 1 or stalls == _STALLS:
            return
        if not (np.isfinite(value) and (np.abs(others - value) > apart).all()):
            return


def _least_singular_vectors(
    p: ScaledPolynomial, value: complex, x: np.ndarray, solver: Solver | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the right and left vectors with the least residuals at `value`, starting from x."""
    real = p.real and not value.imag
    shift, x = (value.real, x.real + x.imag) if real else (value, x)
    try:
        factors = factorize(p, shift, solver)
    except FactorizationError:  # The value is exact.
        factors = factorize(p, shift + EPS ** (1 if shift else 1 / p.degree) * (shift or 4), solver)
    for _ in range(2):
        y = np.linalg.qr(factors.solve(x.conj(), "T")).Q
        x = np.linalg.qr(factors.solve(y.conj())).Q
    return x + 0j, y + 0j
