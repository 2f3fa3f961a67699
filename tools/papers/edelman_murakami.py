"""Edelman and Murakami, Polynomial roots from companion matrix eigenvalues (1994)."""

import math

import mpmath
import numpy as np

from scipy_polyeig import analysis, companion_pencil, roots_scaled

from .lab import Lab, Table, span

# The table of §3.2: minus log₁₀ of the relative errors of a_0 … a_19. Zero coefficients have none.
_PREDICTED = [
    "12 12 12 12 12 12 12 12 12 13 13 13 13 13 13 13 13 13 14 14",
    "12 13 12 13 12 13 13 13 13 13 13 13 13 13 13 13 14 14 14 14",
    "13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 14 14",
    "13 nan 13 nan 13 nan 13 nan 13 nan 13 nan 13 nan 14 nan 13 nan 14 14",
    "14 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 13 14",
    "8 8 9 9 9 10 10 10 11 11 11 11 12 12 12 13 13 13 14 14",
    "12 nan 12 nan 12 nan 13 nan 13 nan 13 nan 14 nan 14 nan 14 nan 14 nan",
    "13 nan 13 nan 13 nan 13 nan 13 nan 13 nan 14 nan 14 nan 14 nan 14 nan",
]
_OBSERVED = [
    "13 14 13 13 15 16 14 15 15 15 15 15 15 14 14 15 15 15 16 16",
    "12 14 12 14 14 14 14 15 15 15 14 15 14 14 14 14 14 14 15 14",
    "14 14 14 14 14 14 14 14 15 16 15 15 15 14 14 14 14 14 14 14",
    "14 nan 15 nan 14 nan 14 nan 14 nan 14 nan 14 nan 14 nan 15 nan 16 16",
    "14 14 14 16 14 14 14 14 14 14 14 14 14 14 14 14 15 15 14 14",
    "14 14 14 14 14 14 15 14 15 14 14 14 15 15 15 14 16 15 15 16",
    "14 nan 14 nan 14 nan 14 nan 14 nan 15 nan 15 nan 15 nan 15 nan 15 nan",
    "14 nan 15 nan 15 nan 15 nan 15 nan 15 nan 15 nan 14 nan 15 nan 15 nan",
]


@mpmath.workdps(60)
def polynomials() -> dict[str, np.ndarray]:
    """Return the eight monic polynomials of degree 20, descending and correctly rounded."""

    def expanded(roots: list) -> list:
        p = np.array([mpmath.mpf(1)])
        for root in roots:
            p = np.convolve(p, [1, -root])
        return [mpmath.chop(c, 1e-40) for c in p]

    sine = [2 * mpmath.pi / 19 * (k + 0.5) for k in range(-10, 10)]
    exact = {
        "Wilkinson": expanded(list(range(1, 21))),
        "equally spaced": expanded(mpmath.linspace("-2.1", "1.9", 20)),
        "exponential": [math.perm(20, k) for k in range(21)],
        "Bernoulli": [math.comb(20, k) * mpmath.bernoulli(k) for k in range(21)],
        "all ones": [1] * 21,
        "powers of two": expanded([2.0**k for k in range(-10, 10)]),
        "Chebyshev": expanded([mpmath.cospi(mpmath.mpf(k + 0.5) / 20) for k in range(20)]),
        "sine curve": expanded([t + 1j * mpmath.sin(t) for t in sine]),
    }
    return {name: np.real_if_close(np.array(p, complex)) for name, p in exact.items()}


