"""Conditions for a problem to make sense, which fail in the tails of a law such as the normal one.

Each is a function of ξ that must be positive. Where one fails only in a far tail, it becomes one
of the model's `conditions`, and no deterministic solve or sample is placed beyond it.
"""

import math
import warnings
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ZERO, Formula, apply, spatial, variable
from slspg.solvers.chaos.formulas.structure import exponent_of, is_partial
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import FAR_TAIL, NEGLIGIBLE_TAIL
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.coefficients import lowest_points, representatives
from slspg.solvers.model.system import FieldTerm, FormulaField, ParameterizedSystem, Term

# Beyond this standard normal coordinate lies a probability of 1e-33, which no rule reaches.
_FARTHEST_NORMAL = 12.0
# Up to this many rays can all be searched in short steps within a few milliseconds.
_FEW_RAYS = 20
# Reference solves keep away from the pole where a coefficient crosses zero.
_LEAST_FRACTION = 0.02
# A need not be singular where one of its factors vanishes, so that is avoided only where it costs
# no more than the tolerance of a quadrature rule.
_HARMLESS_TAIL = 1e-9
# The spot check looks as far as z = 5.2, and must still be able to warn of what is there.
_BEYOND_THE_SPOT_CHECK = 5.21
# A sparse grid in a normal variable has nodes up to about this z, when it gives seven digits.
_REACH_OF_A_GRID = 8.0

# A condition, the normal coordinates of the nearest sample where it fails, and its probability.
Failure = tuple[Formula, Array, float]


def _nearest_failure(variables: Variables, formula: Formula) -> Array | None:
    """Return the nearest z, along the axes or downhill, at which the formula is not positive."""
    axes = np.eye(len(variables))[sorted(formula.variables)]
    slopes = formula(variables.from_normal(axes)) - formula(variables.from_normal(-axes))
    downhill = np.nan_to_num(
        -np.array([slopes, np.sign(slopes), 1 + 0 * slopes, 0 * slopes - 1]) @ axes
    )
    rays = np.vstack([axes, -axes, downhill])
    rays /= np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
    # Many rays are searched in long steps, and the first that fails then in short ones.
    for steps in (600 if len(rays) <= _FEW_RAYS else 60, 600):
        reach = _FARTHEST_NORMAL * np.linspace(0, 1, steps + 1)
        normals = (reach[:, None, None] * rays).reshape(-1, len(variables))
        failed = np.flatnonzero(~(formula(np.asfortranarray(variables.from_normal(normals))) > 0))
        if not len(failed):
            return None
        rays = rays[[failed[0] % len(rays)]]
    return np.asarray(normals[failed[0]])


@lru_cache(256)
def _reach(law: Law, degree: int, upper: bool) -> float:
    """Return |z| of the last Gauss node on one side."""
    grid = np.linspace(-_FARTHEST_NORMAL, _FARTHEST_NORMAL, 481)
    node = law.gauss(degree + 1)[0][-1 if upper else 0]
    return max(abs(float(np.interp(node, law.from_normal(grid)[0], grid))), 1e-9)


def _is_reached(basis: Basis, normals: Array) -> bool:
    """Whether this z lies inside the ellipsoid through each variable's last Gauss node."""
    reaches = list(map(_reach, basis.variables.laws, basis.degrees.tolist(), normals > 0))
    return bool(np.sum(np.square(normals / reaches)) <= 1)


def _riskiest_points(system: ParameterizedSystem, field: FormulaField) -> list[Formula]:
    axes = np.eye(len(system.coordinates))[sorted(field.variables)]
    steps = [1.0, -1.0] if len(axes) > 3 else [1.0, -1.0, 2.5, -2.5, 5.0, -5.0]
    normals = np.vstack([np.zeros(len(system.coordinates)), *(step * axes for step in steps)])

    def merits(values: Array) -> Array:
        slopes = np.abs(values[1 : len(axes) + 1] - values[len(axes) + 1 : 2 * len(axes) + 1])
        stds = np.array([slopes.sum(axis=0), np.sqrt(np.square(slopes).sum(axis=0))])
        return np.vstack([values[0], values.min(axis=0), values[0] / (stds + 1e-300)])

    return lowest_points(field, system.comm, system.coordinates.from_normal(normals), merits)


def _failure(variables: Variables, formula: Formula) -> Failure | None:
    if (normals := _nearest_failure(variables, formula)) is None:
        return None
    distance, probability = np.linalg.norm(normals), 0.0
    # Sampling can only find something if all that lies beyond this distance is likely enough.
    if distance and special.chdtrc(len(formula.variables), distance**2) >= FAR_TAIL:
        probability = float(np.mean(~(formula(variables.sample(2**14)) > 0)))
    if probability < FAR_TAIL:
        probability = float(special.ndtr(-distance))
    return formula, normals, probability


