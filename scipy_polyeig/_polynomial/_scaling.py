"""Scalings 2^left P(2^alpha μ) 2^right, and the quick ways to choose one."""

from typing import NamedTuple

import numpy as np

from .._precise._powers_of_two import LOG_ZERO, ldexp, log2_abs
from ._balancing import balance, quick_balance, weighted_logs


class Scaling(NamedTuple):
    """The whole exponents of a scaling: of λ, of the rows and of the columns."""

    alpha: float
    left: np.ndarray
    right: np.ndarray

    @staticmethod
    def balancing(logs: np.ndarray, alpha: float = 0.0) -> "Scaling":
        """Return a quick balance of a matrix, given log2 of the moduli of its entries."""
        return Scaling(alpha, *quick_balance(logs))

    @property
    def transposed(self) -> "Scaling":
        return Scaling(self.alpha, self.right, self.left)

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        powers = self.alpha * np.arange(len(coeffs))[:, None, None]
        return ldexp(coeffs, powers + (self.left[:, None] + self.right))


def choose_scaling(coeffs: np.ndarray, kind: str, omega: float | None = None) -> Scaling:
    """Return the first or only scaling of this kind."""
    left = right = np.zeros(coeffs.shape[-1])
    if kind == "none":
        return Scaling(0.0, left, right)
    logs = log2_abs(coeffs)
    if kind == "auto" or (kind == "weighted" and omega is None):
        alpha = np.rint(log2_parameter(logs.max(axis=(1, 2))) if omega is None else np.log2(omega))
        return Scaling.balancing(largest_terms(logs, alpha), alpha)
    if omega is not None and kind == "weighted":
        left, right = balance(weighted_logs(logs, np.log2(omega)))
    # Balancing changes the norms of the coefficients, so α comes after it (Betcke §7).
    norms = (logs + left[:, None] + right).max(axis=(1, 2))
    alpha = np.rint(log2_parameter(norms))
    top = np.ceil((norms + alpha * np.arange(len(norms))).max())
    return Scaling(alpha, left - (top if top > LOG_ZERO / 2 else 0), right)


def largest_terms(logs: np.ndarray, alpha: float) -> np.ndarray:
    """Return log2 of the largest term in each entry of P(2^alpha), from `logs` = log2 |A_k|."""
    return (logs + alpha * np.arange(len(logs))[:, None, None]).max(axis=0)


def log2_parameter(log_norms: np.ndarray) -> np.ndarray:
    """Return log2 α for the α that makes the end coefficients equally large (Betcke Thm 6.1).

    Zero coefficients at either end are passed over.
    """
    if log_norms.min() > LOG_ZERO / 2:
        return (log_norms[..., 0] - log_norms[..., -1]) / (log_norms.shape[-1] - 1)
    nonzero = log_norms > LOG_ZERO / 2
    first = nonzero.argmax(-1, keepdims=True)
    last = nonzero.shape[-1] - 1 - nonzero[..., ::-1].argmax(-1, keepdims=True)
    drop = np.take_along_axis(log_norms, first, -1) - np.take_along_axis(log_norms, last, -1)
    return (drop / np.maximum(last - first, 1))[..., 0]


def log2_tropical_roots(log_norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log2 of the nonzero, finite roots of max ‖A_k‖ x^k, rising, and their orders.

    They are minus the slopes of the Newton polygon, the upper hull of the points (k, log ‖A_k‖).
    """
    hull: list[int] = []
    for k in np.flatnonzero(log_norms > LOG_ZERO / 2).tolist():
        while len(hull) > 1:
            i, j = hull[-2:]
            chord = log_norms[i] + (log_norms[k] - log_norms[i]) * (j - i) / (k - i)
            if log_norms[j] > chord + 1e-12:  # It is a corner, and not the logarithms' rounding.
                break
            hull.pop()
        hull.append(k)
    orders = np.diff(hull).astype(int)
    return -np.diff(log_norms[hull]) / orders, orders
