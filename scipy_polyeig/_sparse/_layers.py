"""A direct solver for solid meshes, which works with dense matrix products.

A breadth-first search cuts the mesh into layers, each of which touches only the two beside it. In
that order the matrix is block tridiagonal. Block elimination fills in the diagonal blocks alone,
and with their inverses stored, a solve for many vectors costs little more than one for a single.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg

from .._interop._arrays import EPS
from .._interop._inputs import available_memory
from .._precise._products import times

_NARROWEST = 48  # Thinner layers are joined, since calling NumPy would cost more than the work.
_COUPLED = 12  # With fewer entries in a row, SuperLU has little fill and is faster.
_SLENDER = 12  # Layers up to this many times the entries in a row cost about as much as a product.
_BULKY = 16  # A mesh is a solid if its width is so many times the number of its layers.
# Assembly may leave this share of the largest entry as asymmetry in a product.
_SYMMETRIC = 64 * EPS
_FEW = 2  # So few columns take less time one by one than in a matrix product.
_SWEEPS = 2  # One breadth-first search finds an end of the mesh, and one starts from there.


def find_layers(a: Any) -> list[np.ndarray] | None:
    """Return the unknowns of each layer, or None if SuperLU is likely to be faster."""
    n = a.shape[0]
    per_row = a.nnz / n
    if per_row < _COUPLED:
        return None
    layers = min(_layerings(a), key=lambda layers: sum(len(layer) ** 3 for layer in layers))
    entries = sum(len(layer) ** 2 for layer in layers)
    width = entries / n
    suited = width <= _SLENDER * per_row or _BULKY * len(layers) <= width <= per_row**2
    return layers if suited and 4 * entries * a.dtype.itemsize < available_memory() else None


def _layerings(a: Any) -> list[list[np.ndarray]]:
    from scipy.sparse import csgraph

    index = (v.astype(np.intc, copy=False) for v in (a.indices, a.indptr))  # Older SciPy needs it.
    graph = type(a)((np.ones(a.nnz), *index), a.shape)
    graph = (graph + graph.T).T if a.format == "csc" else graph + graph.T
    count, body = csgraph.connected_components(graph, connection="strong")
    sources, found = np.unique(body, return_index=True)[1], []
    for _ in range(_SWEEPS):
        depth = csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True).astype(int)
        deepest = np.zeros(count, int)
        np.maximum.at(deepest, body, depth)
        sources = np.flatnonzero(depth == deepest[body])
        level = depth + (np.cumsum(deepest + 1) - deepest - 1)[body]  # The bodies come in turn.
        ends = np.cumsum(np.bincount(level))
        joined = ends[np.diff(ends // _NARROWEST, prepend=0) > 0]
        found.append(np.split(np.argsort(level, kind="stable"), joined[joined < len(level)]))
    return found


def _invert(block: np.ndarray) -> np.ndarray:
    """Return X with a small residual AX − I. LAPACK gives that of XA − I, so it inverts Aᵀ."""
    getrf, getri = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (block,))
    factors, pivots, info = getrf(block.T, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError("a layer is singular")
    return getri(factors, pivots, lwork=64 * len(block), overwrite_lu=True)[0].T


def _invert_definite(block: np.ndarray) -> np.ndarray | None:
    """Return the inverse of a real symmetric matrix quickly, if it is positive definite."""
    factor, info = scipy.linalg.lapack.dpotrf(block.T)
    if info:
        return None
    upper = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
    inverse = np.add(upper, upper.T, order="C")
    np.fill_diagonal(inverse, upper.diagonal())
    return inverse


class LayeredLU:
    """Block elimination, with no pivoting from one layer to another. It solves as `splu` does."""

    def __init__(self, a: Any, layers: list[np.ndarray]) -> None:
        self._order = np.concat(layers)
        self._gemv = scipy.linalg.get_blas_funcs("gemv", dtype=a.dtype)
        a = a.tocsr()[self._order]
        place = np.argsort(self._order).astype(a.indices.dtype)
        a = type(a)((a.data, place[a.indices], a.indptr), a.shape)
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, layers)]))]
        self._lower = [a[after, before] for before, after in pairwise(self._parts)]
        self._upper = [a[before, after] for before, after in pairwise(self._parts)]
        v = np.cos(np.arange(a.shape[0]))
        asymmetry = np.abs(a @ v - a.T @ v).max()
        self._definite = a.dtype == float and asymmetry <= _SYMMETRIC * np.abs(a.data).max()
        self._inverses: list[np.ndarray] = []
        for i, part in enumerate(self._parts):
            block = a[part, part].toarray()
            if i:
                block -= self._lower[i - 1] @ self._inverses[-1] @ self._upper[i - 1]
            inverse = _invert_definite(block) if self._definite else None
            self._definite = inverse is not None
            self._inverses.append(_invert(block) if inverse is None else inverse)

    def _times_vector(self, a: np.ndarray, x: np.ndarray) -> np.ndarray:
        columns, flip = (a, 0) if a.flags.f_contiguous else (a.T, 1)
        if self._definite:  # Reading one triangle halves the traffic from memory.
            return scipy.linalg.blas.dsymv(1.0, columns, x)
        return self._gemv(1.0, columns, x, trans=flip)

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if 1 < b.shape[1] <= _FEW:
            return np.hstack([self.solve(column[:, None], trans) for column in b.T])
        parts, inverses, lower, upper = self._parts, self._inverses, self._lower, self._upper
        if trans == "T":
            inverses, lower, upper = ([a.T for a in group] for group in (inverses, upper, lower))
        single, x = b.shape[1] == 1, b[self._order]
        # For one vector the work is so brief that the checks in `times` would add half as much.
        apply = self._times_vector if single else times
        blocks = [x[part, 0] if single else x[part] for part in parts]
        blocks[0][:] = apply(inverses[0], blocks[0])
        for (before, block), inverse, a in zip(pairwise(blocks), inverses[1:], lower, strict=True):
            block[:] = apply(inverse, block - a @ before)
        for i in reversed(range(len(upper))):
            blocks[i] -= apply(inverses[i], upper[i] @ blocks[i + 1])
        solution = np.empty_like(x)
        solution[self._order] = x
        return solution
