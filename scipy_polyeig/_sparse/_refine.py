"""Newton's method for all the pairs, with residuals in extra precision.

With yᵀP′(w)x = 1, the value moves by −yᵀP(w)x. Its error is then the product of the errors in x
and y, so one step reaches the last digit unless the problem is very stiff. Values too close for
that form a cluster, and move by the eigenvalues of the small matrix YᵀP(w)X.
"""

import numpy as np

from .._interop._arrays import EPS
from ._clusters import clusters, copies, groups, independent, orthogonalize_copies, tie
from ._correct import GAIN, Corrector
from ._goal import Goal
from ._iterate import Iterate, Precise
from ._left import Left
from ._pairs import Pairs, dots, match

_PASSES = 12  # Refinement takes at most so many passes. One or two are usual.
_STALLS = 2  # A cluster stops after so many passes in a row that gain less than a factor of 2.
_APART = 16  # Values that are fewer of their own errors apart form a cluster.
_MARGIN = 16  # This widens an estimate that rests on an approximate correction of the vector.
_FEW_DIGITS = 1e-7  # The data do not determine a value well if its relative uncertainty is larger.
_SURE = EPS / 8  # A relative error of this size hardly changes how the value rounds.


def refine(
    corrector: Corrector, left: Left, start: Pairs, paired: np.ndarray, goal: Goal, decays: float
) -> Pairs:
    """Return the best pairs reached, with `doubt` as an estimate of each value's error.

    The values up to `decays` in modulus are the rates at which rigid motions slow down.
    """
    p, shift = corrector.p, corrector.inverse.shift
    orthogonalize_copies(corrector, left, start, goal)
    precise, goals = Precise(p), np.full(len(start.values), max(_SURE, goal.tol))
    # A decay is as uncertain as the zeros beside it. If that leaves few digits, one step does.
    uncertainty = start.doubt / np.abs(start.values)
    rough = (np.abs(start.values) <= decays) & (uncertainty > _FEW_DIGITS) & (uncertainty < 1)
    goals[rough] = np.maximum(uncertainty[rough] / _APART, goal.tol)
    state = precise.evaluate(start.values.copy(), start.right.copy(), start.left.copy(), goals)
    w, x, y = start.values.copy(), start.right, start.left  # w stays where the search put it.
    doubt = np.fmax(np.abs(dots(y, state.residual) / dots(y, state.slope())), start.doubt)
    doubt = np.where(np.isnan(doubt), np.inf, doubt)
    reach = _APART * np.minimum(doubt, np.abs(w - shift) / _APART**2 + np.abs(w) / _APART**2)
    reach += tie(corrector, w)
    label = clusters(w, reach)
    same = label[:, None] == label
    gaps = np.abs(w[:, None] - w)
    hold = reach + np.where(same, gaps, 0).max(axis=1)
    # The error of a step is about its square over the distance at which P stops being linear.
    room = np.minimum(np.where(same, np.inf, gaps).min(axis=1), np.abs(w))
    room = np.where(paired, np.minimum(room, 2 * np.abs(w.imag)), room)

    best = start._replace(doubt=2 * same.sum(axis=1) * doubt + state.noise)
    active = ~(paired & (2 * np.abs(w.imag) < reach)) & np.isfinite(doubt)
    for members in groups(label):
        active[members] = active[members].all() and independent(x[:, members])
    stalls, allowed = np.zeros(len(w), int), 4 * np.maximum(start.backward, goal.backward)
    lowest = np.full((2, len(w)), np.inf)
    for done in range(_PASSES):
        if not len(i := np.flatnonzero(active)):
            break
        step = state if active.all() else state.columns(i)
        if done:
            step.y[:] = left.follow(step.w, step.x, step.y, hold[i])
            if (step.noise > goals[i] * np.abs(step.w) / 2).any():
                step = precise.evaluate(step.w, step.x, step.y, goals[i])
        moved, span = _move_values(step, label[i], p.real)
        around = hold[i] + np.abs(step.w - w[i])
        dx = corrector.step(step.w, step.x, step.residual, around, GAIN if done > 1 else 1)
        error = _MARGIN * np.abs(dots(p.transposed().times(step.w, step.y), dx))
        error += moved * span / room[i] + step.noise
        sure = error <= goals[i] * np.abs(step.w)
        error = np.where(sure, error, error + moved)
        backward = precise.add(step, dx)
        new = Pairs(step.w, step.x, step.y, error, backward)
        if step is not state:
            state.store(i, step)

        # A cluster is taken or left as a whole, so that no two values settle on one eigenvalue.
        together = same[np.ix_(i, i)]
        worst = [np.where(together, v, 0).max(axis=1) for v in (error, best.doubt[i], allowed[i])]
        better = (worst[0] <= worst[1]) & ~(together @ ~(new.backward <= worst[2]))
        best.store(i[better], new.columns(better))
        gained = (np.array([error, new.backward]) < lowest[:, i] / 2).any(axis=0)
        lowest[:, i] = np.fmin(lowest[:, i], [error, new.backward])
        stalls[i] = np.where(gained, 0, stalls[i] + 1)
        finished = (sure & better) | (stalls[i] >= _STALLS)
        active[i] = (together @ ~finished) & ~(together @ ~np.isfinite(error + new.backward))

    hold += np.abs(best.values - w)
    if len(i := np.flatnonzero(best.backward > goal.backward)):
        polished = corrector.polish(best.values[i], best.right[:, i], hold[i], goal.backward, 1)
        best.right[:, i], best.backward[i] = polished
    return best


