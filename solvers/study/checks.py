"""Finds what is wrong with a system before anything is solved."""

import warnings
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.adaptive import NotIntegrableError
from slspg.solvers.chaos.base import Law
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import Formula, evaluate
from slspg.solvers.chaos.laws import Variables
from slspg.solvers.chaos.rules import axis_window
from slspg.solvers.chaos.structure import polynomial_degree
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.expectations.weighting import scale_formula
from slspg.solvers.methods import METHODS
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.coefficients import lowest_places, representatives
from slspg.solvers.separation.separated import Separated
from slspg.solvers.settings import Settings
from slspg.solvers.spatial.regularity import singular
from slspg.solvers.system import FormulaField, ParameterizedSystem
from slspg.solvers.workspace import Workspace

_FAR_TAIL = 1e-3
_FARTHEST_SCORE = 12.0
_FEW_RAYS = 20
# Reference solves keep away from the pole where a coefficient crosses zero.
_LEAST_SHARE = 0.02


def _require_integrable(
    basis: Basis, formulas: Sequence[Formula], power: int, key: str | None
) -> None:
    """Each formula is finite, and E[|f|^power·ψψ] exists, along each variable."""
    variables = basis.variables

    def integrands(points: Array) -> Array:
        return np.asarray(np.abs(evaluate(formulas, points)) ** power)

    if not np.isfinite(
        evaluate([f for f in formulas if not f.variables], variables.centre[None])
    ).all():
        raise InputError("is not finite (it gives NaN or infinity)", key)
    are_polynomials = all(polynomial_degree(formula) is not None for formula in formulas)
    for m in sorted(frozenset().union(*(formula.variables for formula in formulas))):
        if are_polynomials and variables.laws[m].has_all_moments:
            continue
        try:
            axis_window(variables, m, int(basis.degrees[m]), integrands)
        except NotIntegrableError as error:
            law = f"{variables.names[m]} is {variables.marginals[m]!r}"
            raise InputError(f"{error.cause} ({law})", key) from None


def require_outputs(
    system: ParameterizedSystem, settings: Settings, methods: Sequence[str]
) -> None:
    for name in (name for name in methods if METHODS[name].needs_outputs):
        if not system.outputs:
            raise InputError(f"the method '{name}' needs outputs, so add this table", "qoi")
        if settings.minimiser != "nearest" and system.functionals:
            cause = "a nonlinear output needs the whole solution, which only 'nearest' gives"
            raise InputError(cause, "solve.minimiser")


def require_polynomials(basis: Basis) -> None:
    """The laws have the moments that the basis's polynomials need."""
    for law, degree in zip(basis.variables.laws, basis.degrees, strict=True):
        law.recurrence(max(int(degree), 1))


def require_moments(workspace: Workspace, settings: Settings, basis: Basis, moment: int) -> None:
    """The laws have the basis's polynomials, and A and b have this moment against them."""
    system = workspace.system
    require_polynomials(basis)
    for term in (*system.matrix, *system.load, *system.prescribed):
        _require_integrable(basis, representatives([term], system), moment, term.key)
    _require_integrable(
        basis, representatives([*system.outputs, *system.offsets], system), 2, "qoi"
    )
    if settings.weighting is not None:
        scale = scale_formula(workspace, settings.weighting)
        _require_integrable(basis, [scale], 2, "weighting.scale")


def require_regular(separated: Separated) -> None:
    """Assemble at the centre, and refuse an A that takes constants to zero (pure Neumann)."""
    separated.loads()
    separated.outputs()
    matrices, point = separated.matrices(), separated.workspace.centre
    pattern = matrices.stack.pattern
    values = matrices.stack.values @ evaluate(matrices.factors, point)[0]
    sums, sizes = (np.bincount(pattern.rows, v, pattern.n_rows) for v in (values, np.abs(values)))
    if parallel.everywhere(pattern.comm, (np.abs(sums) <= 1e-12 * sizes).all()):
        raise singular(separated.system.advice_if_singular)


