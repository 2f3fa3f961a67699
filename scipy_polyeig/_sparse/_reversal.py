"""The largest eigenvalues of P, as the smallest of its reversal μ^d P(1/μ)."""

from typing import Any, NamedTuple

import numpy as np

from .._precise._powers_of_two import ldexp, log2_abs


class Reversal(NamedTuple):
    """The reversal, with each column and row divided by the power of μ that it has in common.

    That removes the infinite eigenvalues of massless coordinates and of constraints, which would be
    zeros here, and could be thousands.
    """

    matrices: list[Any]
    rows: np.ndarray  # These are the powers.
    columns: np.ndarray


def reverse(matrices: list[Any]) -> Reversal:
    from scipy.sparse import csr_array

    n, entries = matrices[0].shape[0], [a.tocoo() for a in reversed(matrices)]
    powers = np.repeat(np.arange(len(entries)), [a.nnz for a in entries])
    data, i, j = (np.concat([getattr(a, name) for a in entries]) for name in ("data", "row", "col"))
    columns, rows = np.full((2, n), len(entries) - 1)
    for least, index in ((columns, j), (rows, i)):
        np.minimum.at(least, index, powers)
        powers -= least[index]
    masks = (powers == k for k in range(powers.max(initial=1) + 1))
    return Reversal([csr_array((data[m], (i[m], j[m])), (n, n)) for m in masks], rows, columns)


def restored(x: np.ndarray, w: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return the vectors of P for its values w, from those of the reversal and their `powers`."""
    exponent = np.rint(log2_abs(w))
    x = x * ldexp(w, -exponent) ** powers[:, None]
    exponents = exponent * powers[:, None]
    return ldexp(x, exponents - np.rint((log2_abs(x) + exponents).max(axis=0)))
