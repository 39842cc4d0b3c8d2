"""What every estimate comes with: a standard error and a goodness of fit."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import attrs
import scipy.special

from cirq_floquet_ring import _records


class Measured(NamedTuple):
    """A number or an array, with its standard error."""

    value: Any
    stderr: Any


@attrs.frozen(eq=False, repr=False, slots=False)
class GoodnessOfFit(_records.Record):
    """A chi-square statistic.

    Attributes:
        chi_square: The sum of squared residuals, each in units of its shot noise.
        degrees_of_freedom: What that sum averages to if the model is right.
    """

    chi_square: float = attrs.field(converter=float)
    degrees_of_freedom: float = attrs.field(converter=float)

    @property
    def reduced(self) -> float:
        """About 1 for a good fit."""
        return self.chi_square / max(self.degrees_of_freedom, 1)

    @property
    def p_value(self) -> float:
        """The chance of a fit this bad or worse, if the model is right."""
        return float(scipy.special.chdtrc(max(self.degrees_of_freedom, 1), self.chi_square))

    @property
    def widening(self) -> float:
        """The factor by which misfit has widened the error bars. It never narrows them."""
        return math.sqrt(max(self.reduced, 1))

    @property
    def is_acceptable(self) -> bool:
        """False if the residuals are both certainly and more than twice too large in variance."""
        return self.reduced <= 2 or self.p_value > 1e-6

    def __str__(self) -> str:
        return f"chi2/dof = {self.reduced:.2f} (p = {self.p_value:.2g})"


def pooled(fits: Iterable[GoodnessOfFit]) -> GoodnessOfFit:
    """Returns the goodness of independent fits taken together."""
    listed = list(fits)
    return GoodnessOfFit(
        sum(fit.chi_square for fit in listed), sum(fit.degrees_of_freedom for fit in listed)
    )


def with_error(value: float, error: float) -> str:
    """Returns a value with its standard error in the last digits, as in 0.7854(12)."""
    if math.isinf(error):
        return "undetermined"
    digits = max(1 - math.floor(math.log10(error)), 0) if error else 0
    return f"{value:.{digits}f}({error * 10**digits:.0f})"
