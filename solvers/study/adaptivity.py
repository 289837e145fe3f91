"""The steps of an adaptive basis: its estimates of the error, and the modes that they ask for."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import MOST_DEGREE, Basis, Margin, downward_closure
from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
from slspg.solvers.estimates.check import Comparison
from slspg.solvers.estimates.duals import OutputErrors
from slspg.solvers.estimates.margins import Explorer
from slspg.solvers.estimates.variation import importance_of, missed_spread
from slspg.solvers.lowrank.enrichment import Truncation
from slspg.solvers.methods.base import Method
from slspg.solvers.model.assembled import Model
from slspg.solvers.runtime.checkpoint import Entry
from slspg.solvers.study.unknowns import Unknowns

_MARKED_SHARE = 0.6
_LEAST_GROWTH = 0.15
_MOST_MODES = 20_000
_PATIENCE = 10
_MODES_FOR_A_LOW_RANK = 200
# The share of a tolerance that a low rank may use up.
_TRUNCATED_SHARE = 0.3
_STEP_FUNCTIONS = (
    "A correlated discrete variable is a step function of the standard normal coordinates, to "
    "which polynomials converge slowly, so the standard deviations come out too low. For exact "
    "results, number the combinations of values and make that number one 'data' variable"
)
_BY_SOLVES = (
    "That estimate is a bound from deterministic solves, so the result holds within it. "
    "Polynomials converge slowly to an output that has a kink or a jump in the variables"
)


class Target:
    """A tolerance for one estimate of the error, which keeps the estimates of the steps so far.

    The indicators of the modes add up to the estimate's `power`.
    """

    def __init__(self, tolerance: float, power: int) -> None:
        self.tolerance, self._power = tolerance, power
        self.estimates: list[float] = []

    def grown(
        self, basis: Basis, margin: Margin, indicators: Array, estimate: float, most: int
    ) -> Basis | None:
        """The basis with as many of the largest modes as should meet the tolerance.

        It gains `most` modes at most, unless the bulk of the error takes more. It is None if the
        tolerance is met or out of reach.
        """
        if estimate <= self.tolerance:
            return None
        self.estimates.append(estimate)
        recent, earlier = self.estimates[-_PATIENCE:], self.estimates[:-_PATIENCE]
        stalled = min(recent) > 0.95 * min(earlier, default=np.inf)
        # Rounding gives equal modes the same order on any number of ranks.
        sizes = np.round(np.log(indicators / max(indicators.max(initial=0.0), 1e-300) + 1e-12), 3)
        order = np.argsort(-sizes, kind="stable")
        held = np.cumsum(indicators[order]) / max(indicators @ margin.weights, 1e-300)
        needed, bulk = 1 + np.searchsorted(
            held, [1 - 0.5 * (self.tolerance / estimate) ** self._power, _MARKED_SHARE]
        )
        wanted = np.clip(needed, int(_LEAST_GROWTH * len(basis)), max(bulk, most))
        useful = max(int(np.count_nonzero(sizes > np.log(1e-10))), 1)
        added = margin.indices[order[: min(wanted, useful, max(_MOST_MODES - len(basis), 0))]]
        indices = downward_closure(np.concatenate([basis.indices, added]))
        if stalled or len(indices) == len(basis) or indices.max() > MOST_DEGREE:
            return None
        return Basis(basis.variables, indices)


@dataclass
class Verdict:
    """The `estimates` of a step by their names in the summary, and the basis of the next one.

    With no `larger` basis, a `failure` says which tolerance is out of reach.
    """

    estimates: dict[str, float] = field(default_factory=dict)
    larger: Basis | None = None
    failure: ConvergenceError | None = None


class Adaptation:
    """Grows a basis until it meets a `tolerance`, a `qoi_tolerance`, or both.

    With the first, the root of the method's own η must be below it, and then each field and each
    output within its root of their own std. With the second, the errors of each output's mean and
    std must be below that share of the std.
    """

    def __init__(self, model: Model, tolerance: float | None, qoi_tolerance: float | None) -> None:
        for key, value in (("tolerance", tolerance), ("qoi_tolerance", qoi_tolerance)):
            if value is not None and not value > 0:
                raise InputError(f"must be positive, got {value}", f"basis.{key}")
        if qoi_tolerance and not model.system.outputs:
            raise InputError("basis.qoi_tolerance needs outputs, so add this table", "qoi")
        if qoi_tolerance and (model.system.functionals or model.system.residual):
            # No dual problem estimates what is nonlinear, so all of the solution must be as good.
            tolerance = min(tolerance or math.inf, qoi_tolerance)
        self.explorer, self._output_errors = Explorer(model), OutputErrors()
        self.tolerance, self.qoi_tolerance = tolerance or math.inf, qoi_tolerance or math.inf
        self._own, self._spread = Target(self.tolerance, 2), Target(self.tolerance**0.5, 2)
        self._qoi, self._has_tried = Target(self.qoi_tolerance, 1), False

    def _targets(self) -> dict[str, Target]:
        return {"own": self._own, "spread": self._spread, "qoi": self._qoi}

    def history(self) -> Entry:
        """What the steps so far mean for the next."""
        estimates = {name: np.array(target.estimates) for name, target in self._targets().items()}
        return {**estimates, "has_tried": self._has_tried}

    def take_up(self, history: Entry) -> None:
        self._has_tried = bool(history["has_tried"])
        for name, target in self._targets().items():
            target.estimates = history[name].tolist()

    @property
    def tightest(self) -> float:
        return min(self.tolerance, self.qoi_tolerance)

    def truncation(self, method: Method) -> Truncation:
        """What a low rank may leave. Moments converge as the square of the error at points.

        Those of least squares do not, since its residual is not orthogonal to the subspace.
        """
        fields, outputs = self.tightest**0.5, min(self.tolerance**0.5, self.qoi_tolerance)
        if method.highest_moment > 1:
            fields = min(fields, self.qoi_tolerance / 10)
        return Truncation(*(_TRUNCATED_SHARE * x for x in (fields, outputs, self.tolerance)))

    def tries_low_rank(self, basis: Basis) -> bool:
        """Whether this step should turn to a low rank. Only one step is told so.

        Outputs alone need a far lower rank than fields do, so for them it pays from the start.
        """
        is_early = self.tolerance < math.inf and len(basis) < _MODES_FOR_A_LOW_RANK
        tries = not (is_early or self._has_tried)
        self._has_tried |= tries
        return tries

    def judge(
        self,
        unknowns: Unknowns,
        basis: Basis,
        coefficients: Array,
        candidates: Basis,
        spot_check: Callable[[], Comparison | None],
    ) -> Verdict:
        """The first estimate that is too large picks the modes, and the later ones are left out."""
        method, left, verdict = unknowns.method, unknowns.truncation, Verdict()
        importance = importance_of(method.problem, coefficients)
        margin = self.explorer.margin(basis, candidates, importance)

        # Doubling keeps the cost of all the steps to a few times that of the last one.
        most = max(len(basis), unknowns.cheap_modes)

        def is_open(name: str, target: Target, estimate: float, indicators: Array) -> bool:
            verdict.estimates[name] = estimate
            verdict.larger = target.grown(basis, margin, indicators, estimate, most)
            if verdict.larger or not estimate > target.tolerance or target is self._spread:
                return verdict.larger is not None
            finding = (
                f"the adaptive basis did not converge: with {len(basis)} modes of degree up to "
                f"{basis.degree} the {name.replace('_', ' ')} is {estimate:.2e}, and the "
                f"tolerance {target.tolerance:g}"
            )
            if basis.variables.has_jumps:
                # No other setting would do better, and the moments are far more accurate than this.
                warnings.warn(f"{finding}. {_STEP_FUNCTIONS}", AccuracyWarning, stacklevel=2)
            elif target is self._qoi and self._output_errors.has_solved:
                warnings.warn(f"{finding}. {_BY_SOLVES}", AccuracyWarning, stacklevel=2)
            else:
                verdict.failure = ConvergenceError(finding)
            return True

        if self.tolerance < math.inf:
            eta, indicators = method.estimate(coefficients, basis, margin)
            # A residual of least squares holds the truncation already.
            eta += 0.0 if method.highest_moment > 1 else left.own**2
            if is_open("error_estimate", self._own, math.sqrt(eta), indicators):
                return verdict
            missed, indicators = missed_spread(method, basis, coefficients, margin, spot_check())
            missed = math.hypot(missed, max(left.fields, left.outputs))
            if is_open("spread_estimate", self._spread, missed, indicators):
                return verdict
        if self.qoi_tolerance < math.inf:
            error, indicators = self._output_errors(method, basis, coefficients, margin)
            is_open("qoi_estimate", self._qoi, error + left.outputs, indicators)
            verdict.estimates.setdefault("error_estimate", error + left.outputs)
        return verdict
