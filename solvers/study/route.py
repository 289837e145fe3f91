"""Picks the route of a run from the system and the settings, and gives the reason for each step."""

import warnings
from collections.abc import Sequence

from petsc4py import PETSc

from slspg.solvers.algebra import PRECONDITIONERS, SOLVERS
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import ONE, Formula
from slspg.solvers.chaos.probe import Probe
from slspg.solvers.chaos.rules import FEW_VARIABLES
from slspg.solvers.chaos.separation import univariate_products
from slspg.solvers.chaos.structure import switches
from slspg.solvers.errors import InputError
from slspg.solvers.expectations.base import MOST_DENSE_MODES
from slspg.solvers.expectations.exponential import is_exponential
from slspg.solvers.expectations.weighting import depends_on_variables, scale_formula
from slspg.solvers.methods.base import Method
from slspg.solvers.separation.chaos_series import has_closed_form
from slspg.solvers.separation.separator import Separator
from slspg.solvers.settings import Choice, Route, Settings, Weighting
from slspg.solvers.system import FieldTerm, FormulaField, ParameterizedSystem

_ASKED = "the settings ask for it"


def choose_route(
    separator: Separator, settings: Settings, method: type[Method], basis: Basis
) -> Route:
    """The route of a method on a basis. Only the preconditioner depends on those two."""
    workspace, system = separator.workspace, separator.workspace.system
    few = len(system.variables) <= FEW_VARIABLES
    terms = (*system.matrix, *system.load, *system.prescribed)
    factors = [term.factor for term in terms]
    has_fields = any(isinstance(term, FieldTerm) for term in terms)

    if settings.expectations == "analytic":
        _require_closed_forms(system)
    if (
        len(system.variables) > 1
        and is_exponential(system)
        and not SOLVERS[settings.operator].needs_blocks
        and settings.expectations != "quadrature"
        and not (few and _has_rough_data(system))
    ):
        reason = "each term of A is exp of a field that is linear in ξ, whose moments are exact"
        expectations = Choice("exponential", reason)
    else:
        expectations = _for_separated(system, settings, factors, has_fields=has_fields)

    weighting = settings.weighting or Weighting()
    weighted_expectations = _for_separated(
        system,
        settings,
        [*factors, scale_formula(workspace, weighting)],
        has_fields=has_fields or depends_on_variables(weighting),
    )

    if few:
        reference = Choice(
            "quadrature", f"a rule can be refined in up to {FEW_VARIABLES} variables"
        )
    else:
        reference = Choice("sparse grid", f"there are over {FEW_VARIABLES} variables")

    is_default = settings.operator == Settings.operator
    algebra = Choice(settings.operator, "T₁ need not be formed" if is_default else _ASKED)
    preconditioner = Choice("none", "the modes decouple")
    if method.is_coupled:
        preconditioner = _preconditioner(separator, settings, basis)
    may_eliminate = settings.preconditioner == "auto" and _users_pc() is None
    return Route(
        expectations, weighted_expectations, reference, algebra, preconditioner, may_eliminate
    )


def steps_taken(route: Route, settings: Settings, method: type[Method]) -> dict[str, Choice]:
    """The choices of a route that this method uses."""
    steps: dict[str, Choice] = {}
    if method.is_coupled:
        expectations = route.weighted_expectations if method.needs_weighting else route.expectations
        steps |= {"expectations": expectations, "operator": route.algebra}
        steps["preconditioner"] = route.preconditioner
    if not method.is_coupled or settings.errors == "all":
        steps["solves at points"] = route.reference
    return steps


def _for_separated(
    system: ParameterizedSystem, settings: Settings, factors: Sequence[Formula], has_fields: bool
) -> Choice:
    """How to take the moments of a system whose terms have these factors."""
    count = len(system.variables)
    series = ", so each field is expanded in a chaos series" if has_fields else ""
    if settings.expectations == "analytic":
        return Choice("products", f"the settings ask for closed forms{series}")
    if count > FEW_VARIABLES:
        return Choice("products", f"there are too many variables for a tensor rule{series}")
    if has_fields:
        return Choice("quadrature", "a field of few variables is interpolated at a few places")
    if count == 1:
        return Choice("quadrature", "there is a single variable")
    probe = Probe(system.variables)
    if all(rest == ONE for f in factors for *_, rest in univariate_products(f, probe)):
        return Choice("products", "each factor is a sum of products of functions of one variable")
    return Choice("quadrature", "a factor is no sum of products of functions of one variable")


def _users_pc() -> str | None:
    """The option that puts another PC in the place of the project's own, if there is one."""
    options = PETSc.Options()
    if (kind := options.getString("pc_type", "python")) != "python":
        return f"-pc_type {kind}"
    return f"-pc_python_type {options['pc_python_type']}" if "pc_python_type" in options else None


def _preconditioner(separator: Separator, settings: Settings, basis: Basis) -> Choice:
    name, single = settings.preconditioner, len(basis.variables) == 1
    if name != "auto" and PRECONDITIONERS[name].needs_one_variable and not single:
        cause = f"'{name}' needs a single variable. Use 'auto', 'kronecker' or 'mean'"
        raise InputError(cause, "solve.preconditioner")
    if users := _users_pc():
        return Choice(users, "PETSc's options ask for it")
    if name in ("auto", "kronecker") and len(basis) > MOST_DENSE_MODES:
        reason = f"'kronecker' needs a dense matrix, too large above {MOST_DENSE_MODES} modes"
        if name != "auto":
            warnings.warn(f"the preconditioner is 'mean', since {reason}", stacklevel=2)
        return Choice("mean", reason)
    if name != "auto":
        return Choice(name, _ASKED)
    if not single:
        return Choice("kronecker", "there are several variables")
    capacity = separator.workspace.spatial(separator.at_centre().matrices().stack).capacity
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


def _has_rough_data(system: ParameterizedSystem) -> bool:
    """Whether b(ξ) is rough in a way that a rule resolves and a chaos series does not."""
    terms = (*system.load, *system.prescribed)
    fields = [term.field for term in terms if isinstance(term, FieldTerm)]
    formulas = [field.formula for field in fields if isinstance(field, FormulaField)]
    return bool(switches([*formulas, *(term.factor for term in system.prescribed)]))
