"""Factors of P(shift): by layers, by SuperLU, or by the caller's solver."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .._interop._inputs import ProblemTooLargeError
from .._precise._powers_of_two import ldexp
from ._layers import LayeredLU, find_layers
from ._polynomial import ScaledPolynomial

Solver = Callable[[Any], Any]

_INT = 2**31 - 1  # SuperLU counts entries, and the bytes of its workspace, in 32 bits.
_PANEL = 4  # It works on so many columns at a time. Its default of 20 takes more time and room.
_PIVOT = 0.01  # A diagonal pivot is kept while it is this fraction of its column's largest entry.
_MIRRORED = 0.8  # A pattern is symmetric if this share of its entries have a mirror image.
_STABLE = 1e-12  # If a solve by layers has a larger backward error, they needed pivoting.
# The caller's solver may be iterative and leave this much. Refinement removes it.
_TOLERATED = 1e-6


class FactorizationError(LinAlgError):
    """P(shift) has no factors, and another shift may have."""


def factorize(p: ScaledPolynomial, shift: complex, solver: Solver | None = None) -> Any:
    """Return an object whose `solve(b, trans)` applies the inverse of P(shift) to columns."""
    a = sum((a * shift**j for j, a in enumerate(p.coeffs[1:], 1) if shift), p.coeffs[0])
    a = a.astype(float if p.real and not shift.imag else complex, copy=False)
    a = type(a)((a.data, a.indices, a.indptr), a.shape)  # It may be A0, which must not change.
    if narrow := max(a.nnz, p.n) <= _INT:  # Most solvers in C take only such indices.
        a.indices, a.indptr = (v.astype(np.intc, copy=False) for v in (a.indices, a.indptr))
    if solver is not None:
        return _CallersFactors(p, a.tocsc(), solver)
    if not narrow:
        raise _beyond_superlu(a, "its indices need more than 32 bits")
    if (layers := find_layers(a)) is not None:
        try:
            factors = LayeredLU(a, layers)
            if _solve_error(a, factors.solve) <= _STABLE:
                return factors
        except LinAlgError:
            pass  # A singular layer does not make the matrix singular.
    return _superlu(a.tocsc())


def _superlu(a: Any) -> Any:
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    n, diagonal, counts = a.shape[0], np.abs(a.diagonal()), np.diff(a.indptr)
    if not diagonal.all() and structural_rank(a) < n:  # SuperLU is not safe on these.
        raise FactorizationError
    # A symmetric ordering about halves the fill, if the pivots can stay on the diagonal. It is
    # slow to compute with dense columns, which by COLAMD's rule have over 10 √n entries.
    pattern = a.astype(bool)
    symmetric = (
        counts.max() <= 10 * np.sqrt(n)
        and (np.repeat(diagonal, counts) >= _PIVOT * np.abs(a.data)).all()
        and pattern.multiply(pattern.T).nnz >= _MIRRORED * a.nnz
    )
    # Its workspaces of numbers and of integers must each fit.
    if n * max((_PANEL + 1) * a.dtype.itemsize, 8 * _PANEL + 24) > _INT:
        raise _beyond_superlu(a, "its workspace would exceed 2 GB")
    try:
        if symmetric:
            return splu(a, "MMD_AT_PLUS_A", _PIVOT, 1, _PANEL, {"SymmetricMode": True})
        return splu(a, relax=1, panel_size=_PANEL)
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            raise FactorizationError from None
        raise _beyond_superlu(a, f"it failed with {error!r}") from error


def _beyond_superlu(a: Any, cause: str) -> ProblemTooLargeError:
    return ProblemTooLargeError(
        f"SuperLU cannot factorize P(sigma), with {a.shape[0]} unknowns and {a.nnz} entries: "
        f"{cause}. Pass a factorization such as MUMPS or PARDISO as solver"
    )


def _solve_error(a: Any, solve: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the backward error of a solve with two arbitrary right-hand sides."""
    b = np.random.default_rng(0).uniform(-1, 1, (a.shape[0], 2)).astype(a.dtype)
    x = solve(b)
    return np.abs(a @ x - b).max() / (abs(a) @ np.abs(x) + np.abs(b)).max()


class _CallersFactors:
    """The caller's solver, checked. It sees P(σ) in the caller's units, so with its symmetry."""

    def __init__(self, p: ScaledPolynomial, a: Any, solver: Solver) -> None:
        self._solver, self._takes_columns = solver, True
        self._a, self._rows, self._columns = a, -(p.left + p.overall)[:, None], -p.right[:, None]
        self._given = a.copy()
        exponents = self._rows[a.indices] + np.repeat(self._columns, np.diff(a.indptr), axis=0)
        self._given.data = ldexp(a.data, exponents[:, 0])
        factors = self._factorize(self._given)
        self._method = getattr(factors, "solve", None)
        self._solves = {"N": self._method or factors}
        try:
            self._check("N")
        except LinAlgError:
            self._takes_columns = False
            self._check("N")

    def _factorize(self, a: Any) -> Any:
        try:
            factors = self._solver(a.copy())
        except MemoryError:
            raise
        except Exception as error:
            message = f"solver could not factorize P(sigma), nor P at points near it: {error!r}"
            raise FactorizationError(message) from error
        if not callable(getattr(factors, "solve", factors)):
            raise TypeError(
                "solver must return an object with the method solve(b, trans='N'), as splu does, "
                f"or a function of b, as factorized does; got a {type(factors).__name__}"
            )
        return factors

    def _transpose(self) -> None:
        """Prepare solves with the transpose. A plain function needs factors of their own for it."""
        if self._method:
            self._solves["T"] = functools.partial(self._method, trans="T")
        elif (self._given != self._given.T).nnz:
            self._solves["T"] = self._factorize(self._given.T.tocsc())
        else:
            self._solves["T"] = self._solves["N"]
        self._check("T")

    def _check(self, trans: str) -> None:
        a = self._a if trans == "N" else self._a.T
        if not (error := _solve_error(a, lambda b: self.solve(b, trans))) <= _TOLERATED:
            raise LinAlgError(
                f"solver gave a wrong solution from solve(b, trans={trans!r}): its backward error "
                f"is {error:.1e}, and may be at most {_TOLERATED:.0e}"
            )

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if trans not in self._solves:
            self._transpose()
        inward, outward = self._rows, self._columns
        if trans == "T":
            inward, outward = outward, inward
        b, solve = ldexp(b, inward), self._solves[trans]
        try:
            if self._takes_columns:
                x = solve(b)
            else:
                x = np.transpose([solve(column.copy()) for column in b.T])
            x = np.asarray(x).reshape(b.shape).astype(b.dtype, casting="same_kind", copy=False)
        except MemoryError:
            raise
        except Exception as error:
            raise LinAlgError(f"solver failed in solve(b, trans={trans!r}): {error!r}") from error
        if not np.isfinite(x).all() and np.isfinite(b).all():
            raise FactorizationError("solver gave a solution that contains NaN or infinity")
        return ldexp(x, outward)
