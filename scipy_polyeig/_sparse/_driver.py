"""The stages of the sparse solver: shift, search, zeros, refinement."""

import logging
import time

import numpy as np

from ._correct import Corrector
from ._factor import Solver
from ._finish import Found, Solution, brim, finish, is_wanted
from ._goal import Fence, Goal
from ._left import find_left
from ._pairs import Pairs
from ._polynomial import ScaledPolynomial
from ._search import BESIDE, Search
from ._shift import Finder
from ._zeros import Zeros, find_zeros

_EXTENSIONS = 4  # A search goes on at most so many times after a look at its zeros.
_MOST_ZEROS = 256  # It may find so many further values, only to settle which of them are zeros.
_CROWDS = 24  # At most so many crowds get a search of their own.

_log = logging.getLogger("scipy_polyeig")


class Driver:
    """Solves one polynomial. The left vectors are accurate only if `left` is true."""

    def __init__(
        self, p: ScaledPolynomial, solver: Solver | None, rng: np.random.Generator, left: bool
    ) -> None:
        self._p, self._solver, self._rng, self._left = p, solver, rng, left
        self._crowds = _CROWDS

    def solve(self, wish: Goal) -> Solution:
        begin, parts = time.perf_counter(), []
        radius = wish.radius and wish.radius + brim(wish)
        finder = Finder(self._p, goal := wish._replace(radius=radius), self._solver, self._rng)
        if finder.singular and not goal.fences:  # Rounding can move a zero out of a tiny disc.
            goal = goal._replace(k=max(goal.k, 1))
        seen, complete, most = None, False, np.inf
        for extension in range(_EXTENSIONS):
            while crowd := finder.run(goal, self._crowds > 0, not extension, most):
                part, wish = self._solve_crowd(wish, crowd, finder.search.values)
                goal = goal._replace(fences=wish.fences, known=wish.known)
                parts.append(part)
            if seen != _state(search := finder.search, goal):
                found = _collect(search, goal)
                search.blur = found.parts.blur
            seen, wider = _state(search, goal), _radius_for(found.parts, goal, search.inverse.shift)
            if not finder.paused and wider == goal.radius:
                complete = search.complete
                break
            if wider > radius and not 0 < radius >= abs(goal.target):  # Not all zeros are wanted.
                most = min(most, search.arnoldi.locked + _MOST_ZEROS)
            goal = goal._replace(radius=wider)
        _log.info("polyeigs: searched for %.2f s", (searched := time.perf_counter()) - begin)
        own = finish(found, wish, self._solver, self._left)
        _log.info("polyeigs: refined for %.2f s", time.perf_counter() - searched)
        own = own._replace(converged=search.converged or most < np.inf)
        return Solution.joined([own._replace(complete=complete and own.complete), *parts])

    def _solve_crowd(self, goal: Goal, crowd: Fence, found: np.ndarray) -> tuple[Solution, Goal]:
        """Solve inside a fence, with a shift of its own. Also return the goal that is left."""
        centres = [crowd.centre]
        if self._p.real and not goal.start.imag:  # The conjugate crowd needs no search.
            upper = complex(crowd.centre.real, abs(crowd.centre.imag))
            centres = [upper, upper.conjugate()] if upper.imag > crowd.radius else [upper.real]
        rest = goal._replace(fences=goal.fences + tuple(Fence(c, crowd.radius) for c in centres))
        known = (*goal.known, *rest.distance(found[rest.within(found, np.inf)]))
        fences = (*goal.fences, Fence(centres[0], crowd.radius, inside=True))
        self._crowds -= 1
        part = self.solve(goal._replace(fences=fences, known=known))
        part = part.with_conjugates() if len(centres) > 1 else part
        self._crowds *= part.converged
        return part, rest._replace(known=(*goal.known, *np.abs(part.pairs.values - goal.target)))


def _state(search: Search, goal: Goal) -> tuple[object, ...]:
    """Return what must stay the same if the pairs that were collected are to serve."""
    goal, edge = search.region(goal)
    inside = search.values[goal.within(search.values, edge)]
    return search.inverse.shift, search.inverse.unit, edge, inside.tolist()


def _collect(search: Search, goal: Goal) -> Found:
    """Return the wanted pairs with their left vectors, and with all of a scatter about 0."""
    corrector, shift = Corrector(search), search.inverse.shift
    w = corrector.values
    wanted = is_wanted(w, goal, goal.rim(w), shift)
    small = (np.abs(w) < BESIDE * abs(shift)) & goal.within(w, np.inf)
    index = np.flatnonzero(wanted | (small & (wanted & small).any()))
    index = index[np.argsort(np.abs(w[index] - shift), kind="stable")]
    w, x = w[index], corrector.vectors(index)
    left = find_left(corrector, w, x, goal)
    pairs = Pairs(w, x, left.vectors, left.doubt, corrector.p.backward_error(w, x))
    return Found(corrector, left, find_zeros(corrector, left, pairs))


def _radius_for(zeros: Zeros, goal: Goal, shift: complex) -> float:
    """Return the radius to search, so that the zeros are whole and the gap after them is seen."""
    reach = max(zeros.gap * (zeros.gap > BESIDE * abs(shift)), 2 * zeros.unsettled)
    if 0 < goal.radius >= abs(goal.target):
        reach = max(reach, zeros.blur)
    return max(goal.radius, abs(goal.target) + reach) if reach else goal.radius
