"""Chaos expansions of scalar functions that are known only by their values.

f(ξ) ≈ Σ_i c_i·ψ_i(ξ), with c_i = E[f·ψ_i]: the projection of Lee, Carlberg and Elman, section 2.3,
for a scalar.
"""

from collections.abc import Sequence

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, apply
from slspg.solvers.chaos.formulas.probe import Probe, wide_rule
from slspg.solvers.chaos.formulas.separation import univariate_products
from slspg.solvers.chaos.formulas.structure import is_analytic, polynomial_degree, switches
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis, downward_closure, graded, index_set
from slspg.solvers.chaos.polynomials.moments import RuleMoments
from slspg.solvers.chaos.rules.leja import SparseGrid
from slspg.solvers.chaos.rules.tensor import FEW_VARIABLES, tensor_rule
from slspg.solvers.errors import LOOSEST_ACCURACY, require_accuracy

_TOLERANCE = 1e-11
_MOST_MODES = 3000
_SHORT = 300
# Formulas are cheap, and so many points find a corner of four bounded variables that holds 1e-5.
_CHECK_POINTS = 2048
_ROUGH_DEGREES = {1: 60, 2: 40, 3: 18}


def _refined_grid(variables: Variables, formula: Formula, most_modes: int) -> SparseGrid:
    active = formula.variables
    checks = wide_rule(variables, active, _CHECK_POINTS)
    grid = SparseGrid(variables, active, lambda points: formula(points)[:, None], checks=checks)
    grid.refine(_TOLERANCE, most_modes)
    return grid


def _by_sparse_grid(variables: Variables, formula: Formula) -> tuple[Basis, Array, float]:
    """The interpolant, whose coefficients tend to the projection's for a smooth function."""
    grid = _refined_grid(variables, formula, _MOST_MODES)
    basis, coefficients = grid.expansion()
    return basis, coefficients[0], grid.error


def _by_tensor_rule(variables: Variables, formula: Formula) -> tuple[Basis, Array, float]:
    """The projection itself, for a rough function. Its error is the mean square left out."""
    weights = [1.0 if m in formula.variables else 1e3 for m in range(len(variables))]
    basis = index_set(variables, _ROUGH_DEGREES[len(formula.variables)], weights=weights)
    rule = tensor_rule(
        variables,
        degrees=basis.degrees // 2,
        integrands=lambda points: formula(points)[:, None],
        formulas=[formula],
        active=formula.variables,
    )
    coefficients = sum(RuleMoments(part).project([formula], basis)[0] for part in rule.parts(2000))
    mean_square = rule.weights @ formula(rule.points) ** 2
    left_out = abs(1 - np.square(coefficients).sum() / mean_square)
    return basis, np.asarray(coefficients), left_out


def _expand(variables: Variables, formula: Formula) -> tuple[Basis, Array, float]:
    """The modes that matter, their coefficients, and the estimated relative error."""
    rough = switches([formula]) and len(formula.variables) <= FEW_VARIABLES
    basis, coefficients, error = _by_sparse_grid(variables, formula)
    if rough and not error <= 1e-7:
        basis, coefficients, error = _by_tensor_rule(variables, formula)
    kept = np.abs(coefficients) > 1e-14 * np.abs(coefficients).max()
    return Basis(variables, basis.indices[kept]), coefficients[kept], error


def has_short_expansion(variables: Variables, formula: Formula) -> bool:
    """Whether a few hundred modes give the formula to all the digits that matter.

    An analytic function of few variables need only be well on its way, since a longer expansion
    then gives the rest at little cost.
    """
    grid = _refined_grid(variables, formula, _SHORT + 10 * len(formula.variables))
    is_mild = len(formula.variables) <= FEW_VARIABLES and is_analytic(formula)
    return grid.error <= (LOOSEST_ACCURACY if is_mild else 100 * _TOLERANCE)


def chaos_formula(variables: Variables, formula: Formula) -> Formula:
    """A polynomial that is close to the formula in the mean square."""
    if not formula.variables:
        return formula
    basis, coefficients, error = _expand(variables, formula)
    names = ", ".join(variables.names[m] for m in sorted(formula.variables)[:5])
    require_accuracy(error, f"the chaos expansion of a function of {names}")
    terms = zip(coefficients.tolist(), basis.formulas() if len(basis) else [], strict=True)
    return apply("add", *(size * psi for size, psi in terms))


def _modes_of(variables: Variables, formula: Formula) -> Array:
    """Those that matter. Of a rough function that is left to samples, the first few will do."""
    if (len(variables) > FEW_VARIABLES or variables.has_jumps) and not is_analytic(formula):
        grid = _refined_grid(variables, formula, _SHORT)
        if grid.error > LOOSEST_ACCURACY:
            return grid.expansion()[0].indices
    return _expand(variables, formula)[0].indices


def chaos_support(variables: Variables, factors: Sequence[Formula]) -> Array:
    """The modes that the factors have, as far as they matter, with all the modes below them."""
    found, probe = [np.zeros((1, len(variables)), dtype=int)], Probe(variables)
    for factor in factors:
        for _, parts, rest in univariate_products(factor, probe):
            degrees = [polynomial_degree(parts.get(m, ONE)) for m in range(len(variables))]
            if rest == ONE and None not in degrees:
                found.append(np.array([degrees]))
            else:
                found.append(_modes_of(variables, apply("mul", rest, *parts.values())))
    return downward_closure(graded(np.concatenate(found)))