def _companion_roots(p: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(companion_pencil(*p[::-1], form="frobenius")[0])


def eight_polynomials(lab: Lab) -> Table:
    table: Table = [
        [
            "Polynomial",
            "Predicted, paper",
            "Predicted, ours",
            "Observed, paper",
            "Observed, ours",
            "`roots_scaled`",
        ]
    ]
    tests = polynomials()
    with lab.figure("coefficients", list(tests), "power", "log₁₀ relative error", 2) as panels:
        for (name, p), panel, *printed in zip(
            tests.items(), panels, _PREDICTED, _OBSERVED, strict=True
        ):
            powers = np.flatnonzero(p[:0:-1])
            errors = [
                analysis.predicted_coefficient_error(p),
                analysis.observed_coefficient_error(p, _companion_roots(p)),
                analysis.observed_coefficient_error(p, roots_scaled(p)),
            ]
            *ours, best = np.log10(np.maximum(np.array(errors)[:, ::-1][:, powers], 1e-99))
            table.append([name])
            for label, text, logs, colour in zip(
                ("predicted", "observed"), printed, ours, ("C0", "C1"), strict=True
            ):
                paper = -np.array(text.split(), float)[powers]
                panel.plot(powers, paper, "o", color=colour, mfc="none", label=f"{label}, paper")
                panel.plot(powers, logs, ".-", color=colour, label=f"{label}, ours")
                table[-1] += [span(paper, ".0f"), span(logs, ".0f")]
            table[-1].append(f"at most {best.max():.0f}" if best.max() > -99 else "exact")
            panel.set(xticks=range(0, 20, 5), ylim=(-17.5, -7))
    return table


def two_by_two(lab: Lab) -> Table:
    table: Table = [["Polynomial", "Solver", "Roots", "Error of a₁", "Error of a₀"]]
    for name, p, printed in (
        ("z² − 2²⁷z + 1", np.array([1, -(2.0**27), 1]), [0, 2.0**27]),
        ("z² − 2⁻⁸¹z − 1", np.array([1, -(2.0**-81), -1]), [-1, 1 - 2.0**-52]),
    ):
        found = {"paper": printed, "QR": _companion_roots(p), "`roots_scaled`": roots_scaled(p)}
        for solver, roots in found.items():
            listed = ", ".join(f"{root:.17g}" for root in np.sort(roots))
            errors = analysis.observed_coefficient_error(p, roots)[1:]
            table.append([name if solver == "paper" else "", solver, listed, *errors])
        table.append(["", "predicted", "", *analysis.predicted_coefficient_error(p)[1:]])
    return table


@mpmath.workdps(60)
def first_order(lab: Lab) -> Table:
    sizes, rng = (1e-4, 1e-8, 1e-12), np.random.default_rng(0)
    table: Table = [["Case", *(f"ε = {size:.0e}" for size in sizes)]]

    def determinants(coeffs: np.ndarray, change: np.ndarray) -> np.ndarray:
        exact = np.frompyfunc(mpmath.mpf, 1, 1)(coeffs) + change
        values = (sum(c * z**k for k, c in enumerate(exact)) for z in mpmath.unitroots(9))
        return np.array([mpmath.det(value.tolist()) for value in values])

    for name, degree, n, monic in (
        ("scalar, degree 6 (Theorem 2.1)", 6, 1, True),
        ("2×2 blocks, degree 3 (§4)", 3, 2, True),
        ("2×2 blocks, degree 3, a pencil (LVD04 (4.4))", 3, 2, False),
    ):
        coeffs = rng.standard_normal((degree + 1, n, n))
        errors = rng.standard_normal((2, degree * n, degree * n))
        if monic:
            coeffs[-1], errors[1] = np.eye(n), 0
        a, b = companion_pencil(coeffs, form="frobenius")
        table.append([name])
        before = determinants(coeffs, 0 * coeffs)
        for da, db in np.multiply.outer(sizes, errors):
            exact = determinants(np.array([-a, b]), np.array([-da, db]))
            change = np.array(analysis.coefficient_perturbation(coeffs, dA=da, dB=db))
            rest = determinants(coeffs, change) - exact
            table[-1].append(f"{float(abs(rest).max() / abs(exact - before).max()):.1e}")
    return table


EXPERIMENTS = (eight_polynomials, two_by_two, first_order)
