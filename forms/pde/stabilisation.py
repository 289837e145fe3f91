"""The parameter δ of streamline diffusion and SUPG, constant on each cell."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import firedrake as fd
import numpy as np

from slspg.forms.assembly.spatial_points import SpatialPoints
from slspg.solvers.chaos.formulas.formula import ZERO, Formula, apply, number, spatial
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError


def delta(mesh: Any, diffusivity: Formula, wind: Sequence[Formula], solution: Formula) -> Formula:
    """Return δ = h/(2|w|)·(1 − 1/Pe) where the cell's Péclet number Pe = |w|h/(2κ) > 1, else 0.

    κ and w are taken at the cell's centre, and h is the longest chord of the cell along w. It is
    computed as 1/(2·rate) − κ/|w|², with rate = |w|/h. Only the `solution` varies within a cell.
    """
    centres = SpatialPoints(fd.FunctionSpace(mesh, "DG", 0))

    @cache
    def at_centre(leaf: Formula) -> Formula:
        if leaf.op != "spatial" or leaf == solution:
            return leaf
        function = fd.Function(centres.space)
        function.dat.data_wo[:] = centres.values(leaf)
        return spatial(function)

    kappa, *w = (formula.replace_leaves(at_centre) for formula in (diffusivity, *wind))
    inverse = fd.JacobianInverse(mesh)
    # J⁻¹w, the wind on the reference cell.
    pulled_back = [
        apply("add", *(at_centre(spatial(inverse[i, j])) * part for j, part in enumerate(w)))
        for i in range(len(w))
    ]
    # The rate |w|/h is one over the time that the wind takes to cross the reference cell.
    rates = [apply("abs", part) for part in pulled_back]
    if mesh.ufl_cell().is_simplex:
        rate = apply("add", *rates, apply("abs", apply("add", *pulled_back))) / 2
    else:
        rate = reduce(lambda first, second: apply("max", first, second), rates)
    speed_squared = apply("add", *(part * part for part in w))
    if speed_squared == ZERO:
        return ZERO
    peclet_exceeds_one = apply("gt", speed_squared, 2 * kappa * rate)
    return apply("where", peclet_exceeds_one, 0.5 / rate - kappa / speed_squared, 0)


def at_mean(formula: Formula, variables: Variables, count: int) -> Formula:
    """Return the formula with the first `count` variables at their means.

    A further one is the time.
    """
    if not formula.variables:
        return formula
    values = variables.physical(variables.centre)
    for m in sorted(formula.variables):
        values[m] = variables.marginals[m].mean
        if not np.isfinite(values[m]):
            cause = f"'frozen' needs the mean of {variables.names[m]}, which has none"
            raise InputError(cause, "pde.delta")
    point = variables.standard(values[None])
    return formula.replace_leaves(
        lambda leaf: number(leaf(point)[0]) if min(leaf.variables, default=count) < count else leaf
    )
