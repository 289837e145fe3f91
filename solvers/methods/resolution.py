"""Every discretisation that a solve has beyond its mesh."""

from dataclasses import astuple, dataclass

import numpy as np

from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.equations.march import TimeSteps
from slspg.solvers.settings import DEFAULT_RTOL

# The fraction of the standard deviation that a solve to the default `rtol` resolves.
_DEFAULT_TRUNCATION = 1e-8


@dataclass(frozen=True)
class Truncation:
    """The error of a subspace.

    Attributes:
        fields: The largest error of a field, relative to its standard deviation.
        outputs: The same for the outputs.
        own: The square root of the method's own η.
    """

    fields: float
    outputs: float = np.inf
    own: float = np.inf

    @classmethod
    def at(cls, rtol: float | None) -> "Truncation":
        """Return what a fixed degree allows: `rtol`, but no less than a full solve resolves."""
        rtol = rtol or DEFAULT_RTOL
        return cls(max(rtol, min(1000 * rtol, _DEFAULT_TRUNCATION)))

    def excess(self, allowed: "Truncation") -> float:
        """Return the largest ratio of an error to the allowed one."""
        pairs = zip(astuple(self), astuple(allowed), strict=True)
        return float(max(error / most for error, most in pairs if most < np.inf))


@dataclass(frozen=True, eq=False)
class Resolution:
    """What one pass of a run solves for. An `Estimate` tells the error of each part.

    Attributes:
        basis: The polynomials ψ of the expansion.
        rules: The samples and weights for whatever is a sum over samples.
        steps: The steps in time, or None for a steady problem.
        subspace: The error that a subspace may leave, if the run takes a low rank.
    """

    basis: Basis
    rules: SampleRules
    steps: TimeSteps | None
    subspace: Truncation
