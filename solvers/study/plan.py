"""Picks the plan of a run from the system and the settings, and gives the reason for each step."""

import math
import warnings
from collections.abc import Sequence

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
from slspg.solvers.methods.resolution import Resolution
from slspg.solvers.model.model import Model
from slspg.solvers.model.positivity import cuts_a_sparse_grid
from slspg.solvers.model.separation.chaos_series import has_closed_form
from slspg.solvers.model.system import (
    Field,
    FieldTerm,
    FormulaField,
    ParameterizedSystem,
    fields_of,
)
from slspg.solvers.settings import Choice, Plan, Settings, Weighting
from slspg.solvers.study.memory_estimate import INDEX_REMEDY, Size, beyond_indices, expected_bytes

_ASKED = "the settings ask for it"
# With so many weighted samples for each mode, Σ w·ψψᵀ is well conditioned.
_SAMPLES_PER_MODE = 4
# Fewer samples would save little, and would add noise to a small basis's mean and std.
_LEAST_SAMPLES = 512
# No basis comes close to a step function, so its mean needs more samples, for 1e-3 of its jump.
_LEAST_SAMPLES_OF_STEPS = 4096
# A tensor rule needs so many nodes on each axis beyond the degree. It is preferred to samples while
# a pass over it is predicted to take under a second, and its ψ stay small.
_SPARE_NODES, _TENSOR_SECONDS, _MOST_TENSOR_POINTS = 4, 1.0, 20_000
# The span of least squares grows exponentially with the variables of a product in A.
_WIDEST_PRODUCT = 4
# From these sizes on, and this `rtol` at a fixed degree, a low rank is worth trying.
_LOW_RANK_NODES = 10_000
_LOW_RANK_MODES = 400
_LOW_RANK_RTOL = 1e-6
_SEPARATED = ("products", "quadrature")


def plan(
    model: Model,
    settings: Settings,
    method: type[Method],
    resolution: Resolution,
    *,
    is_adaptive: bool = False,
) -> Plan:
    """Return how a method is to solve a model at a resolution, with the reason for each choice.

    Exact expectations come first, where they are cheap. Nothing is solved or changed.
    """
    basis, linear = resolution.basis, _linear_model(model, settings, method, resolution)
    expectations = _expectations(linear, settings, method, None)
    weighted_expectations = _expectations(
        linear, settings, method, settings.weighting or Weighting()
    )
    own = weighted_expectations if method.needs_weighting else expectations

    needs_solves = not method.is_coupled or settings.errors == "all"
    if expectations.name == "sampled" or model.system.time:
        reference = _expectations(model, settings, method, None)
    elif len(model.variables) <= FEW_VARIABLES:
        reference = Choice(
            "quadrature", f"a rule can be refined in up to {FEW_VARIABLES} variables"
        )
    elif needs_solves and cuts_a_sparse_grid(model):
        reference = Choice("sampled", "a sparse grid would reach where the problem has no solution")
    elif needs_solves and _has_rough_matrix(model):
        reference = Choice("sampled", "A is too rough in the variables for a sparse grid")
    else:
        reference = Choice("sparse grid", f"there are over {FEW_VARIABLES} variables")

    is_default = settings.operator == Settings.operator
    algebra = Choice(settings.operator, "T₁ need not be formed" if is_default else _ASKED)
    preconditioner = Choice("none", "the modes decouple")
    if method.is_coupled:
        preconditioner = _preconditioner(
            linear, settings, method, basis, by_points=own.name == "sampled"
        )
    may_reduce = settings.preconditioner == "auto" and _users_pc() is None
    return Plan(
        expectations,
        weighted_expectations,
        reference,
        algebra,
        preconditioner,
        may_reduce,
        *choose_rank(model, settings, method, resolution, Size.of(model), is_adaptive=is_adaptive),
        is_separated=_is_separated(model, settings, method),
    )


def _linear_model(
    model: Model, settings: Settings, method: type[Method], resolution: Resolution
) -> Model:
    """Return the steady model of a stage, if a Kronecker solve can take it, or else the model."""
    if resolution.steps and method.is_coupled and not method.needs_weighting:
        stage = model.stage_terms(resolution.steps.shift)
        if stage and _expectations(stage[1], settings, method, None).name in _SEPARATED:
            return stage[1]
    return model


def _has_rough_matrix(model: Model) -> bool:
    """Whether a factor of A has a kink, a jump or a steep front where the laws have weight."""

    def is_smooth(factor: Formula) -> bool:
        is_wide = len(factor.variables) > FEW_VARIABLES and is_analytic(factor)
        is_simple = polynomial_degree(factor) is not None or exponent_of(factor) is not None
        return is_wide or is_simple or model.has_short_expansion(factor)

    return not all(is_smooth(term.factor) for term in model.system.matrix)


def _is_separated(model: Model, settings: Settings, method: type[Method]) -> bool:
    """Whether the problem is linear and steady, and all of it is a sum of separated terms."""
    kinds = (_expectations(model, settings, method, w).name for w in (None, settings.weighting))
    has_fields = len(model.variables) > FEW_VARIABLES and fields_of(model.system.output_terms)
    return all(kind in _SEPARATED for kind in kinds) and not has_fields


def choose_rank(
    model: Model,
    settings: Settings,
    method: type[Method],
    resolution: Resolution,
    size: Size,
    *,
    is_adaptive: bool,
) -> tuple[Choice, bool]:
    """Return the rank, and whether the full one is open to the run too."""
    if settings.rank == "low":
        return Choice("low", _ASKED), False
    basis, may_be_low = (
        resolution.basis,
        settings.rank == "auto" and _is_separated(model, settings, method),
    )
    if too_many := beyond_indices(size.n_x, len(basis)) if method.is_coupled else None:
        if not may_be_low:
            raise InputError(f"{too_many}. {INDEX_REMEDY}", "basis.degree")
        return Choice("low", too_many), False
    if not may_be_low:
        reason = "a subspace of deterministic solves would save memory, but seldom time"
        return Choice("full", _ASKED if settings.rank == "full" else reason), True
    if expected_bytes(model, settings, method, resolution, size, 0) > size.ranks * size.memory:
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


