"""Left eigenvectors: from the right ones where P has a symmetry, or else by a second search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._interop._arrays import EPS
from .._polynomial._vectors import rescaled
from ._correct import Corrector
from ._goal import Goal
from ._operator import Inverse
from ._pairs import match
from ._polynomial import ScaledPolynomial
from ._search import BESIDE, TIE, Search

_SYMMETRIC = 64 * EPS  # Assembling a matrix may leave this share of a row's size as asymmetry.
_ENOUGH = 1e-9  # The error of a left vector only multiplies that of the right one.
_ON_AXIS = 1e-6  # Within this relative distance from an axis, a value counts as lying on it.


class Left(NamedTuple):
    """Vectors y with yᵀP(w) = 0, one for each right pair."""

    vectors: np.ndarray
    doubt: np.ndarray  # The two searches found the values so far apart.
    #: From (w, x, y, hold) to the left vectors that go with improved right pairs.
    follow: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    #: From values and the span of their right vectors to that of their left ones.
    span: Callable[[np.ndarray, np.ndarray], np.ndarray]
    mirrored: bool = False  # If true, both are linear maps of the right vectors alone.


def find_left(right: Corrector, w: np.ndarray, x: np.ndarray, goal: Goal) -> Left:
    p = right.p
    if (conjugate := _symmetry(p, w, right.inverse.rng)) is not None:

        def mirror(w: np.ndarray, x: np.ndarray, *_: np.ndarray) -> np.ndarray:
            return rescaled(x.conj() if conjugate else x, p.right - p.left)

        return Left(mirror(w, x), np.zeros(len(w)), mirror, mirror, True)
    corrector = Corrector(_search_for(right.inverse.transposed(), w, goal))
    index = match(w, values := corrector.values, np.inf)
    if not len(values):
        return Left(x.conj(), np.full(len(w), np.inf), lambda w, x, y, hold: y, lambda w, x: x)
    doubt = np.where(index < 0, np.inf, abs(values[index] - w))

    def follow(w: np.ndarray, x: np.ndarray, y: np.ndarray, hold: np.ndarray) -> np.ndarray:
        aim = goal if w.any() else goal._replace(tol=0)  # The test for zeros needs full accuracy.
        return corrector.polish(w, y, hold, aim.backward)[0]

    return Left(corrector.vectors(index), doubt, follow, lambda w, x: corrector.span(w))


def _search_for(inverse: Inverse, w: np.ndarray, goal: Goal) -> Search:
    """Search until each of these values has been found again. That needs no proof."""
    shift, search = inverse.shift, Search(inverse, len(w))
    small = np.abs(w) < BESIDE * abs(shift)  # Zeros are scattered differently each time.
    alike = np.where(small, BESIDE * abs(shift), max(10 * TIE, goal.tol) * np.abs(w - shift))
    known = np.count_nonzero(np.array(goal.known) < goal.distance(w).max(initial=0))
    goal = goal._replace(k=len(w) + int(known), radius=0.0, maxiter=2 * goal.maxiter)
    goal = goal._replace(tol=max(goal.tol, _ENOUGH))
    for _ in search.progress(goal) if len(w) else ():
        if search.arnoldi.locked >= len(w) and match(w, search.values, alike).min() >= 0:
            break
        if search.converged and search.crowd(goal):
            break
    return search


def _symmetry(p: ScaledPolynomial, w: np.ndarray, rng: np.random.Generator) -> bool | None:
    """Return False if P(w) is symmetric at all the values, True if Hermitian, and else None."""
    units = np.exp2(p.right - p.left - (p.right - p.left).max())
    v = rng.uniform(1, 2, p.n)
    sides = [(a.T @ (units * v), units * (a @ v), units * (abs(a) @ v)) for a in p.coeffs]

    def holds(sign: int, conjugate: bool) -> bool:
        return units.all() and all(
            (np.abs((u.conj() if conjugate else u) - sign**k * image) <= _SYMMETRIC * size).all()
            for k, (u, image, size) in enumerate(sides)
        )

    if holds(1, False):
        return False
    for sign, off_axis in ((1, w.imag), (-1, w.real)):  # The second is a gyroscopic system.
        if (np.abs(off_axis) <= _ON_AXIS * np.abs(w)).all() and holds(sign, True):
            return True
    return None
