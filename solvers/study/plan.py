"""Picks the route of a run from the system and the settings, and gives the reason for each step."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from slspg.solvers.algebra import PRECONDITIONERS, SOLVERS
from slspg.solvers.chaos.formulas.formula import ONE, Formula
from slspg.solvers.chaos.formulas.probe import Probe
from slspg.solvers.chaos.formulas.separation import univariate_products
from slspg.solvers.chaos.formulas.structure import (
    BRANCHING,
    branching_variables,
    exponent_of,
    is_analytic,
    polynomial_degree,
    switches,
)
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.samples import SampledRules, SampleRules, TensorRules
from slspg.solvers.chaos.rules.tensor import FEW_VARIABLES
from slspg.solvers.equations.base import MOST_DENSE_MODES
from slspg.solvers.equations.exponential import is_exponential
from slspg.solvers.equations.weighting import depends_on_variables, scale_formula
from slspg.solvers.errors import InputError
from slspg.solvers.methods.base import Method
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.positivity import conditions_cut_a_grid
from slspg.solvers.model.separation.chaos_series import has_closed_form
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import Field, FieldTerm, FormulaField, ParameterizedSystem, Terms
from slspg.solvers.settings import Choice, Plan, Settings, Weighting
from slspg.solvers.study.memory_estimate import INDEX_REMEDY, Size, beyond_indices, expected_bytes

_ASKED = "the settings ask for it"
_SAMPLES_PER_MODE = 4
_LEAST_SAMPLES = 512
# No basis comes close to a step function, so its mean needs more points, for 1e-3 of its jump.
_LEAST_SAMPLES_OF_STEPS = 4096
# A tensor rule needs so many nodes on each axis beyond the degree, and may take about so long.
_SPARE_NODES = 4
_TENSOR_SECONDS = 1.0
_MOST_TENSOR_POINTS = 20_000
_WIDEST_PRODUCT = 4
# From these sizes on, and this `rtol` at a fixed degree, a low rank is worth trying.
_LOW_RANK_NODES = 10_000
_LOW_RANK_MODES = 400
_LOW_RANK_RTOL = 1e-6


def choose_route(
    separator: Separator,
    settings: Settings,
    method: type[Method],
    basis: Basis,
    is_adaptive: bool = False,
) -> Plan:
    """The route of a method on a basis. Exact expectations come first, where they are cheap."""
    model, weighting = separator.model, settings.weighting or Weighting()
    expectations = _expectations(model, settings, method, None)
    weighted_expectations = _expectations(model, settings, method, weighting)
    points = point_rules(model, settings, basis)
    by_points = (
        weighted_expectations if method.needs_weighting else expectations
    ).name == "sampled"

    needs_solves = not method.is_coupled or settings.errors == "all"
    if expectations.name == "sampled":
        reference = expectations
    elif len(model.variables) <= FEW_VARIABLES:
        reference = Choice(
            "quadrature", f"a rule can be refined in up to {FEW_VARIABLES} variables"
        )
    elif needs_solves and conditions_cut_a_grid(model):
        reference = Choice("sampled", "a sparse grid would reach where the problem has no solution")
    elif needs_solves and _has_rough_matrix(model):
        reference = Choice("sampled", "A is too rough in the variables for a sparse grid")
    else:
        reference = Choice("sparse grid", f"there are over {FEW_VARIABLES} variables")

    is_default = settings.operator == Settings.operator
    algebra = Choice(settings.operator, "T₁ need not be formed" if is_default else _ASKED)
    preconditioner = Choice("none", "the modes decouple")
    if method.is_coupled:
        preconditioner = _preconditioner(separator, settings, method, basis, by_points=by_points)
    may_reduce = settings.preconditioner == "auto" and _users_pc() is None
    return Plan(
        expectations,
        weighted_expectations,
        reference,
        algebra,
        preconditioner,
        may_reduce,
        points,
        *choose_rank(model, settings, method, basis, Size.of(model), is_adaptive),
    )


def _has_rough_matrix(model: Model) -> bool:
    """Whether a factor of A has a kink, a jump or a steep front where the laws have weight."""

    def is_smooth(factor: Formula) -> bool:
        is_wide = len(factor.variables) > FEW_VARIABLES and is_analytic(factor)
        is_simple = polynomial_degree(factor) is not None or exponent_of(factor) is not None
        return is_wide or is_simple or model.has_short_expansion(factor)

    return not all(is_smooth(term.factor) for term in model.system.matrix)


def _obstacle_to_low_rank(model: Model, settings: Settings, method: type[Method]) -> str | None:
    system = model.system
    for weighting in (None, settings.weighting):
        choice = _expectations(model, settings, method, weighting)
        if choice.name not in ("products", "quadrature"):
            return f"its expectations are '{choice.name}', since {choice.reason}"
    if len(model.variables) > FEW_VARIABLES and _fields(
        [*system.prescribed, *system.outputs, *system.offsets]
    ):
        return "an output or a prescribed value entangles x with many variables"
    return None


def choose_rank(
    model: Model,
    settings: Settings,
    method: type[Method],
    basis: Basis,
    size: Size,
    is_adaptive: bool,
) -> tuple[Choice, bool]:
    """The rank, and whether the full one is open to the run too."""
    obstacle = _ASKED
    if settings.rank != "full":
        obstacle = _obstacle_to_low_rank(model, settings, method) or ""
    if obstacle and settings.rank == "low":
        cause = f"'low' needs a system that is a sum of separated terms, but {obstacle}"
        raise InputError(f"{cause}. Use 'auto' or 'full'", "solve.rank")
    too_many = beyond_indices(size.n_x, len(basis)) if method.is_coupled else None
    if obstacle and too_many:
        raise InputError(f"{too_many}. {INDEX_REMEDY}", "basis.degree")
    if obstacle:
        return Choice("full", obstacle), True
    if settings.rank == "low":
        return Choice("low", _ASKED), False
    if too_many:
        return Choice("low", too_many), False
    if expected_bytes(model, settings, method, basis, size, n_points=0) > size.ranks * size.memory:
        return Choice("low", "the full solution would not fit in memory"), False

    # A user's own operator or preconditioner is meant for the whole system.
    is_plain = settings.operator == Settings.operator and _users_pc() is None
    # With many terms a product costs more, so that it pays on a smaller mesh.
    nodes = size.n_x * min(max(len(model.system.matrix) / 10, 1), 4)
    is_large = nodes >= _LOW_RANK_NODES and len(model.variables) > 2
    is_loose = (settings.rtol or 0.0) >= _LOW_RANK_RTOL and len(basis) >= _LOW_RANK_MODES
    if is_plain and is_large and (is_adaptive or is_loose):
        return Choice(
            "low", "the tolerance leaves room to truncate, once the problem is large"
        ), True
    return Choice("full", "a low rank would not be cheaper"), True


def steps_taken(route: Plan, settings: Settings, method: type[Method]) -> dict[str, Choice]:
    """The choices of a route that this method uses."""
    steps = {"rank": route.rank} if route.rank.name == "low" else {}
    if method.is_coupled:
        expectations = route.weighted_expectations if method.needs_weighting else route.expectations
        steps |= {"expectations": expectations, "operator": route.algebra}
        steps["preconditioner"] = route.preconditioner
    if not method.is_coupled or settings.errors == "all":
        steps["solves at points"] = route.reference
    rule = f", with {route.points.description}"
    return {
        step: Choice(choice.name, choice.reason + rule) if choice.name == "sampled" else choice
        for step, choice in steps.items()
    }


def points_needed(model: Model, settings: Settings, method: type[Method], basis: Basis) -> int:
    """The size of the rule, if the method's expectations are sums over points, and otherwise 0."""
    weighting = settings.weighting if method.needs_weighting else None
    by_points = _expectations(model, settings, method, weighting).name == "sampled"
    return point_rules(model, settings, basis).size if by_points else 0


