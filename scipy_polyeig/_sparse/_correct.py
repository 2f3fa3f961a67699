"""Solving P(w) dx = −r near an eigenvalue w, with the factors and the Schur form of the search.

For the pencil's vector z of a pair, z − (w − s) T z = [1, s/u, …] ⊗ P(s)⁻¹ P(w) x. Where T Q = Q S
is known, I − (w − s) T is inverted exactly. Elsewhere T is smaller, and is left out.
"""

import numpy as np
import scipy.linalg

from .._interop._arrays import EPS
from .._precise._products import column_norms, times
from ._pairs import basis, dots, match
from ._search import Search

_STEPS = 8  # One accelerated solve takes at most so many steps.
GAIN = 1e-4  # It is asked to reduce its residual by at most this factor.
_FAINT = 1e-6  # An eigenvalue of T below this share of the largest may be a rounded zero.
_ROUNDS = 4  # Polishing takes at most so many solves.


class Corrector:
    """What a search has locked: the values, their vectors, and the means to improve them."""

    def __init__(self, search: Search) -> None:
        self.inverse, self.p = inverse, p = search.inverse, search.inverse.p
        rows, s = search.arnoldi.invariant()
        blocks, ratio = inverse.blocks(rows), inverse.shift / inverse.unit
        self._outlet, self._inlet = blocks[:, 0].T.copy(), blocks[:, 0].conj()
        for j in range(1, p.degree if ratio else 0):
            self._inlet = self._inlet + blocks[:, j].conj() * ratio**j
        theta, self._mix = scipy.linalg.eig(s)
        self.values = search.unshifted(theta.astype(complex))
        self._s, self._turn = scipy.linalg.schur(s, "complex")
        self._out = self._turn  # The Schur vectors' first blocks are `_outlet @ _out`.
        if inverse.partial and len(s):
            self._complete(rows)
        self._values = search.unshifted(self._s.diagonal())

    def _complete(self, rows: np.ndarray) -> None:
        """Fill in the entries that the search left out, by T Q = Q S. Faint values go last in S."""
        size = np.abs(self._s.diagonal())
        clear = (size > _FAINT * size.max()).astype(np.intc)
        self._s, self._turn, *_ = scipy.linalg.lapack.ztrsen(clear, self._s, self._turn, job="N")
        s = self._s + np.diag(EPS * size.max() * (self._s.diagonal() == 0))
        self._outlet = self.inverse.top(rows.T)
        self._out = scipy.linalg.solve_triangular(s, self._turn.T, trans="T", check_finite=False).T

    def vectors(self, index: np.ndarray) -> np.ndarray:
        x = times(self._outlet, self._mix[:, index].astype(complex))
        return x / column_norms(x)

    def span(self, w: np.ndarray) -> np.ndarray:
        """Return orthonormal columns that span the vectors of these values, and of their chains.

        The Schur form keeps them apart in a cluster, where computed eigenvectors can be parallel.
        """
        chosen = np.isin(np.arange(len(self._values)), match(w, self._values, np.inf))
        turn = scipy.linalg.lapack.ztrsen(chosen.astype(np.intc), self._s, self._out, job="N")[1]
        return basis(times(self._outlet, turn[:, : chosen.sum()]), False)

    def _precondition(self, w: np.ndarray, hold: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Return about P(w)⁻¹ r, less its parts along the values within `hold` of w."""
        e = self.inverse.solve(r)
        parts = self._turn.conj().T @ times(self._inlet, e)
        gaps, mu = np.abs(self._values[:, None] - w), w - self.inverse.shift
        held = gaps <= np.maximum(hold, gaps.min(axis=0))
        factors = np.where(held, 0, 1 / (1 - self._s.diagonal()[:, None] * mu))
        solved = np.zeros_like(parts)
        for i in reversed(range(len(parts))):
            solved[i] = (parts[i] + mu * (self._s[i, i + 1 :] @ solved[i + 1 :])) * factors[i]
        e += times(self._outlet, self._out @ (solved - parts))
        return e

    def step(
        self, w: np.ndarray, x: np.ndarray, r: np.ndarray, hold: np.ndarray, gain: float
    ) -> np.ndarray:
        """Return dx for the residuals r.

        One solve leaves the parts along nearby unknown modes. With a `gain` below 1, further solves
        reduce them by that factor.
        """
        dx = np.empty_like(x)
        for part in self.p.chunks(len(w), 2 * _STEPS if gain < 1 else 4):
            dx[:, part] = -self._precondition(w[part], hold[part], r[:, part])
            if gain < 1:
                dx[:, part] = self._accelerate(w[part], x[:, part], dx[:, part], hold[part], gain)
        real = self.p.real & (w.imag == 0)
        dx.imag[:, real] = 0
        return dx

    def _accelerate(
        self, w: np.ndarray, x: np.ndarray, rest: np.ndarray, hold: np.ndarray, gain: float
    ) -> np.ndarray:
        """Run the generalized conjugate residual method on each column."""
        dx, goal, x = np.zeros_like(rest), gain * column_norms(rest), x / column_norms(x)
        earlier: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_STEPS):
            direction = rest - x * dots(x.conj(), rest)  # A part along x could cancel it.
            image = self._precondition(w, hold, self.p.times(w, direction))
            for old_direction, old_image in earlier:
                overlap = dots(old_image.conj(), image)
                direction -= old_direction * overlap
                image -= old_image * overlap
            length = column_norms(image)
            scale = np.where((length > 0) & (column_norms(rest) > goal), 1 / length, 0)
            earlier.append((direction := direction * scale, image := image * scale))
            amount = dots(image.conj(), rest)
            dx, rest = dx + direction * amount, rest - image * amount
            if not (column_norms(rest) > goal).any():
                break
        return dx + rest

    def polish(
        self, w: np.ndarray, x: np.ndarray, hold: np.ndarray, goal: float, first: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the vectors improved for fixed values, and their backward errors.

        Round 0 is a single solve. Vectors that have had that can start at a later one.
        """
        x, r = x.copy(), self.p.times(w, x)
        errors, gaining = self.p.backward_error(w, x, r), np.ones(len(w), bool)
        for done in range(first, _ROUNDS):
            if not len(i := np.flatnonzero(gaining & (goal < errors) & (errors < np.inf))):
                break
            gain = max(goal / errors[i].max() / 4, GAIN) if done else 1
            new = x[:, i] + self.step(w[i], x[:, i], r[:, i], hold[i], gain)
            new_errors = self.p.backward_error(w[i], new, new_r := self.p.times(w[i], new))
            gaining[i] = (new_errors < errors[i] / 2) | (done == 0)
            j = i[better := new_errors < errors[i]]
            x[:, j], r[:, j], errors[j] = new[:, better], new_r[:, better], new_errors[better]
        return x, errors
