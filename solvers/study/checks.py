"""Finds what is wrong with a system before anything is solved."""

from collections.abc import Sequence

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import NotIntegrableError
from slspg.solvers.chaos.rules.tensor import axis_window, tempering
from slspg.solvers.equations.weighting import scale_formula
from slspg.solvers.errors import InputError
from slspg.solvers.methods import METHODS
from slspg.solvers.model import positivity
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.coefficients import representatives
from slspg.solvers.model.separation.separated import Separated
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import Settings
from slspg.solvers.spatial.regularity import singular


def _require_integrable(
    basis: Basis, formulas: Sequence[Formula], power: int, key: str | None, *, is_load: bool = False
) -> None:
    """Each formula is finite, and E[|f|^power·ψψ] exists, along each variable.

    Each power of a load takes the place of one ψ.
    """
    variables = basis.variables

    def integrands(points: Array) -> Array:
        scale = tempering(variables, basis.degrees, points) if is_load else 1.0
        return np.asarray(np.abs(scale * evaluate(formulas, points)) ** power)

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
            advice = ""
            if variables.laws[m].tail_index <= 2 * basis.degrees[m] + 2 * power:
                advice = ". The law has too few moments for it at this degree: lower the degree"
            raise InputError(f"{error.cause} ({law}){advice}", key) from None


def require_outputs(
    system: ParameterizedSystem, settings: Settings, methods: Sequence[str]
) -> None:
    for name in (name for name in methods if METHODS[name].needs_outputs):
        if not system.outputs:
            raise InputError(f"the method '{name}' needs outputs, so add this table", "qoi")
        if settings.minimiser != "nearest" and system.functionals:
            cause = "a nonlinear output needs the whole solution, which only 'nearest' gives"
            raise InputError(cause, "solve.minimiser")


def require_moments(model: Model, settings: Settings, basis: Basis, moment: int) -> None:
    """The laws have the basis's polynomials, and a steady A and b have this moment against them."""
    for law, degree in zip(basis.variables.laws, basis.degrees, strict=True):
        law.recurrence(max(int(degree), 1))
    if (system := model.system).time:
        return
    for terms, is_load in ((system.matrix, False), ([*system.load, *system.prescribed], True)):
        for term in terms:
            formulas = representatives([term], system)
            _require_integrable(basis, formulas, moment, term.key, is_load=is_load)
    _require_integrable(
        basis, representatives([*system.outputs, *system.offsets], system), 2, "qoi"
    )
    if settings.weighting is not None:
        scale = scale_formula(model, settings.weighting)
        _require_integrable(basis, [scale], 2, "weighting.scale")


def stated_conditions(model: Model, basis: Basis) -> list[Formula]:
    """Return the coefficients' positivity conditions, and refuse one that is likely to fail."""
    coordinates, count = model.system.coordinates, len(model.variables)
    at_any_time = Basis(coordinates, np.pad(basis.indices, ((0, 0), (0, len(coordinates) - count))))
    keys = model.system.positive
    found = [c for key in keys for c in positivity.require_positive(model, at_any_time, key)]
    return [condition for condition in found if count not in condition.variables]


def implied_conditions(model: Model, basis: Basis, *, needs_solves: bool) -> list[Formula]:
    """Return those that keep samples out of far tails where the problem makes no sense."""
    count = len(model.variables)
    found = [c for c in positivity.defined_conditions(model) if count not in c.variables]
    if not model.system.is_linear_and_steady:
        return found + positivity.sign_conditions(basis)
    if needs_solves and not model.conditions:
        return found + positivity.regular_conditions(model, basis)
    return found


def require_regular(separated: Separated) -> None:
    """Assemble at the centre, and refuse an A that takes constants to zero (pure Neumann)."""
    separated.loads()
    separated.outputs()
    matrices, point = separated.matrices(), separated.model.centre
    pattern = matrices.stack.pattern
    values = matrices.stack.values @ evaluate(matrices.factors, point)[0]
    sums, sizes = (np.bincount(pattern.rows, v, pattern.n_rows) for v in (values, np.abs(values)))
    if parallel.everywhere(pattern.comm, (np.abs(sums) <= 1e-12 * sizes).all()):
        raise singular(separated.system.advice_if_singular)
