"""One problem, and what is found out about it once for all the attempts to solve it."""

import functools

import numpy as np

from .._polynomial._balancer import Balancer
from ._options import Options
from ._spectrum import Measured
from .structure._ends import End, examine_ends


class Problem:
    def __init__(self, coeffs: np.ndarray, options: Options, left: bool = True) -> None:
        self.coeffs, self.options, self.left = coeffs, options, left
        self.degree, self.n = len(coeffs) - 1, coeffs.shape[-1]
        self.order, self.real = self.n * self.degree, coeffs.dtype.kind != "c"
        self.balancer = Balancer(coeffs)
        #: The solve that the kernel made before it gave the problem up, if there is one.
        self.first: Measured | None = None

    @functools.cached_property
    def ends(self) -> tuple[End, End]:
        """The eigenvalues 0 and ∞."""
        return examine_ends(self.coeffs, self.balancer.central, self.options)

    @property
    def middle(self) -> slice:
        """The places of the other eigenvalues, in the order by modulus."""
        return slice(self.ends[0].multiplicity, self.order - self.ends[1].multiplicity)

    @property
    def finite(self) -> int:
        return self.middle.stop - self.middle.start

    @property
    def rounded(self) -> End | None:
        """The end that holds only to within the data's uncertainty, if just one of them does."""
        ends = [end for end in self.ends if end.multiplicity > end.exact]
        return ends[0] if len(ends) == 1 else None