def _expectations(
    model: Model, settings: Settings, method: type[Method], weighting: Weighting | None
) -> Choice:
    """Those of A and b, or of MA and Mb. The first case that applies decides."""
    system, asked, count = model.system, settings.expectations, len(model.variables)
    data = (*system.load, *system.prescribed)
    factors = [term.factor for term in (*system.matrix, *data)]
    matrix_fields, data_fields = _fields(system.matrix), _fields(data)
    weighting_is_a_field = weighting is not None and depends_on_variables(weighting)
    has_fields = bool(matrix_fields or data_fields) or weighting_is_a_field
    if weighting is not None:
        factors.append(scale_formula(model, weighting))
    few = count <= FEW_VARIABLES

    if asked == "sampled":
        return Choice("sampled", _ASKED)
    if system.residual:
        return Choice("sampled", "the system is nonlinear")
    if system.is_opaque:
        return Choice("sampled", "the system is known only at points")
    may_sample = asked == "auto" and settings.rank != "low"
    if may_sample and (copula := model.variables.copula) and copula.is_rough:
        return Choice("sampled", "a correlated variable has steps or kinks across the axes")
    if asked == "analytic":
        _require_closed_forms(system)
        closed = all(has_closed_form(system.variables, field) for field in data_fields)
        if few or (closed and not weighting_is_a_field):
            return Choice("products", "the settings ask for closed forms")
    if (
        count > 1
        and weighting is None
        and not (few and settings.rank == "low")
        and is_exponential(system)
        and not (data_fields or SOLVERS[settings.operator].needs_blocks or asked == "quadrature")
        and not (few and switches(term.factor for term in system.prescribed))
    ):
        reason = "each term of A is exp of a field that is linear in ξ, whose moments are exact"
        return Choice("exponential", reason)
    if count == 1:
        return Choice("quadrature", "there is a single variable")
    if has_fields and not few:
        return Choice("sampled", f"a field of over {FEW_VARIABLES} variables does not separate")
    # Interpolation would then take hundreds of terms, each of which least squares pairs with all.
    if may_sample and matrix_fields and (count > 2 or any(map(_kink_moves, matrix_fields))):
        return Choice("sampled", "a field of A would take too many terms to separate")
    if has_fields:
        return Choice("quadrature", "a field of few variables is interpolated at a few places")
    return _for_scalar_factors(model, factors, method)


