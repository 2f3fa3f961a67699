"""Which eigenvalues the user wants: `select`, `k` and `sigma`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._interop._arrays import as_double, to_host
from .._interop._inputs import read_count, require_choice
from .._polynomial._thresholds import COINCIDENT
from ._spectrum import Spectrum, undefined
from ._verdict import WHOLE

#: For each name of `sigma`, a key by which the wanted values come first.
EXTREMES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "LM": lambda w: -np.abs(w),
    "SM": np.abs,
    "LR": lambda w: -w.real,
    "SR": lambda w: w.real,
    "LI": lambda w: -w.imag,
    "SI": lambda w: w.imag,
}
_AROUND = np.exp(0.25j * np.pi * np.arange(8))  # A function is asked at these points of a disc.


class Selection(NamedTuple):
    select: str | Callable[[np.ndarray], Any] | None
    k: int | None
    sigma: complex | str

    def apply(
        self, spectrum: Spectrum, faults: np.ndarray
    ) -> tuple[Spectrum, np.ndarray, np.ndarray]:
        """Return the chosen pairs of a batch, filled up with NaN, and their faults.

        Also return which of them are copies of a repeated value that was not chosen whole.
        """
        batch, order = faults.shape
        chosen = undefined(
            (batch, self.k or order), spectrum.right.shape[1], spectrum.left.shape[1] > 0
        )
        kept = np.zeros(chosen.values.shape, np.uint8) | (faults[:, :1] & np.uint8(WHOLE))
        parted = np.zeros(kept.shape, bool)
        for k in range(batch):
            member = spectrum.members(k)
            with np.errstate(all="ignore"):
                index = self.choose(member.values)
                w, rest = member.values[index, None], np.delete(member.values, index)
                parted[k, : len(index)] = (np.abs(w - rest) <= COINCIDENT * np.abs(w)).any(axis=1)
            for field, source in zip(chosen, member, strict=True):
                field[k, ..., : len(index)] = source[..., index]
            kept[k, : len(index)] = faults[k, index]
        return chosen, kept, parted

    def choose(self, w: np.ndarray) -> np.ndarray:
        """Return the indices of the chosen ones of one problem's values, in their final order."""
        index = np.flatnonzero(self._qualifies(w) & ~np.isnan(w))
        if self.k is None:
            return index
        if isinstance(self.sigma, str):
            index = index[np.isfinite(w[index])]
        return index[np.argsort(self._key(w[index]), kind="stable")[: self.k]]

    def might_choose(self, w: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Return which finite values could be chosen, if each may be anywhere within its radius."""
        if self.select == "real":
            possible, sure = np.abs(w.imag) <= radius, np.zeros(len(w), bool)
        else:
            answers = [self._qualifies(w + radius * step) for step in (0, *_AROUND)]
            possible, sure = np.any(answers, axis=0), np.all(answers, axis=0)
        if self.k is None or np.count_nonzero(sure) < self.k:
            return possible
        key = self._key(w)
        return possible & (key - radius <= np.sort((key + radius)[sure])[self.k - 1])

    def _key(self, w: np.ndarray) -> np.ndarray:
        return EXTREMES[self.sigma](w) if isinstance(self.sigma, str) else np.abs(w - self.sigma)

    def _qualifies(self, w: np.ndarray) -> np.ndarray:
        if self.select is None:
            return np.ones(len(w), bool)
        if isinstance(self.select, str):
            return np.isfinite(w) & ((w.imag == 0) | (self.select == "finite"))
        answer = to_host(self.select(w.copy()))
        if answer.shape != w.shape or answer.dtype != bool:
            raise ValueError(
                "select must return one truth value for each eigenvalue; for an array of shape "
                f"{w.shape} it returned {answer.dtype} of shape {answer.shape}"
            )
        return answer


def read_selection(select: Any, k: Any, sigma: Any, order: int) -> Selection | None:
    """Check the options for a problem with `order` eigenvalues. None stands for all of them."""
    if select is None and k is None and type(sigma) is float and sigma == 0:
        return None
    if isinstance(select, str):
        require_choice("select", select, ("finite", "real"))
    elif select is not None and not callable(select):
        raise TypeError(
            f"select must be 'finite', 'real' or a function of the eigenvalues; got {select!r}"
        )
    if k is not None and (k := read_count("k", k, least=1)) > order:
        raise ValueError(f"k = {k} is more than the problem's n·d = {order} eigenvalues")
    if isinstance(sigma, str):
        require_choice("sigma", sigma, tuple(EXTREMES))
    elif (number := as_double("sigma", sigma)).ndim or not np.isfinite(number):
        raise ValueError(f"sigma must be one finite number or a name such as 'LR'; got {sigma!r}")
    else:
        sigma = complex(number)
    if k is None and sigma != 0:
        raise ValueError("sigma says which k eigenvalues to keep, so it needs k")
    return None if select is None and k is None else Selection(select, k, sigma)
