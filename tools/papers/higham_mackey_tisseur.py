"""Higham, Mackey and Tisseur, The conditioning of linearizations of matrix polynomials (2005)."""

from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from scipy_polyeig import analysis, companion_pencil, dl_pencil, eig_condition, polyeigvals

from .lab import Lab, Table, span, substituted

_V = {"e₁": [1, 0], "e₂": [0, 1]}
_HEADER: list[object] = ["Quantity", "Paper", "Ours", "With 2-norm weights"]


def _wave() -> np.ndarray:
    """Return the Galerkin matrices of u_tt + εa(x)u_t = u_xx on (0, π), for sin x … sin 25x.

    The paper gives neither a nor ε. Here a = x²(π − x)² − 2.7, and ε gives the printed ‖B‖₂.
    """
    nodes, weights = np.polynomial.legendre.leggauss(100)
    x, j = (nodes + 1) * np.pi / 2, np.arange(1, 26)
    sines = np.sin(np.outer(j, x))
    damping = sines * weights * (x**2 * (np.pi - x) ** 2 - 2.7) @ sines.T
    damping *= 3.16 / np.linalg.norm(damping, 2)
    return np.array([np.diag(j**2) * np.pi / 2, damping, np.eye(25) * np.pi / 2])


def _springs() -> np.ndarray:
    stiffness = 3 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)
    stiffness[0, 0] = 2
    return np.array([stiffness, 64 * stiffness, np.eye(50)])


def _pencil(coeffs: np.ndarray, form: Any) -> tuple[np.ndarray, np.ndarray]:
    return companion_pencil(coeffs) if form == "first" else dl_pencil(coeffs, v=form)


def _kappa(coeffs: np.ndarray, form: Any = None) -> np.ndarray:
    """Return κ(α, β) of the quadratic or a pencil, with Frobenius weights and with 2-norms."""
    if form is None:
        norms = ("fro", "spectral")
        return np.array([eig_condition(coeffs, kind="homogeneous", weights=x) for x in norms])
    kappa = analysis.linearization_condition(coeffs, linearization=form, kind="homogeneous")
    (a, b), moduli = _pencil(coeffs, form), abs(polyeigvals(coeffs))
    sizes = [np.hypot(np.linalg.norm(a, x), moduli * np.linalg.norm(b, x)) for x in ("fro", 2)]
    return kappa * sizes / sizes[1]


def _angular_errors(coeffs: np.ndarray, form: Any) -> np.ndarray:
    """Return the sines of the angles between QZ's eigenvalues and the refined ones."""
    w = polyeigvals(coeffs)[:, None]
    alpha, beta = scipy.linalg.eigvals(*_pencil(coeffs, form), homogeneous_eigvals=True)
    sines = abs(alpha - w * beta) / np.hypot(1, abs(w)) / np.hypot(abs(alpha), abs(beta))
    return sines[linear_sum_assignment(sines)]


def _plot(lab: Lab, name: str, cases: list[tuple[str, np.ndarray, str]]) -> None:
    titles = [f"{title}, v = {v}" for title, _, v in cases]
    labels = "eigenvalue, by rising modulus", "angular error (below) and κ(α, β) (above)"
    with lab.figure(name, titles, *labels) as panels:
        panels[0].figure.set_size_inches(9.5, 4.2)
        for panel, (_, coeffs, v) in zip(panels, cases, strict=True):
            panel.semilogy(_kappa(coeffs)[0], "k", label="κ, quadratic")
            for label, form, colour in (("DL", _V[v], "C0"), ("companion", "first", "C1")):
                panel.semilogy(_kappa(coeffs, form)[0], "--", color=colour, label=f"κ, {label}")
                errors = np.ma.masked_equal(_angular_errors(coeffs, form), 0)
                panel.semilogy(errors, ".", color=colour, label=f"error, {label}")


def _ratio(coeffs: np.ndarray, form: Any) -> np.ndarray:
    return _kappa(coeffs, form) / _kappa(coeffs)


def _statistics(coeffs: np.ndarray, printed: list[float], name: str = "norms and ρ") -> list:
    """Return one column of Table 8.1, as a row."""
    ours = [*np.linalg.matrix_norm(coeffs[::-1], ord=2), analysis.scaling_factor(coeffs)]
    return [name, *(", ".join(f"{x:.3g}" for x in values) for values in (printed, ours)), ""]


