"""Which eigenvalues are wanted, and the part of the plane in which one search must find them."""

from typing import NamedTuple

import numpy as np

from .._interop._arrays import EPS

_AROUND = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
_WITHIN = 1 - 2.0**-30  # This keeps a point of a fence on the side that belongs to the search.
_AHEAD = 1 / 8  # A crowd's own search starts this share of its radius in front of it.


class Fence(NamedTuple):
    """A circle about a crowd of values, which gets a search of its own."""

    centre: complex
    radius: float
    inside: bool = False  # If true, the search stays inside the circle, and else outside.


class Goal(NamedTuple):
    """The `k` values nearest to the target, and all within `radius` of it."""

    target: complex
    k: int
    radius: float
    tol: float
    maxiter: int
    fences: tuple[Fence, ...] = ()
    known: tuple[float, ...] = ()  # Values beyond the fences were found at these distances.

    @property
    def backward(self) -> float:
        """The backward error at which work on a vector stops."""
        return max(8 * EPS, self.tol)

    @property
    def enclosed(self) -> bool:
        return any(fence.inside for fence in self.fences)

    @property
    def start(self) -> complex:
        """The point near which the shift belongs."""
        for centre, radius, inside in reversed(self.fences):
            if inside:
                return centre + _AHEAD * radius * np.sign(self.target - centre).item()
        return self.target

    def distance(self, w: np.ndarray) -> np.ndarray:
        """Return the distances from the target, with infinity for values beyond a fence."""
        distance = np.abs(w - self.target)
        for centre, radius, inside in self.fences:
            distance[(np.abs(w - centre) <= radius) != inside] = np.inf
        return distance

    def kth(self, w: np.ndarray) -> float:
        """Return the distance of the k-th nearest of these and the known values."""
        distances = np.sort(np.concat([[0.0], self.distance(w), self.known]))
        return distances[self.k] if self.k < len(distances) else np.inf

    def rim(self, w: np.ndarray) -> float:
        """Return how far the wanted values reach, if these and the known ones are all there are."""
        return max(self.kth(w), self.radius)

    def within(self, w: np.ndarray, radius: float) -> np.ndarray:
        """Mark the values that the fences allow, and that lie within `radius` of the target."""
        return self.distance(w) <= min(radius, np.finfo(float).max)

    def outline(self, radius: float, w: np.ndarray) -> np.ndarray:
        """Return points on the border of that region, including those that are nearest to `w`."""
        circles = [(self.target, radius * _WITHIN)] * bool(radius < np.inf)
        for centre, size, inside in self.fences:
            circles.append((centre, size * _WITHIN if inside else size / _WITHIN))
        rings = [c + r * np.append(_AROUND, np.sign(w - c)) for c, r in circles]
        if len(circles) > 1:
            rings += [_crossings(*a, *b) for a in circles for b in circles if a != b]
        points = np.concat(rings)
        return points[self.within(points, radius)]


def _crossings(centre: complex, radius: float, other: complex, size: float) -> np.ndarray:
    """Return the points at which two circles cross, or NaN."""
    gap = np.abs(other - centre)
    angle = np.arccos((radius**2 + gap**2 - size**2) / (2 * radius * gap))
    return centre + radius * np.sign(other - centre) * np.exp(np.array([1j, -1j]) * angle)
