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

# The relative error of an expansion is as small as the default tolerance of the coupled solve.
_EXPANSION_RTOL = 1e-11
# Each mode becomes a term of a formula, and then a product of tables, so their number is bounded.
_MOST_MODES = 3000
# A trial with a tenth of the most modes shows cheaply whether an expansion converges fast.
_MODES_OF_SHORT_EXPANSION = 300
# Formulas are cheap, and this many samples find a corner of four bounded variables that has a
# probability of 1e-5.
_CHECK_SAMPLES = 2048
# The total degree for a non-smooth function, by its number of variables. It falls with that number,
# so that the basis has at most 1330 modes.
_ROUGH_DEGREES = {1: 60, 2: 40, 3: 18}


def _refined_grid(variables: Variables, formula: Formula, most_modes: int) -> SparseGrid:
    active = formula.variables
    checks = wide_rule(variables, active, _CHECK_SAMPLES)
    grid = SparseGrid(variables, active, lambda points: formula(points)[:, None], checks=checks)
    grid.refine(_EXPANSION_RTOL, most_modes)
    return grid


def _by_sparse_grid(variables: Variables, formula: Formula) -> tuple[Basis, Array, float]:
    """Interpolate on a sparse grid, which tends to the projection for a smooth function."""
    grid = _refined_grid(variables, formula, _MOST_MODES)
    basis, coefficients = grid.expansion()
    return basis, coefficients[0], grid.error


def _by_tensor_rule(variables: Variables, formula: Formula) -> tuple[Basis, Array, float]:
    """Project a non-smooth function. The error is the fraction of its mean square left out."""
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
    """Return the modes that matter, their coefficients, and the estimated relative error."""
    rough = switches([formula]) and len(formula.variables) <= FEW_VARIABLES
    basis, coefficients, error = _by_sparse_grid(variables, formula)
    if rough and not error <= 1e-7:
        basis, coefficients, error = _by_tensor_rule(variables, formula)
    kept = np.abs(coefficients) > 1e-14 * np.abs(coefficients).max()
    return Basis(variables, basis.indices[kept]), coefficients[kept], error


def has_short_expansion(variables: Variables, formula: Formula) -> bool:
    """Return whether a few hundred modes give the formula to all the digits that matter.

    An analytic function of few variables need only reach a loose accuracy, since a longer expansion
    then gives the rest at little cost.
    """
    grid = _refined_grid(
        variables, formula, _MODES_OF_SHORT_EXPANSION + 10 * len(formula.variables)
    )
    is_mild = len(formula.variables) <= FEW_VARIABLES and is_analytic(formula)
    return grid.error <= (LOOSEST_ACCURACY if is_mild else 100 * _EXPANSION_RTOL)


def chaos_formula(variables: Variables, formula: Formula) -> Formula:
    """Return a polynomial that is close to the formula in the mean square."""
    if not formula.variables:
        return formula
    basis, coefficients, error = _expand(variables, formula)
    names = ", ".join(variables.names[m] for m in sorted(formula.variables)[:5])
    require_accuracy(error, f"the chaos expansion of a function of {names}")
    terms = zip(coefficients.tolist(), basis.formulas() if len(basis) else [], strict=True)
    return apply("add", *(size * psi for size, psi in terms))


def _modes_of(variables: Variables, formula: Formula) -> Array:
    """Return the formula's significant modes, or the first few if it is left to sampling."""
    if (len(variables) > FEW_VARIABLES or variables.has_jumps) and not is_analytic(formula):
        grid = _refined_grid(variables, formula, _MODES_OF_SHORT_EXPANSION)
        if grid.error > LOOSEST_ACCURACY:
            return grid.expansion()[0].indices
    return _expand(variables, formula)[0].indices


def chaos_support(variables: Variables, factors: Sequence[Formula]) -> Array:
    """Return the downward closure of the multi-indices that matter in the factors' expansions."""
    found, probe = [np.zeros((1, len(variables)), dtype=int)], Probe(variables)
    for factor in factors:
        for _, parts, rest in univariate_products(factor, probe):
            degrees = [polynomial_degree(parts.get(m, ONE)) for m in range(len(variables))]
            if rest == ONE and None not in degrees:
                found.append(np.array([degrees]))
            else:
                found.append(_modes_of(variables, apply("mul", rest, *parts.values())))
    return downward_closure(graded(np.concatenate(found)))
