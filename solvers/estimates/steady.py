"""The errors of a steady solution, from its residual where it has one, and else from solves."""

import math
from collections.abc import Callable, Collection, Iterator

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Margin
from slspg.solvers.estimates.check import Comparison
from slspg.solvers.estimates.duals import DualEstimates
from slspg.solvers.estimates.estimate import AT_SAMPLES, OF_MOMENTS, OWN, Error
from slspg.solvers.estimates.variation import missed_variation
from slspg.solvers.lowrank.unknowns import Unknowns


def steady_errors(
    unknowns: Unknowns,
    coefficients: Array,
    margin: Margin,
    kinds: Collection[str],
    duals: DualEstimates,
    spot_check: Callable[[], Comparison | None],
) -> Iterator[tuple[str, Error]]:
    """Yield the errors of these kinds, the cheapest first. Each is found only when it is taken."""
    method, left = unknowns.method, unknowns.truncation
    basis = method.problem.resolution.basis
    if OWN in kinds:
        eta, indicators = method.estimate(coefficients, basis, margin)
        # A residual of least squares holds the truncation already.
        yield OWN, Error(math.sqrt(eta), 0.0 if method.highest_moment > 1 else left.own, indicators)
    if AT_SAMPLES in kinds:
        missed, indicators = missed_variation(method, coefficients, margin, spot_check())
        yield AT_SAMPLES, Error(missed, max(left.fields, left.outputs), indicators)
    if OF_MOMENTS in kinds:
        error, indicators = duals(method, coefficients, margin)
        yield OF_MOMENTS, Error(error, left.outputs, indicators, 1, duals.has_solved)