def _failures(system: ParameterizedSystem, field: FormulaField) -> list[Failure]:
    """Return a coefficient's failures at the spatial points where they are most likely."""
    found = (_failure(system.coordinates, formula) for formula in _riskiest_points(system, field))
    return [failure for failure in found if failure]


def _where(variables: Variables, normals: Array) -> str:
    values = variables.physical(variables.from_normal(normals[None]))[0]
    return ", ".join(f"{variables.names[m]} = {values[m]:.3g}" for m in np.flatnonzero(normals)[:6])


def _with_room(variables: Variables, formula: Formula) -> Formula:
    return formula - _LEAST_FRACTION * float(formula(variables.centre[None])[0])


def require_positive(model: Model, basis: Basis, key: str) -> list[Formula]:
    """Refuse a coefficient that is not positive, or warn if that is only so in a far tail.

    After a warning, it returns functions of ξ that are positive where the coefficient safely is.
    """
    variables, conditions, worst = model.system.coordinates, [], 0.0
    search = partial(_failures, model.system, model.system.positive[key])
    failures = model.kept((_failures, key), "check", search)
    if not all(normals.any() for _, normals, _ in failures):
        raise InputError("must be positive, but is not so everywhere in the domain", key)
    for formula, normals, probability in failures:
        if probability >= FAR_TAIL or _is_reached(basis, normals):
            raise InputError(
                f"must be positive, but is not with probability about {probability:.1e}, as at "
                f"{_where(variables, normals)}. Use a bounded law, or the exponential of the field",
                key,
            )
        conditions.append(_with_room(variables, formula))
        worst = max(worst, probability)
    if conditions:
        warn = partial(warnings.warn, category=AccuracyWarning, stacklevel=2)
        warn(
            f"{key} is not positive with probability about {worst:.1e}, in a far tail that the "
            "basis does not reach. Reference solutions leave that tail out"
        )
    return conditions


def _unassembled(model: Model) -> Iterator[Failure]:
    """Where a user's code fails in the tail of one variable. It is asked at few points."""
    variables, term = model.variables, model.system.load[0]
    assert isinstance(term, FieldTerm)

    def fails(normals: Array) -> bool:
        try:
            with np.errstate(all="ignore"):
                term.field(variables.from_normal(normals[None]))
        except InputError:
            return True
        return False

    for m, law in enumerate(variables.laws):
        for sign, end in zip((-1.0, 1.0), law.support, strict=True):
            axis, good, bad = sign * np.eye(len(variables))[m], 0.0, _FARTHEST_NORMAL
            if math.isfinite(end) or not fails(bad * axis):
                continue
            while bad - good > 0.1:
                middle = (good + bad) / 2
                good, bad = (good, middle) if fails(middle * axis) else (middle, bad)
            last = float(variables.from_normal(good * axis[None])[0, m])
            yield sign * (last - variable(m)), bad * axis, float(special.ndtr(-bad))


def _may_be_undefined(term: Term[Any] | FieldTerm[Any]) -> bool:
    if isinstance(term, FieldTerm) and isinstance(term.field, FormulaField):
        return is_partial(term.factor) or is_partial(term.field.formula)
    return is_partial(term.factor)


def _undefined(model: Model) -> Iterator[tuple[str | None, Failure]]:
    """The keys of terms that have no value somewhere, as a square root has none, and where."""
    if model.system.is_opaque:
        yield from ((model.system.load[0].key, failure) for failure in _unassembled(model))
    keys = {
        formula: term.key
        for term in filter(_may_be_undefined, model.system.all_terms)
        for formula in representatives([term], model.system)
    }
    for formula in filter(is_partial, keys):
        # This is positive unless it is NaN.
        if failure := _failure(model.system.coordinates, 1 + apply("abs", formula)):
            yield keys[formula], failure


def defined_conditions(model: Model) -> list[Formula]:
    """Return conditions that cut off the far tails in which a term is not defined."""
    conditions = []
    found = model.kept(_undefined, "check", lambda: list(_undefined(model)))
    for key, (formula, normals, probability) in found:
        if probability >= FAR_TAIL:
            continue  # Whatever evaluates the term refuses it.
        conditions.append(formula)
        if probability >= NEGLIGIBLE_TAIL:
            warnings.warn(
                f"{key or 'a term'} is not defined with probability about {probability:.1e}, as at "
                f"{_where(model.system.coordinates, normals)}. The result leaves that tail out",
                AccuracyWarning,
                stacklevel=2,
            )
    return conditions


