"""Approximate eigenpairs with their residuals in extra precision, kept up through small changes."""

from typing import NamedTuple

import numpy as np

from .._interop._arrays import EPS
from .._precise._products import column_norms, times
from .._precise._residual import SparsePolynomial
from ._pairs import dots
from ._polynomial import ScaledPolynomial

_TEMPORARIES = 10  # A residual in extra precision makes about so many copies of x.


class Iterate(NamedTuple):
    """The last axis runs over the values. The methods work in place."""

    w: np.ndarray
    x: np.ndarray
    y: np.ndarray
    residual: np.ndarray  # This is P(w)x.
    products: np.ndarray  # These are A1 x, …, Ad x in working precision.
    reach: np.ndarray  # Errors as large as the residual's terms would move w so far.
    noise: np.ndarray  # The errors that they have move it so far.

    def columns(self, index: np.ndarray) -> "Iterate":
        return Iterate(*(field[..., index] for field in self))

    def store(self, index: np.ndarray, part: "Iterate") -> None:
        for field, new in zip(self, part, strict=True):
            field[..., index] = new

    def slope(self, other: np.ndarray | None = None) -> np.ndarray:
        """Return P′(w)x, or the divided difference of P between w and the `other` values."""
        other, factor, total = self.w if other is None else other, 1.0, self.products[0]
        for k, product in enumerate(self.products[1:], 1):
            total = total + product * (factor := factor * other + self.w**k)
        return total

    def move(self, w: np.ndarray) -> None:
        """Change the values."""
        self.residual[:] += self.slope(w) * (w - self.w)
        self.noise[:] += EPS * np.abs(w - self.w)
        self.w[:] = w

    def mix(self, index: np.ndarray, value: complex, mix: np.ndarray) -> None:
        """Give some columns one value, and combine their vectors."""
        part = self.columns(index)
        part.move(np.full(len(index), value))
        for field in (part.x, part.residual, part.products):
            field[:] = field @ mix
        part.y[:] = part.y @ np.linalg.inv(mix).T
        part.noise[:] = part.noise.max()
        self.store(index, part)


class Precise:
    """The products with P that start an `Iterate` and continue it."""

    def __init__(self, p: ScaledPolynomial) -> None:
        self._p = p

    def evaluate(self, w: np.ndarray, x: np.ndarray, y: np.ndarray, goal: np.ndarray) -> Iterate:
        """Form the residuals, with the slices that it takes for relative errors `goal` in w."""
        p, polynomial = self._p, SparsePolynomial(self._p.coeffs)
        precision = polynomial.precision
        products = np.array([times(a, x) for a in p.coeffs[1:]])
        state = Iterate(w, x, y, np.empty_like(x), products, *np.empty((2, len(w))))
        # Each entry's error goes with the largest of x, and the errors add up at random.
        slope = np.abs(dots(y, state.slope()))
        state.reach[:] = p.size(w) * column_norms(y) * np.abs(x).max(axis=0) / slope
        rough = [~(precision(slices) * state.reach <= goal / 4 * np.abs(w)) for slices in (2, 3)]
        needed = 2 + np.sum(rough, axis=0)
        for part in p.chunks(len(w), _TEMPORARIES):
            slices, columns = int(needed[part].max()), np.ascontiguousarray(x[:, part])
            # Real arithmetic halves the work.
            real = p.real and not (w[part].imag.any() or columns.imag.any())
            given = (w[part].real, columns.real.copy()) if real else (w[part], columns)
            state.residual[:, part] = polynomial.residual(*given, slices)
            state.noise[part] = precision(slices) * state.reach[part]
        return state

    def add(self, state: Iterate, dx: np.ndarray) -> np.ndarray:
        """Add dx to the vectors, and return their backward errors."""
        products = [times(a, dx) for a in self._p.coeffs]
        for total, product in zip(state.products, products[1:], strict=True):
            total += product
        change = products[-1]
        for product in products[-2::-1]:
            change *= state.w
            change += product
        state.noise[:] += EPS * state.reach * np.abs(dx).max(axis=0) / np.abs(state.x).max(axis=0)
        state.residual[:] += change
        state.x[:] += dx
        # The residual is that of x + dx before it was rounded, which adds up to half an eps.
        return self._p.backward_error(state.w, state.x, state.residual) + EPS / 2
