"""The exponents that balance the rows and columns of a sparse matrix of moduli."""

from typing import Any

import numpy as np

from .._polynomial._equilibrium import Entries, equilibrium

_SWEEPS = 30  # Quick balancing takes at most so many sweeps.
_LOPSIDED = 4  # Factors that agree to so many bits are as good as equal.
_HARMLESS = 12  # A drift of so many bits costs fewer digits than refinement restores at once.


def sweep(sizes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return exponents that bring the row and column sums near 1.

    The start, a unit diagonal, undoes any change of units that kept the problem symmetric.
    """

    def reciprocal(x: np.ndarray) -> np.ndarray:
        return 1 / np.where(x >= np.finfo(float).tiny, x, 1.0)

    right = np.sqrt(reciprocal(sizes.diagonal()))
    for _ in range(_SWEEPS):
        left = reciprocal(sizes @ right)
        change = reciprocal(sizes.T @ left * right)
        if np.abs(np.log2(change)).max() < 1:
            break
        right *= change
    left, right = np.rint(np.log2(left)), np.rint(np.log2(right))
    if np.ptp(left - right) <= _LOPSIDED:  # This keeps a symmetric problem symmetric.
        left = right = np.floor((left + right) / 2)
    return left, right


def is_lopsided(sizes: Any) -> bool:
    """Whether the coupling is stronger one way. Only then can sweeps stall."""
    v = np.random.default_rng(0).uniform(1, 2, sizes.shape[0])
    return not (len(v) * np.abs((image := sizes @ v) - sizes.T @ v) <= image).all()


def drift(sizes: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the exponents that sweeps have left to be applied, or None if they hardly vary."""
    n = sizes.shape[0]
    sizes.eliminate_zeros()
    rows, logs = np.repeat(np.arange(n), np.diff(sizes.indptr)), np.log2(sizes.data)
    right = np.rint(equilibrium(Entries(n, rows, sizes.indices, logs), _HARMLESS))
    if np.ptp(right) <= _HARMLESS:
        return None
    right -= np.rint((right.max() + right.min()) / 2)
    return -np.rint(np.maximum.reduceat(logs + right[sizes.indices], sizes.indptr[:-1])), right