def steps_taken(
    chosen: Plan, settings: Settings, method: type[Method], resolution: Resolution
) -> dict[str, Choice]:
    """Return the choices of a plan that this method uses."""
    steps = {"rank": chosen.rank} if chosen.rank.name == "low" else {}
    if method.is_coupled:
        own = chosen.weighted_expectations if method.needs_weighting else chosen.expectations
        steps |= {"expectations": own, "operator": chosen.algebra}
        steps["preconditioner"] = chosen.preconditioner
    if not method.is_coupled or settings.errors == "all":
        steps["solves at points"] = chosen.reference
    rule = f", with {resolution.rules.description}"
    return {
        step: Choice(choice.name, choice.reason + rule) if choice.name == "sampled" else choice
        for step, choice in steps.items()
    }


def samples_needed(
    model: Model, settings: Settings, method: type[Method], resolution: Resolution
) -> int:
    """Return the size of the rule if the method's expectations are sums over it, and else 0."""
    linear = _linear_model(model, settings, method, resolution)
    weighting = settings.weighting if method.needs_weighting else None
    is_sampled = _expectations(linear, settings, method, weighting).name == "sampled"
    return resolution.rules.size if is_sampled else 0


def _expectations(
    model: Model, settings: Settings, method: type[Method], weighting: Weighting | None
) -> Choice:
    """Choose those of A and b, or of MA and Mb. The first case that applies decides."""
    system, asked, count = model.system, settings.expectations, len(model.variables)
    data = (*system.load, *system.prescribed)
    factors = [term.factor for term in (*system.matrix, *data)]
    matrix_fields, data_fields = fields_of(system.matrix), fields_of(data)
    weighting_is_a_field = weighting is not None and depends_on_variables(weighting)
    has_fields = bool(matrix_fields or data_fields) or weighting_is_a_field
    if weighting is not None:
        factors.append(scale_formula(model, weighting))
    few = count <= FEW_VARIABLES

    if asked == "sampled":
        return Choice("sampled", _ASKED)
    if system.nonlinear:
        return Choice("sampled", "the system is nonlinear")
    if system.time:
        return Choice("sampled", "each sample has its own trajectory in time")
    if system.is_opaque:
        return Choice("sampled", "the system is known only at samples")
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
        return Choice(
            "quadrature", "a field of few variables is interpolated at a few spatial points"
        )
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
    if method.highest_moment > 1 and max(widths, default=0) > _WIDEST_PRODUCT:
        return Choice("sampled", "a factor of A is a product of too many functions")
    return Choice("products", "each factor is a sum of products of functions of one variable")


def sample_rules(model: Model, settings: Settings, basis: Basis) -> SampleRules:
    """Return a tensor rule if it costs hardly anything or no more than samples, else samples."""
    system, conditions, laws = model.system, model.conditions, basis.variables.laws
    if settings.samples is not None and settings.samples < 2 * len(basis):
        cause = f"{len(basis)} modes need at least {2 * len(basis)} points, got {settings.samples}"
        raise InputError(cause, "solve.samples")
    least = _LEAST_SAMPLES_OF_STEPS if basis.variables.has_jumps else _LEAST_SAMPLES
    enough = 2 ** math.ceil(math.log2(max(_SAMPLES_PER_MODE * len(basis), least)))
    samples = SampledRules(basis, settings.samples or enough, conditions)
    fields = fields_of(model.system.all_terms)
    formulas = [field.formula for field in fields if isinstance(field, FormulaField)]
    formulas += [term.factor for term in model.system.all_terms if term.factor.op != "opaque"]
    # A switch in time alone is no obstacle to a Gauss rule in ξ.
    branching = branching_variables(formulas) - {len(laws)}
    discrete = frozenset(m for m, law in enumerate(laws) if law.atoms)
    if settings.expectations == "sampled" or settings.samples or branching - discrete:
        return samples

    seconds = 1e-5 + 4e-9 * system.n_x * (len(basis) + 100)
    # An output's field is assembled anew at each point, as is any other without entries by point.
    seconds += 1e-3 * sum(
        isinstance(t, FieldTerm) and (t in system.outputs or not t.by_point)
        for t in model.system.all_terms
    )
    affordable = min(_TENSOR_SECONDS / seconds, _MOST_TENSOR_POINTS)
    degree = int(basis.degrees.max())
    # Every step of Newton's method, or in time, visits the samples again.
    most = 2 * degree + (16 if system.is_linear_and_steady else 6)
    count = (
        max(affordable, enough) if system.is_linear_and_steady and not system.is_opaque else enough
    )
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


def _kink_moves(field: Field) -> bool:
    """Whether the field branches at a value of ξ that differs from one spatial point to another."""
    if not isinstance(field, FormulaField):
        return False
    return any(
        node.op in BRANCHING and node.variables and node.is_spatial
        for node in field.formula.subtrees()
    )


def _users_pc() -> str | None:
    """Return the option that puts another PC in the place of the project's own, if there is one."""
    options = PETSc.Options()
    if (kind := options.getString("pc_type", "python")) != "python":
        return f"-pc_type {kind}"
    return f"-pc_python_type {options['pc_python_type']}" if "pc_python_type" in options else None


def _preconditioner(
    model: Model, settings: Settings, method: type[Method], basis: Basis, *, by_points: bool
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
    capacity = model.spatial(model.terms().matrices().stack).capacity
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