def _poles(model: Model) -> list[Failure]:
    """Where a diagonal entry of A, or one of its factors, first changes sign."""
    system, variables = model.system, model.variables
    terms = [term for term in system.matrix if isinstance(term, Term)]
    factors = {term.factor: None for term in terms if not exponent_of(term.factor)}
    used = frozenset().union(*(factor.variables for factor in factors))
    if all(math.isfinite(np.ptp(variables.laws[m].support)) for m in used):
        return []
    found = []
    for factor in factors:
        signed = float(np.sign(factor(variables.centre[None])[0])) * factor
        # Most factors that change sign do so in the bulk, which two points show.
        axes = np.ones((1, len(variables)))
        if (signed(variables.from_normal(np.vstack([axes, -axes]))) > 0).all():
            failure = _failure(variables, signed)
            found += [failure] if failure and failure[2] < _HARMLESS_TAIL else []
    if len(terms) < len(system.matrix):
        return found
    first = int(model.bounds[model.comm.rank])
    diagonals = np.array([model.assembled(term).diagonal(first) for term in terms])
    central = np.array([term.factor(variables.centre[None])[0] for term in terms]) @ diagonals
    # Each entry is taken relative to its value at the medians, whatever its sign and its unit.
    relative = diagonals[:, central != 0] / central[central != 0]
    entry = sum((term.factor * spatial(k) for k, term in enumerate(terms)), ZERO)
    return found + _failures(system, FormulaField(entry, dict(enumerate(relative))))


def regular_conditions(model: Model, basis: Basis) -> list[Formula]:
    """Return conditions that cut off the far tails in which A is singular, and u has a pole.

    The coupled methods need none, since they never solve at a sample.
    """
    variables, conditions, worst = model.variables, [], (0.0, "")
    poles = model.kept(_poles, "check", partial(_poles, model))
    for formula, normals, probability in poles:
        is_far = probability < FAR_TAIL and not _is_reached(basis, normals)
        if is_far or probability < NEGLIGIBLE_TAIL:
            conditions.append(_with_room(variables, formula))
            # Where A is not defined at all, that has been warned of.
            if np.isfinite(formula(variables.from_normal(normals[None]))).all():
                worst = max(worst, (probability, _where(variables, normals)))
    if worst[0] >= NEGLIGIBLE_TAIL:
        warnings.warn(
            f"a diagonal entry of A(ξ) changes sign with probability about {worst[0]:.1e}, as at "
            f"{worst[1]}. A is then singular somewhere, in general, and the solution has no finite "
            "variance. The deterministic solves leave that tail out",
            AccuracyWarning,
            stacklevel=2,
        )
    return conditions


def sign_conditions(basis: Basis) -> list[Formula]:
    """Return conditions that cut off negligible tails in which a variable changes its sign.

    Where a nonlinear problem or one in time breaks down cannot be read from its terms. But a normal
    coefficient is seldom meant to change sign, and rules have nodes so far out that it does.
    """
    variables, conditions = basis.variables, []
    for m, law in enumerate(variables.marginals):
        if np.isfinite(law.support).all():
            continue
        with np.errstate(all="ignore"):
            median = float(law.physical(law.quantile(np.array([0.5])))[0])
            (z,) = law.to_normal(law.standard(np.array([_LEAST_FRACTION * median])))
            changes_sign = np.isfinite(
                law.to_normal(law.standard(np.array([-_LEAST_FRACTION * median])))
            )
        if not (changes_sign and -special.ndtri(FAR_TAIL) < abs(z) < _FARTHEST_NORMAL):
            continue
        edge = np.sign(z) * np.array([max(abs(z), _BEYOND_THE_SPOT_CHECK)])
        if not _is_reached(basis, edge * np.eye(len(variables))[m]):
            value = float(law.physical(law.from_normal(edge)[0])[0])
            conditions.append(float(np.sign(median)) * (variables.formula(m) - value))
    return conditions


def cuts_a_sparse_grid(model: Model) -> bool:
    """Whether a sparse grid would have nodes where a condition fails. It cannot leave any out."""
    for condition in model.conditions:
        search = partial(_nearest_failure, model.variables, condition)
        normals = model.kept((_nearest_failure, condition), "check", search)
        if normals is not None and np.linalg.norm(normals) < _REACH_OF_A_GRID:
            return True
    return False
