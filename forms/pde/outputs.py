"""The outputs that a parameter file can ask for."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.outputs import (
    OutputRows,
    extreme_output,
    fixed_rows,
    form_output,
    linear_output,
    nonlinear_output,
    value_of,
)
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.assembly.state import KeyedForms
from slspg.forms.mesh.sides import Selection
from slspg.forms.pde.expressions import Expressions
from slspg.forms.pde.flux import Fluxes
from slspg.forms.pde.load_output import load_output
from slspg.forms.problem import Qoi
from slspg.forms.spaces.numbering import Numbering
from slspg.forms.spaces.points import point_rows
from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.scattered import random_columns
from slspg.solvers.model.from_matrices import columns_of
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime.exchange import fetch


@dataclass(frozen=True, eq=False)
class FileOutputs:
    """Makes the rows of an entry of `[[qoi]]`, when called with it and the sides it names."""

    system: ParameterizedSystem
    discretisation: Discretisation
    expression: Expressions
    fluxes: Fluxes | None
    diffusivity: Any
    dx: Any
    ds: Any

    def __call__(self, qoi: Qoi, sides: Selection | None) -> OutputRows:
        discretisation, numbering = self.discretisation, self.discretisation.numbering
        space, scale_key = numbering.function_space, f"{qoi.key}.scale"
        if qoi.scale.is_spatial:
            raise InputError("may depend on the variables, but not on x or a field", scale_key)
        if qoi.kind == "load-mass":
            if discretisation.parts.nonlinear:
                raise InputError("'load-mass' needs a linear problem", f"{qoi.key}.kind")
            assembly = discretisation.assembly
            kernel = assembly.kernel(fd.TrialFunction(space) * fd.TestFunction(space) * self.dx)
            return load_output(self.system, qoi.scale, lambda: assembly.matrix(kernel.entries()))
        if qoi.kind == "random":
            numbering.ordering()  # It compiles a kernel, which a run's time must leave out.
            rows = cache(partial(_random, qoi.count, qoi.seed, numbering))
            return fixed_rows(qoi.count, qoi.scale, rows, scale_key)
        if qoi.kind in ("points", "matrix"):
            if qoi.kind == "points":
                matrix = numbering.output_columns(point_rows(numbering, qoi.at, f"{qoi.key}.at"))
            else:
                matrix = _given(qoi.matrix, numbering, f"{qoi.key}.file")
            return fixed_rows(matrix.shape[0], qoi.scale, matrix.copy, scale_key)
        if qoi.kind in ("max", "min"):
            return extreme_output(discretisation, 1 if qoi.kind == "max" else -1, qoi.scale)
        return self._of_forms(qoi, sides, discretisation.parts.state.u)

    def _of_forms(self, qoi: Qoi, sides: Selection | None, u: Any) -> OutputRows:
        discretisation, key = self.discretisation, f"{qoi.key}.weight"
        scale = self.expression(qoi.scale, f"{qoi.key}.scale")
        if qoi.kind == "flux":
            assert sides is not None and self.fluxes is not None
            key = f"{qoi.key}.ids"

            def scaled(forms: list[Any]) -> KeyedForms:
                integrals = [integral for form in forms for integral in form.integrals()]
                whole = ufl.Form(
                    [i.reconstruct(integrand=scale * i.integrand()) for i in integrals]
                )
                return [(whole, key)] if integrals else []

            of_u, of_rate = map(scaled, self.fluxes.forms(sides, key))
            rates = linear_output(discretisation, LinearForm(of_rate)).terms if of_rate else ()
            return replace(form_output(discretisation, of_u, u), rates=rates)

        if sides and (sides.points or sides.is_inside):
            raise InputError("must name sides on the boundary of the mesh", f"{qoi.key}.ids")
        measure = self.ds(tuple(sides.marks.values())) if sides else self.dx
        weight = self.expression(qoi.weight, key)
        if qoi.kind == "norm":
            square = value_of(discretisation, weight * u * u * measure, u)

            def norm(point: Array, free: Array, prescribed: Array) -> float:
                return float(qoi.scale(point[None])[0] * np.sqrt(square(point, free, prescribed)))

            return nonlinear_output(discretisation, norm)
        if qoi.kind == "energy":
            integrand = ufl.dot(self.diffusivity * ufl.grad(u), ufl.grad(u))
        else:
            integrand = self.expression(qoi.integrand, f"{qoi.key}.integrand")
        return form_output(discretisation, [(scale * weight * integrand * measure, key)], u)


def _random(count: int, seed: int, numbering: Numbering) -> Array:
    comm, (order, _) = numbering.comm, numbering.ordering()
    columns = fetch(comm, random_columns(comm, seed, count, numbering.n_x).T, order)
    return np.pad(columns.T, ((0, 0), (0, numbering.n_prescribed)))


def _given(matrix: Any, numbering: Numbering, key: str) -> sparse.csr_array:
    own = sparse.csr_array(columns_of(matrix, numbering.ordering()[0], numbering.n_x, key))
    own.resize(own.shape[0], own.shape[1] + numbering.n_prescribed)
    return own