def _for_scalar_factors(model: Model, factors: Sequence[Formula], method: type[Method]) -> Choice:
    variables, probe = model.variables, Probe(model.variables)
    products = [univariate_products(factor, probe) for factor in factors]
    rests = [rest for sums in products for *_, rest in sums if rest != ONE]
    if rests and len(variables) <= FEW_VARIABLES:
        return Choice("quadrature", "a factor is no sum of products of functions of one variable")
    if not all(map(model.has_short_expansion, rests)):
        return Choice("sampled", "a factor of many variables has no short expansion")
    of_matrix = (parts for sums in products[: len(model.system.matrix)] for _, parts, _ in sums)
    widths = [sum(polynomial_degree(f) is None for f in parts.values()) for parts in of_matrix]
    # The frame of least squares grows exponentially with the variables of such a product.
    if method.highest_moment > 1 and max(widths, default=0) > _WIDEST_PRODUCT:
        return Choice("sampled", "a factor of A is a product of too many functions")
    return Choice("products", "each factor is a sum of products of functions of one variable")


def point_rules(model: Model, settings: Settings, basis: Basis) -> SampleRules:
    """A tensor rule if it costs no more than samples would, or hardly anything. Else samples."""
    system, conditions, laws = model.system, model.conditions, basis.variables.laws
    if settings.samples is not None and settings.samples < 2 * len(basis):
        cause = f"{len(basis)} modes need at least {2 * len(basis)} points, got {settings.samples}"
        raise InputError(cause, "solve.samples")
    least = _LEAST_SAMPLES_OF_STEPS if basis.variables.has_jumps else _LEAST_SAMPLES
    enough = 2 ** math.ceil(math.log2(max(_SAMPLES_PER_MODE * len(basis), least)))
    samples = SampledRules(basis, settings.samples or enough, conditions)
    fields = _fields(model.terms)
    formulas = [field.formula for field in fields if isinstance(field, FormulaField)]
    formulas += [term.factor for term in model.terms if term.factor.op != "opaque"]
    branching = branching_variables(formulas)
    discrete = frozenset(m for m, law in enumerate(laws) if law.atoms)
    if settings.expectations == "sampled" or settings.samples or branching - discrete:
        return samples

    seconds = 1e-5 + 4e-9 * system.n_x * (len(basis) + 100)
    # An output's field is assembled anew at each point, as is any other without entries by point.
    seconds += 1e-3 * sum(
        isinstance(t, FieldTerm) and (t in system.outputs or not t.by_point) for t in model.terms
    )
    affordable = min(_TENSOR_SECONDS / seconds, _MOST_TENSOR_POINTS)
    degree = int(basis.degrees.max())
    # Every step of Newton's method, or in time, visits the points again.
    most = 2 * degree + (6 if system.residual else 16)
    count = enough if system.is_opaque or system.residual else max(affordable, enough)
    # A sum over all the values of a discrete law is exact, however rough the system is in them.
    tensors = (
        TensorRules(basis, nodes, conditions, whole)
        for whole in (discrete, branching)
        for nodes in range(most, degree + _SPARE_NODES - 1, -1)
    )
    if (tensor := next((rules for rules in tensors if rules.size <= count), None)) is None:
        return samples
    try:
        for law in laws:
            law.gauss(tensor.count)
    except InputError:
        return samples  # A law lacks the moments of so long a rule.
    return tensor


