"""Eigenpairs on their way through refinement, and their symmetry under conjugation."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._interop._arrays import EPS
from .._polynomial._vectors import normalized
from ._operator import Inverse
from ._search import TIE

_RANK = 1e-6  # A relative singular value above this counts as a direction of its own.
_TILT = 1e-3  # A complex shift can move a real value off the axis by this share of its distance.


class Pairs(NamedTuple):
    """P(w)x = 0 and yᵀP(w) = 0 for the scaled polynomial. The last axis runs over the values."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    doubt: np.ndarray  # The value may be so far from the eigenvalue.
    backward: np.ndarray  # This is the backward error of the right pair.

    def columns(self, index: np.ndarray) -> "Pairs":
        return Pairs(*(field[..., index] for field in self))

    def store(self, index: np.ndarray, part: "Pairs") -> None:
        for field, new in zip(self, part, strict=True):
            field[..., index] = new


def join(*parts: Pairs) -> Pairs:
    return Pairs(*(np.concat(fields, axis=-1) for fields in zip(*parts, strict=True)))


def dots(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return yᵀx for each column."""
    return np.einsum("ij,ij->j", y, x)


def match(values: np.ndarray, others: np.ndarray, within: np.ndarray | float) -> np.ndarray:
    """Return for each value the index of its own one among the others, or −1. Nearest go first."""
    gaps = np.abs(values[:, None] - others)
    gaps[~(gaps <= np.reshape(within, (-1, 1)))] = np.inf
    index = np.full(len(values), -1)
    for i in np.argsort(gaps.min(axis=1, initial=np.inf), kind="stable"):
        if gaps[i].min(initial=np.inf) < np.inf:
            index[i] = gaps[i].argmin()
            gaps[:, index[i]] = np.inf
    return index


def basis(x: np.ndarray, real: bool) -> np.ndarray:
    """Return orthonormal columns that span those of x, or of its real and imaginary parts."""
    parts = np.nan_to_num(np.hstack([x.real, x.imag]) if real else x)
    parts = parts if parts.imag.any() else parts.real  # That takes a quarter of the work.
    parts = parts.compress(parts.any(axis=0) | (np.arange(parts.shape[1]) == 0), axis=1)
    u, sigma, _ = scipy.linalg.svd(parts, full_matrices=False, lapack_driver="gesvd")
    return u[:, sigma > _RANK * sigma[0]].astype(float if real else complex)


def fold(inverse: Inverse, pairs: Pairs) -> tuple[Pairs, np.ndarray]:
    """Make real eigenpairs real, and keep one member of each conjugate pair, which is marked."""
    p, w = inverse.p, pairs.values
    paired, kept = np.zeros(len(w), bool), np.ones(len(w), bool)
    if not p.real:
        return pairs, paired
    near = (TIE if inverse.real else _TILT) * np.abs(w - inverse.shift) + 8 * EPS * np.abs(w)
    if len(
        i := np.flatnonzero(
            (np.abs(w.imag) <= near) & ((w.imag != 0) | pairs.right.imag.any(axis=0))
        )
    ):
        # The sum of the parts is independent for a vector and its conjugate.
        x, y = (normalized(v[None, :, i])[0] for v in (pairs.right, pairs.left))
        x, y = x.real + x.imag + 0j, y.real + y.imag + 0j
        real = Pairs(w[i].real + 0j, x, y, pairs.doubt[i], p.backward_error(w[i].real, x))
        good = real.backward <= np.maximum(8 * EPS, 4 * pairs.backward[i])
        pairs.store(i[good], real.columns(good))
    side = w.imag * (-1 if inverse.shift.imag < 0 else 1)
    nearer, farther = np.flatnonzero(side > 0), np.flatnonzero(side < 0)
    partner = match(w[farther].conj(), w[nearer], np.abs(w[farther].imag) / 2)
    paired[nearer[partner[partner >= 0]]], kept[farther[partner >= 0]] = True, False
    return pairs.columns(kept), paired[kept]


def unfold(pairs: Pairs, paired: np.ndarray) -> Pairs:
    """Follow each of the `paired` eigenpairs with its conjugate."""
    index = np.repeat(np.arange(len(paired)), 1 + paired)
    pairs, second = pairs.columns(index), np.diff(index, prepend=-1) == 0
    for field in (pairs.values, pairs.right, pairs.left):
        np.conjugate(field, out=field, where=second)
    return pairs
