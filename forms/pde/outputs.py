"""The outputs that a parameter file can ask for."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.numbering import Numbering
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.firedrake_internals import locate
from slspg.forms.mesh.geometry import basis_values
from slspg.forms.pde.load_output import with_load_output
from slspg.forms.problem import Qoi
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.errors import InputError
from slspg.solvers.from_matrices import columns_of
from slspg.solvers.linalg.scattered import random_columns
from slspg.solvers.runtime.exchange import fetch
from slspg.solvers.system import ParameterizedSystem, Term

# How far outside a cell, in reference coordinates, a point still counts as inside.
_ROUND_OFF = 1e-8


def with_outputs(
    build: Callable[..., ParameterizedSystem],
    qoi: Qoi | None,
    discretisation: Discretisation,
    dx: Any,
    expression: Callable[[Formula, str], Any],
) -> ParameterizedSystem:
    """The system with its F(ξ). `build` takes the outputs as `discretisation.system` does.

    `expression` turns one of the problem's formulas, with its key, into UFL.
    """
    if qoi is None:
        return build()
    numbering = discretisation.numbering
    u, v = fd.TrialFunction(numbering.function_space), fd.TestFunction(numbering.function_space)
    if qoi.scale.is_spatial:
        raise InputError("may depend on the variables, but not on x or a field", "qoi.scale")
    if qoi.kind == "load-mass":
        kernel = discretisation.assembly.kernel(u * v * dx)
        return with_load_output(
            build(), qoi.scale, lambda: discretisation.assembly.matrix(kernel.entries())
        )
    if qoi.kind == "integral":
        weight = expression(qoi.scale, "qoi.scale") * expression(qoi.weight, "qoi.weight")
        return build(functionals=[LinearForm([(weight * v * dx, "qoi.weight")])])
    if qoi.kind == "random":
        numbering.ordering()  # It compiles a kernel, which a run's time must leave out.
        assemble = partial(_random, qoi.count, qoi.seed, numbering)
        return build(outputs=[Term(qoi.scale, assemble, "qoi.scale")])
    rows = _points(qoi.at, numbering) if qoi.kind == "points" else _given(qoi.matrix, numbering)
    return build(outputs=[Term(qoi.scale, rows.copy, "qoi.scale")])


def _random(count: int, seed: int, numbering: Numbering) -> Array:
    comm, (order, _) = numbering.comm, numbering.ordering()
    columns = fetch(comm, random_columns(comm, seed, count, numbering.n_x).T, order)
    return np.pad(columns.T, ((0, 0), (0, numbering.n_prescribed)))


def _given(matrix: Any, numbering: Numbering) -> sparse.csr_array:
    own = sparse.csr_array(columns_of(matrix, numbering.ordering()[0], numbering.n_x, "qoi.file"))
    own.resize(own.shape[0], own.shape[1] + numbering.n_prescribed)
    return own


def _points(at: Sequence[Sequence[float]], numbering: Numbering) -> sparse.csr_array:
    space = numbering.function_space
    mesh, dimension = space.mesh(), space.mesh().geometric_dimension
    if not len(at) or any(len(point) != dimension for point in at):
        raise InputError(f"expected points with {dimension} coordinates each", "qoi.at")
    cells, reference = locate(mesh, np.array(at, float), _ROUND_OFF)
    dofs = space.dof_dset.lgmap.indices[space.cell_node_list]
    inside = np.flatnonzero(cells >= 0).tolist()
    found = {k: (dofs[cells[k]], basis_values(space, reference[k])) for k in inside}
    # Several ranks may find a point. All use the last one's cell, and keep their own nodes of it.
    found = {k: row for share in numbering.comm.allgather(found) for k, row in share.items()}
    for k, point in enumerate(at):
        if k not in found:
            raise InputError(f"the point {list(point)} lies outside the mesh", "qoi.at")
    columns, weights = (np.array([found[k][i] for k in range(len(at))]) for i in (0, 1))
    columns -= numbering.first
    own = (columns >= 0) & (columns < numbering.size)
    entries = weights[own], (np.nonzero(own)[0], columns[own])
    return numbering.output_columns(sparse.coo_array(entries, shape=(len(at), numbering.size)))
