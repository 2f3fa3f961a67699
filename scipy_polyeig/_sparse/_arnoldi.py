"""Arnoldi's process, with Krylov–Schur restarts (Stewart, SIAM J. Matrix Anal. 23, 2001).

It runs in rounds. Each starts from a new random vector v, and works beside the vectors that earlier
rounds have locked. Whatever the restarts have done, its newest vector is q(T)v, for a polynomial q
whose roots are the round's Ritz values, the discarded ones included.
"""

import numpy as np
import scipy.linalg

from .._interop._arrays import EPS
from .._precise._products import times
from ._operator import Inverse

_PASSES = 10  # Orthogonalization takes at most so many passes. Two or three are usual.
_RECENT = 4  # Its first pass covers so many vectors.
_KEPT = 0.7  # A pass is the last if a unit vector keeps this length in it.
_STRIP = 2**12  # So many columns of the basis are combined at a time.


class Arnoldi:
    """Orthonormal columns V and f, with T V = V H + f bᵀ.

    The first `locked` columns span an invariant subspace, and have no part in b. V is kept as
    stored rows and a small unitary matrix, so that only a restart has to touch the long vectors.
    """

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self.size, self.locked, self.steps = inverse, 0, 0, 0
        self.values = np.zeros(0, complex)  # These eigenvalues of T are locked.
        self._rows = np.empty((0, inverse.order), inverse.dtype)
        self._h = np.zeros((0, 0), inverse.dtype)  # It has b as a further row.
        self._turn, self._turned = np.eye(0, dtype=inverse.dtype), 0  # It acts from this row on.
        self._gemv, self._nrm2 = scipy.linalg.get_blas_funcs(("gemv", "nrm2"), (self._h,))
        self.begin()

    @property
    def spent(self) -> bool:
        """Whether V spans the whole space."""
        return self.size == self.inverse.order

    def reserve(self, size: int) -> None:
        """Make room for so many columns in V."""
        if (capacity := min(size, self.inverse.order) + 1) > len(self._rows):
            rows, filled = np.empty((capacity, self.inverse.order), self.inverse.dtype), self.size
            rows[: min(filled + 1, len(self._rows))] = self._rows[: filled + 1]
            self._rows, self._h = rows, np.pad(self._h, (0, capacity - len(self._h)))

    def begin(self) -> None:
        """Start a new round."""
        self.reserve(self.locked + 1)
        self._truncate(self.locked)
        self.retired = np.zeros(0, complex)  # These roots of q are locked or discarded.
        self._log_scale = np.log(self._append(self.inverse.random())[-1].real)

    def step(self) -> None:
        self.reserve(self.size + 1)
        image = self.inverse(self._rows[self.size])
        self.size, self.steps = self.size + 1, self.steps + 1
        column, part = self._append(image), slice(self._turned, self._turned + len(self._turn))
        column[part] = self._turn.conj().T @ column[part]
        self._h[: self.size + 1, self.size - 1] = column
        self._log_scale += np.log(max(column[-1].real, EPS * np.abs(column).max()))

    def ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues of H that are not locked, and their residuals.

        This leaves H in Schur form, which `lock` and `restart` need.
        """
        active = slice(self.locked, self.size)
        if self.size > self.locked:
            self._transform(*scipy.linalg.schur(self._h[active, active], check_finite=False))
        theta, mix = scipy.linalg.eig(self._h[active, active], check_finite=False)
        return theta.astype(complex), np.abs(self._h[self.size, active] @ mix)

    def log_growth(self, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return log |q| at some points, given the values `theta` that are not locked."""
        roots = np.append(self.retired, theta)
        return np.log(np.abs(points[:, None] - roots)).sum(axis=1) - self._log_scale

    def lock(self, theta: np.ndarray, allowed: np.ndarray, converged: np.ndarray) -> np.ndarray:
        """Lock those of the `converged` values whose Schur vectors have residuals as `allowed`.

        Return the values that are left.
        """
        values = self._reorder(theta, converged)
        first, nearest = self.locked, np.abs(values[:, None] - theta).argmin(axis=1)
        passed = np.abs(self._h[self.size, first : self.size]) <= allowed[nearest]
        count = int(np.argmin(np.append(passed, False)))
        count -= 0 < count < len(values) and self._h[first + count, first + count - 1] != 0
        self._h[self.size, first : first + count], self.locked = 0, first + count
        self.values = np.append(self.values, values[:count])
        self.retired = np.append(self.retired, values[:count])
        return values[count:]

    def restart(self, theta: np.ndarray, kept: np.ndarray) -> None:
        """Discard the Schur vectors of all these values but the `kept` ones."""
        values, count = self._reorder(theta, kept), int(kept.sum())
        count += self._h[self.locked + count, self.locked + count - 1] != 0 and count < len(values)
        self.retired = np.append(self.retired, values[count:])
        self._truncate(self.locked + count)

    def invariant(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the locked vectors as rows, and the matrix that T is on them."""
        first, count = self._turned, self.locked
        turned = times(
            self._turn[:, : count - first].T, self._rows[first : first + len(self._turn)]
        )
        return np.concat([self._rows[:first], turned]), self._h[:count, :count].copy()

    def _reorder(self, theta: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Move the `chosen` values next to the locked ones. Return all in their new order."""
        s = self._h[self.locked : self.size, self.locked : self.size]
        (trsen,), eye = scipy.linalg.get_lapack_funcs(("trsen",), (s,)), np.eye(len(s))
        nearest = np.abs(_eigenvalues(s)[:, None] - theta).argmin(axis=1)
        # If two values are too close to be swapped, what is left is still a Schur form.
        s, u, *_ = trsen(chosen[nearest].astype(np.intc), s, eye, job="N")
        self._transform(s, u)
        return _eigenvalues(s)

    def _transform(self, s: np.ndarray, u: np.ndarray) -> None:
        """Turn the columns that are not locked by u, after which their part of H is s."""
        h, active = self._h, slice(self.locked, self.size)
        h[: self.size + 1, active] = times(h[: self.size + 1, active], u)
        h[active, active] = s
        turn = np.eye(self.size - self._turned, dtype=h.dtype)
        turn[: len(self._turn), : len(self._turn)] = self._turn
        turn[:, -len(u) :] = times(turn[:, -len(u) :], u)
        self._turn = turn

    def _truncate(self, size: int) -> None:
        """Keep the first columns of V, and f. They must be covered by the latest Schur form."""
        first, h = self._turned, self._h
        turn = self._turn[:, : size - first].T
        for start in range(0, self.inverse.order * bool(turn.size), _STRIP):
            strip = self._rows[first:, start : start + _STRIP]
            strip[: len(turn)] = times(turn, strip[: turn.shape[1]])
        self._rows[size], h[size] = self._rows[self.size], h[self.size]
        h[size + 1 :], h[:, size:] = 0, 0
        self.size, self._turned, self._turn = size, self.locked, self._turn[:0, :0]

    def _append(self, z: np.ndarray) -> np.ndarray:
        """Make z, less its parts along V, the new f. Return its coordinates in the stored rows."""
        column, length = np.zeros(self.size + 1, z.dtype), 1.0
        for done in range(_PASSES):
            # Most of T f lies along the newest rows. Without that, one full pass often does.
            part = slice(0 if done else max(self.size - _RECENT, 0), self.size)
            if self.size:
                parts = self._gemv(1, basis := self._rows[part].T, z, trans=2)
                z = self._gemv(-1, basis, parts, 1, z, overwrite_y=True)
                column[part] += length * parts
            if not np.isfinite(left := self._nrm2(z)):
                raise ValueError("P(sigma) is too near to singular for a search; try another sigma")
            if self.spent and done:
                return column
            if left <= (EPS**0.5 if done > 1 else 0):  # Nothing but rounding is left.
                z, length = self.inverse.random(), 0.0
                continue
            z *= 1 / left
            length *= left
            if done and _KEPT < left < 1 / _KEPT:
                break
        self._rows[self.size], column[-1] = z, length
        return column


def _eigenvalues(s: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of a Schur form, in its order. A real one has standard 2×2 blocks."""
    values, parts = s.diagonal().astype(complex), np.sqrt(np.abs(s.diagonal(1) * s.diagonal(-1)))
    values[:-1] += 1j * parts
    values[1:] -= 1j * parts
    return values
