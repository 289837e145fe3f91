"""Whether an adaptive basis meets its tolerances, and if not, which modes it gains."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from slspg.solvers.chaos.polynomials.basis import MOST_DEGREE, Basis, Margin, downward_closure
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.estimates.estimate import AT_SAMPLES, OF_MOMENTS, OWN, Error, Estimate
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.resolution import Truncation
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime.checkpoint import Entry

# A pass may always take the modes that hold this fraction of the error (Dörfler's marking).
_MARKED_FRACTION = 0.6
# A basis grows by at least this fraction, so that the passes are few.
_LEAST_GROWTH = 0.15
# Beyond this many modes, the margin alone would take gigabytes.
_MOST_MODES = 20_000
# A run ends if so many passes in a row have not lowered its error. Fewer would stop at a plateau.
_PATIENCE = 10
# With fewer modes, a full solve for the fields is cheaper than finding a subspace.
_MODES_FOR_A_LOW_RANK = 200
# A low rank may use up this fraction of a tolerance, which in squares leaves 95% to the basis.
_TRUNCATED_FRACTION = 0.3
# The names of the kinds of error in a checkpoint.
_KEPT_AS = {OWN: "own", AT_SAMPLES: "spread", OF_MOMENTS: "qoi"}
_STEP_FUNCTIONS = (
    "A correlated discrete variable is a step function of the standard normal coordinates, to "
    "which polynomials converge slowly, so the standard deviations come out too low. For exact "
    "results, number the combinations of values and make that number one 'data' variable"
)
_BY_SOLVES = (
    "That estimate is a bound from deterministic solves, so the result holds within it. "
    "Polynomials converge slowly to an output that has a kink or a jump in the variables"
)


class Refinement:
    """Grows a basis until it meets a `tolerance`, a `qoi_tolerance`, or both.

    With the first, the root of the method's own η must be below it, and then each field and each
    output within its root of their own std. With the second, the errors of each output's mean and
    std must be below that fraction of the std. `tolerances` has them by the kind of `Error`.
    """

    def __init__(
        self, system: ParameterizedSystem, tolerance: float | None, qoi_tolerance: float | None
    ) -> None:
        for key, value in (("tolerance", tolerance), ("qoi_tolerance", qoi_tolerance)):
            if value is not None and not value > 0:
                raise InputError(f"must be positive, got {value}", f"basis.{key}")
        if qoi_tolerance and not system.outputs:
            raise InputError("basis.qoi_tolerance needs outputs, so add this table", "qoi")
        if qoi_tolerance and (system.functionals or system.nonlinear) and not system.time:
            # No dual problem estimates what is nonlinear, so all of the solution must be as good.
            tolerance = min(tolerance or math.inf, qoi_tolerance)
        self.tolerances = {OWN: tolerance, AT_SAMPLES: tolerance**0.5} if tolerance else {}
        self.tolerances |= {OF_MOMENTS: qoi_tolerance} if qoi_tolerance else {}
        self.tightest = min(tolerance or math.inf, qoi_tolerance or math.inf)
        self._earlier: dict[str, list[float]] = {kind: [] for kind in _KEPT_AS}
        self._has_tried = False

    def history(self) -> Entry:
        """Return what the passes so far mean for the next."""
        errors = {name: np.array(self._earlier[kind]) for kind, name in _KEPT_AS.items()}
        return {**errors, "has_tried": self._has_tried}

    def take_up(self, history: Entry) -> None:
        self._has_tried = bool(history["has_tried"])
        self._earlier = {kind: history[name].tolist() for kind, name in _KEPT_AS.items()}

    def truncation(self, method: type[Method]) -> Truncation:
        """Return what a low rank may leave. Moments converge as the square of the error at samples.

        Those of least squares do not, since its residual is not orthogonal to the subspace.
        """
        own, of_moments = (self.tolerances.get(kind, math.inf) for kind in (OWN, OF_MOMENTS))
        fields, outputs = self.tightest**0.5, min(own**0.5, of_moments)
        if method.highest_moment > 1:
            fields = min(fields, of_moments / 10)
        return Truncation(*(_TRUNCATED_FRACTION * x for x in (fields, outputs, own)))

    def tries_low_rank(self, basis: Basis) -> bool:
        """Whether this pass should turn to a low rank. Only one pass is told so.

        Outputs alone need a far lower rank than fields do, so for them it pays from the start.
        """
        is_early = OWN in self.tolerances and len(basis) < _MODES_FOR_A_LOW_RANK
        tries = not (is_early or self._has_tried)
        self._has_tried |= tries
        return tries

    def _grown(
        self, basis: Basis, margin: Margin, kind: str, error: Error, most: int
    ) -> Basis | None:
        """Return the basis with as many of the largest modes as should meet the tolerance.

        It gains `most` modes at most, unless the bulk of the error takes more. It is None if the
        tolerance is out of reach.
        """
        earlier, indicators = self._earlier[kind], error.indicators
        earlier.append(error.total)
        has_stalled = min(earlier[-_PATIENCE:]) > 0.95 * min(earlier[:-_PATIENCE], default=np.inf)
        # Rounding gives equal modes the same order on any number of ranks.
        sizes = np.round(np.log(indicators / max(indicators.max(initial=0.0), 1e-300) + 1e-12), 3)
        order = np.argsort(-sizes, kind="stable")
        held = np.cumsum(indicators[order]) / max(indicators @ margin.weights, 1e-300)
        enough = 1 - 0.5 * (self.tolerances[kind] / error.total) ** error.power
        needed, bulk = 1 + np.searchsorted(held, [enough, _MARKED_FRACTION])
        wanted = np.clip(needed, int(_LEAST_GROWTH * len(basis)), max(bulk, most))
        useful = max(int(np.count_nonzero(sizes > np.log(1e-10))), 1)
        added = margin.indices[order[: min(wanted, useful, max(_MOST_MODES - len(basis), 0))]]
        indices = downward_closure(np.concatenate([basis.indices, added]))
        if has_stalled or len(indices) == len(basis) or indices.max() > MOST_DEGREE:
            return None
        return Basis(basis.variables, indices)

    def judge(
        self, basis: Basis, margin: Margin, errors: Iterable[tuple[str, Error]], most: int
    ) -> Estimate:
        """Return the estimate of a pass. The first error that is too large picks the new modes."""
        estimate = Estimate()
        for kind, error in errors:
            estimate.errors[kind] = error
            if error.total <= self.tolerances[kind]:
                continue
            estimate.larger = self._grown(basis, margin, kind, error, most)
            if estimate.larger:
                break
            if kind == AT_SAMPLES or not error.total > self.tolerances[kind]:
                continue  # The report warns of this one.
            finding = (
                f"the adaptive basis did not converge: with {len(basis)} modes of degree up to "
                f"{basis.degree} the {kind.replace('_', ' ')} is {error.total:.2e}, and the "
                f"tolerance {self.tolerances[kind]:g}"
            )
            if basis.variables.has_jumps:
                # No other setting would do better, and the moments are far more accurate than this.
                warnings.warn(f"{finding}. {_STEP_FUNCTIONS}", AccuracyWarning, stacklevel=2)
            elif error.is_by_solves:
                warnings.warn(f"{finding}. {_BY_SOLVES}", AccuracyWarning, stacklevel=2)
            else:
                estimate.failure = finding
            break
        return estimate
