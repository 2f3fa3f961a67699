"""The shifted and inverted companion pencil, from one factorization of P(shift)."""

import copy
from typing import Any

import numpy as np

from .._interop._arrays import EPS
from .._polynomial._scaling import log2_tropical_roots
from .._precise._powers_of_two import ldexp, log2_abs
from .._precise._products import by_parts
from ._balance import sweep
from ._factor import FactorizationError, Solver, factorize
from ._polynomial import LIMIT, ScaledPolynomial

_GENERIC = np.pi / 4  # This point has a typical size, and no reason to be an eigenvalue.


class Inverse:
    """The operator T = (A − sB)⁻¹B of the companion pencil, with the eigenvalues 1 / (μ − s).

    Its eigenvectors are [x, (μ/u) x, …, (μ/u)^(d−1) x], and the unit u is of the size of μ. They
    lack the entries that T never reads, such as those of massless coordinates and multipliers. Each
    of those would only add an infinite eigenvalue.
    """

    def __init__(
        self, p: ScaledPolynomial, shift: complex, solver: Solver | None, rng: np.random.Generator
    ) -> None:
        self.rng, self._trans = rng, "N"
        self._adopt(p)
        self.real = p.real and not shift.imag
        self.dtype = float if self.real else complex
        norm = self._factorize(shift, solver)
        self.singular = not norm < 1 / max(LIMIT, p.uncertainty)
        #: The factor by which T magnifies relative errors in P, along most directions.
        self.condition = norm / p.n**0.5 * p.size(shift)

    def _adopt(self, p: ScaledPolynomial) -> None:
        used = [np.bincount(a.tocsr().indices, minlength=p.n) > 0 for a in p.coeffs[:0:-1]]
        self.p, self._read = p, np.logical_or.accumulate(used)[::-1]
        self.order, self._top = int(self._read.sum()), int(self._read[0].sum())
        self._kept = slice(None) if self._read.all() else np.flatnonzero(self._read)

    def distance(self) -> float:
        """Estimate the distance to the nearest eigenvalue by the power method. It sets the unit."""
        p = self.p
        self.set_unit(1.0)
        z = self(self.random())
        growth = np.linalg.norm(z[: self._top]) ** (-1 / p.degree)
        for _ in range(p.degree):
            size = np.linalg.norm(z)
            z, growth = self(z / size), growth * size ** (1 / p.degree)
        return 1 / (growth * np.linalg.norm(z[: self._top]) ** (1 / p.degree))

    def _factorize(self, shift: complex, solver: Solver | None) -> float:
        """Factorize P(shift), and return about the norm of its inverse.

        A shift that is exactly an eigenvalue is nudged, by as little as will change P(shift).
        """
        probe = self.rng.uniform(-1, 1, (self.p.n, 1)).astype(self.dtype)
        for nudge in (0.0, *EPS ** np.linspace(0.9, 0.1, 5), _GENERIC):
            self.shift = shift + nudge
            try:
                self._factors = factorize(self.p, self.shift, solver)
            except FactorizationError:
                if nudge < _GENERIC:
                    continue
                if solver is not None:
                    raise
                raise _singular_polynomial() from None
            norm = float(np.linalg.norm(self._factors.solve(probe)))
            if norm < EPS**-2:  # No mere rounding error leaves P(shift) so nearly singular.
                break
        return norm

    def set_unit(self, unit: float) -> None:
        """Form the block row that turns z into the right-hand side for P(shift)."""
        from scipy.sparse import hstack

        row: list[Any] = []
        for j in range(self.p.degree, 0, -1):
            term = self.p.coeffs[j] * -(np.float64(unit) ** (j - 1))
            row.append(term + row[-1] * (self.shift / unit) if row and self.shift else term)
        self.unit, self._row = unit, hstack(row[::-1], format="csr", dtype=self.dtype)
        if self.order < self._read.size:
            self._row = self._row[:, self._kept]

    def transposed(self) -> "Inverse":
        """Return the operator of the transposed polynomial, which shares the factors."""
        other = copy.copy(self)
        other._adopt(self.p.transposed())
        other._trans = "T"
        other.set_unit(self.unit)
        return other

    def solve(self, r: np.ndarray) -> np.ndarray:
        """Return P(shift)⁻¹ r."""
        if self.real and r.dtype.kind == "c":
            return by_parts(self.solve, r)
        return np.ascontiguousarray(self._factors.solve(r, self._trans))

    def random(self) -> np.ndarray:
        return self.rng.standard_normal(self.order).astype(self.dtype, copy=False)

    def blocks(self, z: np.ndarray) -> np.ndarray:
        """Return each row of z as d vectors of length n, with zeros where it lacks entries."""
        if self.order < self._read.size:
            z, given = np.zeros((len(z), self._read.size), z.dtype), z
            z[:, self._kept] = given
        return z.reshape(len(z), *self._read.shape)

    @property
    def partial(self) -> bool:
        """Whether even the first block lacks entries."""
        return self._top < self.p.n

    def top(self, z: np.ndarray) -> np.ndarray:
        """Return the whole first block of T z, for each column."""
        return self._factors.solve(self._row @ z, self._trans)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        blocks = self.blocks(z[None])[0]
        image = np.empty_like(blocks)
        image[0] = self.top(z[:, None])[:, 0]
        for j in range(1, self.p.degree):  # This forms (s image[j−1] + blocks[j−1]) / u in place.
            np.multiply(image[j - 1], self.shift, out=image[j])
            image[j] += blocks[j - 1]
            image[j] *= 1 / self.unit
        return image.ravel()[self._kept]


def require_regular(p: ScaledPolynomial, solver: Solver | None, rng: np.random.Generator) -> None:
    """Refuse P if, freshly balanced, it is singular to rounding at a point of every scale."""
    roots = log2_tropical_roots(log2_abs(p.given_norms))[0]
    for point in _GENERIC * np.exp2(np.union1d(np.rint(roots), 0)):
        try:
            factors = factorize(p, point, solver)
        except FactorizationError:
            continue
        left, right = sweep(sum(abs(a) * point**j for j, a in enumerate(p.coeffs)))
        probe = ldexp(rng.uniform(-1, 1, p.n), -left).astype(float if p.real else complex)
        if np.linalg.norm(ldexp(factors.solve(probe[:, None])[:, 0], -right)) < 1 / LIMIT:
            return
    raise _singular_polynomial()


def _singular_polynomial() -> ValueError:
    return ValueError(
        "the matrix polynomial is singular to working precision, at sigma and wherever else it "
        "was tried. Look for a redundant equation or an unconstrained coordinate; if its entries "
        "span many decades, try polyeig"
    )