def finish_left(corrector: Corrector, left: Left, pairs: Pairs) -> Pairs:
    """Return the pairs with accurate left vectors, each of which answers to its own right one."""
    w, x = pairs.values, pairs.right
    hold = _APART * pairs.doubt + tie(corrector, w)
    y = left.follow(w, x, pairs.left, hold)
    for i in copies(w, 64 * EPS * np.abs(w), x):
        slope = corrector.p.slope(w[i], x[:, i])
        y[:, i] = y[:, i] @ np.linalg.pinv(np.nan_to_num(y[:, i].T @ slope)).T
    return pairs._replace(left=y)


def _move_values(step: Iterate, label: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Correct the values, and scale y so that YᵀP′X = I in each cluster.

    Return the size of the correction, and the extent of the cluster with it.
    """
    w, y, residual, slope = step.w, step.y, step.residual, step.slope()
    alone = np.bincount(label)[label] == 1
    y *= np.where(alone, 1 / dots(y, slope), 1)
    dw = np.where(alone, -dots(y, residual), 0)
    dw.imag[real & (w.imag == 0)] = 0
    moved, span, new = np.abs(dw), np.abs(dw), w + dw
    for i in groups(label):
        y[:, i] = y[:, i] @ np.linalg.pinv(np.nan_to_num(y[:, i].T @ slope[:, i]), 0).T
        centre, coupling = w[i[0]], np.nan_to_num(y[:, i].T @ residual[:, i])
        small = np.diag(w[i] - centre) - coupling
        is_real = real and not w[i].imag.any()
        offsets, mix = np.linalg.eig(small.real if is_real else small)
        moved[i] = np.abs(coupling).sum(axis=1).max()
        span[i] = moved[i] + np.abs(w[i] - centre).max()
        if np.abs(offsets - offsets.mean()).max() <= _SURE * abs(centre):
            new[i] = centre + offsets.mean().real if is_real else centre + offsets.mean()
        elif not independent(mix):
            span[i] = np.inf  # No step can be trusted in a defective cluster.
        else:
            if is_real:  # Real values stay real, so an imaginary part remains as an error.
                span[i] += abs(centre) * (np.abs(offsets.imag).max() > _SURE * abs(centre))
                offsets, mix = offsets.real, mix.real + mix.imag
            order = match(w[i] - centre, offsets, np.inf)
            step.mix(i, centre, mix[:, order])
            new[i] = centre + offsets[order]
    step.move(new)
    return moved, span