def _fields(terms: Terms[Any]) -> list[Field]:
    return [term.field for term in terms if isinstance(term, FieldTerm)]


def _kink_moves(field: Field) -> bool:
    """Whether the field branches at a value of ξ that differs from place to place."""
    if not isinstance(field, FormulaField):
        return False
    return any(
        node.op in BRANCHING and node.variables and node.is_spatial
        for node in field.formula.subtrees()
    )


def _users_pc() -> str | None:
    """The option that puts another PC in the place of the project's own, if there is one."""
    options = PETSc.Options()
    if (kind := options.getString("pc_type", "python")) != "python":
        return f"-pc_type {kind}"
    return f"-pc_python_type {options['pc_python_type']}" if "pc_python_type" in options else None


def _preconditioner(
    separator: Separator, settings: Settings, method: type[Method], basis: Basis, *, by_points: bool
) -> Choice:
    name, single = settings.preconditioner, len(basis.variables) == 1 and not by_points
    if name != "auto" and PRECONDITIONERS[name].needs_one_variable and not single:
        cause = (
            f"'{name}' needs a single variable, and no sampling. Use 'auto', 'kronecker' or 'mean'"
        )
        raise InputError(cause, "solve.preconditioner")
    if users := _users_pc():
        return Choice(users, "PETSc's options ask for it")
    if name in ("auto", "kronecker", "rows") and len(basis) > MOST_DENSE_MODES:
        reason = f"the others need a dense matrix, too large above {MOST_DENSE_MODES} modes"
        if name != "auto":
            warnings.warn(f"the preconditioner is 'mean', since {reason}", stacklevel=2)
        return Choice("mean", reason)
    if name != "auto":
        return Choice(name, _ASKED)
    if not single:
        return Choice(
            "rows" if method.highest_moment > 1 else "kronecker",
            "there are several variables, or sampling",
        )
    capacity = separator.model.spatial(separator.at_centre().matrices().stack).capacity
    if 0 < capacity < len(basis):
        # One factor that fits beats a multigrid hierarchy for each mode.
        return Choice("kronecker", f"only {capacity} of the factors of 'collocation' would fit")
    return Choice("collocation", "there is a single variable")


def _require_closed_forms(system: ParameterizedSystem) -> None:
    for term in system.matrix:
        if isinstance(term, FieldTerm) and not has_closed_form(system.variables, term.field):
            raise InputError(
                f"'analytic' needs closed forms, but {term.key or 'the operator'} is neither "
                "a sum of products of functions of x and of ξ nor exp of a Gaussian field. "
                "Use 'auto' or 'quadrature'",
                "solve.expectations",
            )