def _nearest_failure(variables: Variables, formula: Formula) -> Array | None:
    """The scores nearest the centre, along the axes or downhill, where the formula is ≤ 0."""
    axes = np.eye(len(variables))[sorted(formula.variables)]
    slopes = formula(variables.at_scores(axes)) - formula(variables.at_scores(-axes))
    downhill = np.nan_to_num(
        -np.array([slopes, np.sign(slopes), 1 + 0 * slopes, 0 * slopes - 1]) @ axes
    )
    rays = np.vstack([axes, -axes, downhill])
    rays /= np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
    # Many rays are searched in long steps, and the first that fails then in short ones.
    for steps in (600 if len(rays) <= _FEW_RAYS else 60, 600):
        reach = _FARTHEST_SCORE * np.linspace(0, 1, steps + 1)
        scores = (reach[:, None, None] * rays).reshape(-1, len(variables))
        failed = np.flatnonzero(formula(np.asfortranarray(variables.at_scores(scores))) <= 0)
        if not len(failed):
            return None
        rays = rays[[failed[0] % len(rays)]]
    return np.asarray(scores[failed[0]])


@lru_cache(256)
def _reach(law: Law, degree: int, upper: bool) -> float:
    """The size of the score of the last Gauss node on one side."""
    grid = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, 481)
    node = law.gauss(degree + 1)[0][-1 if upper else 0]
    return max(abs(float(np.interp(node, law.at_score(grid)[0], grid))), 1e-9)


def _is_reached(basis: Basis, scores: Array) -> bool:
    """Whether the scores lie inside the ellipsoid through each variable's last Gauss node."""
    reaches = list(map(_reach, basis.variables.laws, basis.degrees.tolist(), scores > 0))
    return bool(np.sum(np.square(scores / reaches)) <= 1)


def _riskiest_places(system: ParameterizedSystem, field: FormulaField) -> list[Formula]:
    axes = np.eye(len(system.variables))[sorted(field.variables)]
    steps = [1.0, -1.0] if len(axes) > 3 else [1.0, -1.0, 2.5, -2.5, 5.0, -5.0]
    scores = np.vstack([np.zeros(len(system.variables)), *(step * axes for step in steps)])

    def merits(values: Array) -> Array:
        slopes = np.abs(values[1 : len(axes) + 1] - values[len(axes) + 1 : 2 * len(axes) + 1])
        spreads = np.array([slopes.sum(axis=0), np.sqrt(np.square(slopes).sum(axis=0))])
        return np.vstack([values[0], values.min(axis=0), values[0] / (spreads + 1e-300)])

    return lowest_places(field, system.comm, system.variables.at_scores(scores), merits)


def _failures(system: ParameterizedSystem, key: str) -> list[tuple[Formula, Array, float]]:
    """The coefficient at some places where it can be ≤ 0, with the scores and the chance."""
    variables, failures = system.variables, []
    for formula in _riskiest_places(system, system.positive[key]):
        if (scores := _nearest_failure(variables, formula)) is None:
            continue
        if not scores.any():
            raise InputError("must be positive, but is not so everywhere in the domain", key)
        distance, probability = np.linalg.norm(scores), 0.0
        # Sampling can only find something if all that lies beyond this distance is likely enough.
        if special.chdtrc(len(formula.variables), distance**2) >= _FAR_TAIL:
            probability = float(np.mean(formula(variables.sample(2**14)) <= 0))
        if probability < _FAR_TAIL:
            probability = float(special.ndtr(-distance))
        failures.append((formula, scores, probability))
    return failures


def require_positive(workspace: Workspace, basis: Basis, key: str) -> list[Formula]:
    """Refuse a coefficient that is not positive, or warn if that is only so in a far tail.

    After a warning, it returns functions of ξ that are positive where the coefficient safely is.
    """
    variables, guards, worst = workspace.variables, [], 0.0
    search = partial(_failures, workspace.system, key)
    for formula, scores, probability in workspace.kept((_failures, key), "check", search):
        if probability >= _FAR_TAIL or _is_reached(basis, scores):
            values = variables.physical(variables.at_scores(scores[None]))[0]
            where = ", ".join(
                f"{variables.names[m]} = {values[m]:.3g}" for m in np.flatnonzero(scores)[:6]
            )
            raise InputError(
                f"must be positive, but is not with probability about {probability:.1e}, as at "
                f"{where}. Use a bounded law, or the exponential of the field",
                key,
            )
        guards.append(formula - _LEAST_SHARE * float(formula(variables.centre[None])[0]))
        worst = max(worst, probability)
    if guards:
        warn = partial(warnings.warn, category=AccuracyWarning, stacklevel=2)
        warn(
            f"{key} is not positive with probability about {worst:.1e}, in a far tail that the "
            "basis does not reach. Reference solutions leave that tail out"
        )
    return guards
