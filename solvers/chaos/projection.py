"""Chaos expansions of scalar functions that are known only by their values."""

import numpy as np

from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.common import Array, require_accuracy
from slspg.solvers.chaos.formula import Formula, apply
from slspg.solvers.chaos.laws import Variables
from slspg.solvers.chaos.leja import SparseGrid

_TOLERANCE = 1e-11
_MOST_MODES = 3000


def series_formula(basis: Basis, coefficients: Array) -> Formula:
    """Σ coefficients[i]·ψ_i, less the terms that are round-off."""
    floor = 1e-14 * np.abs(coefficients).max()
    terms = zip(coefficients.tolist(), basis.formulas(), strict=True)
    return apply("add", *(size * psi for size, psi in terms if abs(size) > floor))


def chaos_formula(variables: Variables, formula: Formula) -> Formula:
    """A polynomial that is close to the formula in the mean square."""
    if not formula.variables:
        return formula
    grid = SparseGrid(variables, formula.variables, lambda points: formula(points)[:, None])
    grid.refine(_TOLERANCE, _MOST_MODES)
    names = ", ".join(variables.names[m] for m in sorted(formula.variables)[:5])
    require_accuracy(grid.error, f"the expansion of a function of {names} (sparse grid)")
    basis, coefficients = grid.expansion()
    return series_formula(basis, coefficients[0])