def wave(lab: Lab) -> Table:
    scaled = substituted(given := _wave())
    _plot(lab, "wave", [("unscaled", given, "e₁"), ("scaled", scaled, "e₂")])
    return [
        _HEADER,
        _statistics(given, [1.57, 3.16, 982.0, 625.0]),
        _statistics(scaled, [1.85, 0.149, 1.85, 1.0], "the same, scaled"),
        ["κ_L / κ_P, v = e₁", "3.5 to 266", *map(span, _ratio(given, _V["e₁"]))],
        ["largest κ_L / κ_P, scaled, v = e₂", 3.3, *_ratio(scaled, _V["e₂"]).max(axis=1)],
    ]


def power_plant(lab: Lab) -> Table:
    scaled = substituted(given := lab.power_plant())
    _plot(lab, "plant", [("unscaled", given, "e₁"), ("scaled", scaled, "e₂")])
    w = polyeigvals(given)
    return [
        _HEADER,
        _statistics(given, [2.35e8, 4.35e10, 1.66e13, 7.06e4]),
        _statistics(scaled, [1.18, 0.821, 1.18, 1.0], "the same, scaled"),
        ["real eigenvalues", 2, np.count_nonzero(w.imag == 0), ""],
        ["moduli", "17 to 362", span(abs(w), ".4g"), ""],
        ["κ_L / κ_P, v = e₁", "up to 369", *map(span, _ratio(given, _V["e₁"]))],
        ["rise in κ_P from scaling", "1.2 to 173", *map(span, _kappa(scaled) / _kappa(given))],
    ]


def mass_spring(lab: Lab) -> Table:
    given = _springs()
    _plot(lab, "springs", [("unscaled", given, v) for v in _V])
    w, excess = polyeigvals(given).real, _ratio(given, "first")[:, :50]
    kappa = _kappa(substituted(given), "first")
    return [
        _HEADER,
        _statistics(given, [1.0, 320.0, 5.0, 320.0]),
        ["small eigenvalues", "about -0.015", span(w[:50], ".6g"), ""],
        ["large eigenvalues", "-320 to -6.4", span(w[50:]), ""],
        ["least κ_C₁ / κ_P of the small eigenvalues", "at least 1e3", *excess.min(axis=1)],
        ["κ_C₁, scaled", "3.6 to 13", *map(span, kappa)],
        ["κ_C₁, scaled, last and first eigenvalue", "", *map(span, kappa[:, [-1, 0]])],
    ]


def speaker_box(lab: Lab) -> Table:
    scaled = substituted(given := lab.nlevp("speaker_box"))
    others = polyeigvals(scaled) != 0
    smallest = np.sort(abs(scipy.linalg.eigvals(*companion_pencil(scaled))))[1]
    table = [
        _HEADER,
        _statistics(given, [1.0, 5.74e-2, 9.95e6, 9.95e6]),
        _statistics(scaled, [2.0, 3.64e-5, 2.0, 1.0], "the same, scaled"),
        ["two smallest moduli, by QZ", "about 1e-5", smallest, ""],
        ["κ_P of the nonzero eigenvalues", "1e6 to 1e13", *map(span, _kappa(scaled)[:, others])],
    ]
    for (name, v), printed in zip(_V.items(), ("orders of magnitude", "about 1"), strict=True):
        # The theorems do not hold for a singular pencil, so take κ_L from QZ's own vectors.
        a, b = dl_pencil(scaled, v=v)
        w, y, x = scipy.linalg.eig(a, b, left=True)
        ratios = [
            np.nanmedian(eig_condition(-a, b, w=w, vl=y, vr=x, kind="homogeneous", weights=norm))
            / np.median(kappa)
            for norm, kappa in zip(("fro", "spectral"), _kappa(scaled), strict=True)
        ]
        error = _angular_errors(scaled, v).max()
        table += [
            [f"median κ_L / median κ_P, v = {name}", printed, *ratios],
            [f"largest angular error, v = {name}", "", error, ""],
        ]
    return table


EXPERIMENTS = (wave, power_plant, mass_spring, speaker_box)
