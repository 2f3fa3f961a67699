"""The search about one shift, and the proof that it has missed nothing.

Suppose that T has an eigenvalue θ that is not locked, with the unit left vector y. A round starts
from a vector v of standard normal numbers, and reaches a unit vector q(T)v. Then |q(θ) y*v| ≤ 1, so
|q(θ)| > 1 / risk means that |y*v| < risk, and the chance of that is about the risk. This needs no
symmetry, and no gap. In a region with no root of q, |q| is least on the border, so it is enough to
look there.

A round that finds values has roots among them, and a copy could hide at each. It clears only the
ring beyond the last one. So rounds follow each other until one finds nothing.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._interop._arrays import EPS
from .._interop._inputs import ProblemTooLargeError, available_memory
from .._polynomial._thresholds import ROUNDING
from ._arnoldi import Arnoldi
from ._goal import Fence, Goal
from ._operator import Inverse

TIE = 1e-7  # Eigenvalues, or distances, that agree to this relative difference count as equal.
RISK = 1e-6  # The chance that a round overlooks an eigenvalue is at most this.
BLUR = 8  # All copies of a value lie within so many times the scatter of a few.
BESIDE = 1 / 8  # Values within this share of the shift from 0 converge together with the zeros.
_ROUGHEST = 1e-11  # The square of this residual is far below the last digit of the value.
_COPIES = 3  # Only rounding can put so many Ritz values of one round at one point.
_CLOUD = 16  # So many are taken as they are at once. A free body's twelve converge by themselves.
_NOISIEST = 1e-3  # No larger residual may be put down to errors in the data.
_CALL = 5e5  # So many operations take as long as the interpreter does for one step.
_DIPS = 48  # |q| is sampled beside so many of the roots nearest to a border.
_SPARE = 24  # A round may add at least so many vectors before a restart.
_PATIENCE = 3  # The basis grows after so many fruitless restarts.
_CROWDED = 200  # After so many fruitless steps, the values in the way get a search of their own.
_HOPELESS = 200  # The proof is given up after so many fruitless restarts.
_ZOOM = 1 / 16  # A crowd's first fence has this share of its distance from the shift as radius.
_ARRAYS = 12  # At the peak, each eigenvalue needs so many real vectors of the pencil's order.
_SAMPLE = 16  # The number in the whole disc is first estimated from so many converged values.

_log = logging.getLogger("scipy_polyeig")


class Ritz(NamedTuple):
    """The approximations that are not locked."""

    values: np.ndarray
    residual: np.ndarray  # It is relative to the eigenvalues of T.


class Search:
    """A search about one shift. It can be continued toward another goal."""

    def __init__(self, inverse: Inverse, k: int) -> None:
        _require_room(inverse, k, f"k = {k} is too large")
        self.inverse, self.arnoldi = inverse, Arnoldi(inverse)
        self.converged = self.complete = False  # It has enough values, and misses none.
        self.blur = 0.0  # Values within this distance of 0 are all equally far from the target.
        self.restarts = self._stalls = 0  # These count in this round, and since the last gain.
        self._gained = 0  # That gain came in this step.
        self._theta = np.zeros(0, complex)  # These eigenvalues of T are not locked.
        self._cleared = np.inf, 0.0  # The ring between these radii hides nothing.

    @property
    def values(self) -> np.ndarray:
        """The eigenvalues of P that have been found."""
        return self.unshifted(self.arnoldi.values)

    def progress(self, goal: Goal) -> Iterator[Ritz]:
        """Yield the approximations every few steps, until the search is complete or gives up."""
        arnoldi, self.complete, self._stalls = self.arnoldi, False, 0
        self._gained = arnoldi.steps
        while not self.complete:
            w = np.append(self.values, self.unshifted(self._theta))
            count = max(goal.k - len(goal.known), int(goal.within(w, goal.radius).sum()))
            room = max(3 * count + 16 - arnoldi.locked, _SPARE)
            room *= min(1 + self._stalls // _PATIENCE, 4)
            if (size := arnoldi.size - arnoldi.locked) >= room and not arnoldi.spent:
                if self._stalls >= _HOPELESS if self.converged else self.restarts >= goal.maxiter:
                    return
                self._restart(goal, max(count - arnoldi.locked, 0), room)
                size = arnoldi.size - arnoldi.locked
            arnoldi.reserve(arnoldi.locked + room)
            for _ in range(max(min(size + self._stride(size), room), 8) - size):
                if not arnoldi.spent:
                    arnoldi.step()
            ritz = self._lock(goal)
            self._prove(goal)
            if goal.radius:
                self._require_room_for_disc(goal)
            yield ritz

    def crowd(self, goal: Goal) -> Fence | None:
        """Return a fence about the values that hold the search up, if any have for long."""
        w = self.unshifted(self._theta)
        fruitless, distance = self.arnoldi.steps - self._gained, goal.distance(w)
        if fruitless < _CROWDED + goal.k or not np.isfinite(distance).any():
            return None
        centre = complex(w[distance.argmin()])
        share = min(_ZOOM * 2 ** sum(not fence.inside for fence in goal.fences), 1 / 2)
        return Fence(centre, share * abs(centre - self.inverse.shift))

    def unshifted(self, theta: np.ndarray) -> np.ndarray:
        return np.where(theta == 0, np.inf, self.inverse.shift + 1 / theta)

    def _stride(self, size: int) -> int:
        """Return the steps until the next look at the Ritz values.

        The cost of those looks then balances that of the steps after the last one that is needed.
        """
        entries = sum(a.nnz for a in self.inverse.p.coeffs)
        look = 8 * _CALL + 30 * size**3
        step = _CALL + 12 * entries + 8 * self.inverse.order * self.arnoldi.size
        taken = size + len(self.arnoldi.retired)
        return int(np.clip(np.sqrt(taken * look / step), 2, taken / 3 + 4))

    def _restart(self, goal: Goal, count: int, room: int) -> None:
        """Keep the `count` values that are still wanted, and half of the rest."""
        theta, most = self._theta, min((count + room) // 2, len(self._theta) - 2)
        rank = np.argsort(np.argsort(np.abs(self.unshifted(theta) - goal.target), kind="stable"))
        self.arnoldi.restart(theta, rank < most)
        self.restarts, self._stalls = self.restarts + 1, self._stalls + 1

    def _lock(self, goal: Goal) -> Ritz:
        """Lock the values that have converged, and return the others."""
        arnoldi, shift, before = self.arnoldi, self.inverse.shift, self.arnoldi.locked
        theta, residual = arnoldi.ritz()
        w, size = self.unshifted(theta), np.abs(theta)
        every = np.append(self.values, w)
        rim, largest = goal.rim(every), np.abs(np.append(arnoldi.values, theta)).max(initial=0)
        reach = np.abs(every[goal.within(every, rim)] - shift).max(initial=0)
        # Values much smaller than the shift, and the test for zeros, need full accuracy.
        tol = goal.tol if abs(goal.target) > 2 * rim or not shift else 0
        tol = max(tol, self._enough(abs(shift) + reach))
        allowed = np.maximum(tol * np.minimum(size, 1 / reach), EPS / 4 * largest)
        allowed = np.maximum(allowed, EPS / 4 * abs(shift) * size**2)
        allowed = np.maximum(allowed, self._noise(theta, w) * size)
        self._theta = theta
        if (converged := residual <= allowed).any():
            self._theta = arnoldi.lock(theta, allowed, converged)
        if goal.within(self.values[before:], rim).any():
            self._stalls, self._gained = 0, arnoldi.steps
            _log.info("polyeigs: %d eigenvalues found in %d steps", arnoldi.locked, arnoldi.steps)
        left = np.abs(self._theta[:, None] - theta).argmin(axis=1) if len(w) else slice(0)
        return Ritz(w[left], (residual / size)[left])

    def _enough(self, modulus: float) -> float:
        """Return the residual at which a vector is as accurate as the rounding of A0 allows."""
        terms = self.inverse.p.norms * modulus ** np.arange(self.inverse.p.degree + 1)
        return float(np.fmin(np.nan_to_num(EPS / 4 * terms.sum() / terms[1:].sum()), _ROUGHEST))

    def _noise(self, theta: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return the residuals that errors in P explain, for the values of which it has a cloud.

        Those errors scatter the copies of a value. Thousands of them would never converge further.
        """
        inverse = self.inverse
        errors = np.maximum(ROUNDING, inverse.p.uncertainty * (np.abs(w) < abs(inverse.shift) / 2))
        noise = np.minimum(errors * inverse.condition, _NOISIEST)
        reach = np.minimum(BLUR * np.sqrt(noise), BESIDE / 4) * np.abs(theta)
        copies = np.abs(np.append(self.arnoldi.values, theta)[:, None] - theta) <= reach
        stuck = self.arnoldi.steps - self._gained >= 2 * _SPARE
        return noise * (copies.sum(axis=0) >= (_COPIES if stuck else _CLOUD))

    def _prove(self, goal: Goal) -> None:
        """End the round if it has cleared a ring, and the search if that is the whole disc."""
        arnoldi, w = self.arnoldi, self.unshifted(self._theta)
        goal, edge = self.region(goal)
        inner, outer = self._cleared if edge <= self._cleared[1] else (edge, edge)
        self.converged = edge < np.inf and not goal.within(w, edge).any()
        if arnoldi.locked == self.inverse.order or min(inner, edge) <= 0:
            self.converged = self.complete = True
            return
        edge, roots = min(inner, edge), self.unshifted(arnoldi.retired)

        def clears(radius: float) -> bool:
            every = np.append(roots, w)
            nearest = np.argsort(np.abs(np.abs(every - goal.target) - radius))
            points = goal.outline(radius, every[nearest[: _DIPS * (1 + 3 * len(goal.fences))]])
            growth = arnoldi.log_growth(self._theta, 1 / (points - self.inverse.shift))
            return bool((growth > -np.log(RISK)).all())

        if (edge == np.inf and not goal.enclosed) or goal.within(w, edge).any() or not clears(edge):
            return
        if not (inside := goal.within(roots, edge)).any():
            self._cleared, self.converged, self.complete = (0.0, outer), True, True
            return
        last = goal.distance(roots[inside]).max()
        # The ring keeps well away from the last root, since rounding scatters its copies.
        inner = last + max((outer - last) / 16, BLUR * TIE * last)
        self._cleared = inner if inner < edge and clears(inner) else edge, outer
        arnoldi.begin()
        self._theta, self.restarts = self._theta[:0], 0
        self._stalls += 1

    def region(self, goal: Goal) -> tuple[Goal, float]:
        """Return the fences, and the distance from the target, within which nothing may be missing.

        If k cuts through the zeros, their blur is fenced off. If it passes them, it counts whole.
        """
        w, shift = np.where(np.abs(self.values) <= self.blur, 0, self.values), self.inverse.shift
        edge = kth = goal.kth(w)
        if kth < np.inf and len(w):
            reach = np.abs(w[goal.within(w, kth)] - shift).max(initial=0)
            # A shift that has been moved off the target must not widen what counts as a tie.
            tie = max(TIE * min(kth, reach), max(BLUR * _ROUGHEST, goal.tol) * reach)
            tie += BLUR * EPS * abs(shift)
            scatter = BLUR * min(ROUNDING * self.inverse.condition, _NOISIEST) * reach
            last = w[np.abs(goal.distance(w) - kth).argmin()]
            edge -= max(tie, scatter * (np.sum(np.abs(w - last) <= scatter) >= _COPIES))
            if self.blur and not last and edge >= goal.radius:
                goal = goal._replace(fences=(*goal.fences, Fence(0.0, self.blur)))
            elif self.blur and abs(goal.target) < edge:
                edge = max(edge, abs(goal.target) + self.blur)
        return goal, max(edge, goal.radius)

    def _require_room_for_disc(self, goal: Goal) -> None:
        """Refuse a disc that will prove too full, if the values lie as thinly as a beam's."""
        found = goal.distance(self.values)
        count = len(found := found[found <= goal.radius])
        expected = count + int(goal.within(self.unshifted(self._theta), goal.radius).sum())
        if count >= _SAMPLE and expected >= 2 * count:  # Otherwise the search has seen the rim.
            thin = min(count * np.sqrt(goal.radius / found.max()), self.inverse.order)
            expected = max(expected, int(thin))
        cause = f"{count} eigenvalues were found so far, and the disc seems to hold over {expected}"
        _require_room(self.inverse, expected, f"radius is too large: {cause}")


def _require_room(inverse: Inverse, count: int, cause: str) -> None:
    most = available_memory() // (_ARRAYS * 8 * inverse.p.n * inverse.p.degree)
    if count > most:
        raise ProblemTooLargeError(
            f"{cause}. The vectors of at most {most:.0f} eigenvalues fit in memory. "
            "Ask for fewer at a time, with several values of sigma"
        )
