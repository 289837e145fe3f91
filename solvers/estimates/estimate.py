"""The one record of a solution's errors, which stopping, warnings and printed digits all read."""

from dataclasses import dataclass, field

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.estimates.check import Comparison

# The kinds of `Error`, by their names in a run's summary.
OWN, AT_SAMPLES, OF_MOMENTS = "error_estimate", "spread_estimate", "qoi_estimate"


@dataclass(frozen=True, eq=False)
class Error:
    """One kind of relative error, in a part for each part of the `Resolution`.

    Attributes:
        basis: The part of the basis, with that of its rule.
        subspace: The part of a low rank.
        indicators: For each mode of the margin, a number that grows with its part in the error.
        power: The two parts add up in this power, and so do the indicators.
        is_by_solves: Whether deterministic solves gave it, so that it holds where the basis stalls.
    """

    basis: float
    subspace: float
    indicators: Array
    power: int = 2
    is_by_solves: bool = False

    @property
    def total(self) -> float:
        return float((self.basis**self.power + self.subspace**self.power) ** (1 / self.power))


@dataclass(eq=False)
class Estimate:
    """What is known of the error of one pass.

    Attributes:
        errors: Those that the run's tolerances ask for, up to the first that is too large. `OWN` is
            the square root of the method's η. `AT_SAMPLES` is the largest root-mean-square error of
            a field or an output, and `OF_MOMENTS` that of an output's mean or standard deviation.
            Those two are relative to the standard deviation.
        check: What deterministic solves show of each field and output, and of the steps in time.
        larger: The basis of the next pass, or None if this is the last.
        failure: Says which tolerance is out of reach, if the run must end in an error.
    """

    errors: dict[str, Error] = field(default_factory=dict)
    check: Comparison | None = None
    larger: Basis | None = None
    failure: str | None = None

    def totals(self) -> dict[str, float]:
        """Return the errors as a summary has them, which always has an `OWN` if it has any."""
        found = {kind: error.total for kind, error in self.errors.items()}
        return {OWN: found[OF_MOMENTS], **found} if OF_MOMENTS in found else found
