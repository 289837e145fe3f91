"""The contribution of each quadrature point to a matrix or a load."""

from functools import cached_property
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from scipy import spatial

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.spatial_points import SpatialPoints
from slspg.forms.mesh.geometry import reference_nodes
from slspg.forms.spaces.numbering import Numbering, owned_values
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import PointEntries


class ByPoint:
    """The matrices A_q in A = Σ_q c(x_q)·A_q, for a form with the scalar coefficient c.

    In the form, c is the function `coefficient`, whose nodes are the quadrature points x_q, the
    `points`. The form is assembled on the broken (discontinuous) space. There cells share no node,
    so one assembly gives A_q for one quadrature point in every cell. A linear form gives a column.
    """

    def __init__(
        self, form: Any, coefficient: Any, points: SpatialPoints, numbering: Numbering
    ) -> None:
        self._form, self._coefficient, self._points, self._numbering = (
            form,
            coefficient,
            points,
            numbering,
        )
        self._is_matrix = len(form.arguments()) == 2

    def warm_up(self) -> None:
        self._assembled(np.zeros((0, 1), dtype=int))

    def _assembled(self, cell_points: Array) -> tuple[Array, Array, list[Array]]:
        """Return the broken rows and columns, and the values for each column of `cell_points`."""
        broken, tensor, values = self._broken[0], self._assembler.allocate(), []
        rows = columns = np.arange(broken.size)
        for one_in_each_cell in cell_points.T:
            self._coefficient.dat.data_wo[:] = 0.0
            self._coefficient.dat.data_wo[one_in_each_cell] = 1.0
            self._assembler.assemble(tensor)
            values.append(
                tensor.petscmat.getValuesCSR()[2] if self._is_matrix else owned_values(tensor)
            )
        if self._is_matrix:
            starts, columns, _ = tensor.petscmat.getValuesCSR()
            rows, columns = np.repeat(rows, np.diff(starts)), columns - broken.first
            tensor.petscmat.destroy()
        return rows, columns, values

    def entries(self, weights: Array) -> PointEntries:
        """Return the entries of weights[q]·A_q in the free rows, for this rank's points q."""
        numbering, space = self._numbering, self._points.space
        broken, order = self._broken
        # Of shape (cells, quadrature points in a cell).
        cell_points = space.cell_node_list[: space.mesh().cell_set.size]

        # For each broken dof, its cell and the solvers' number of the dof that it is a copy of.
        cell_dofs = broken.cell_dofs()[:, order] - broken.first
        cell_of, number_of = np.empty((2, broken.size), dtype=np.int32)
        cell_of[cell_dofs] = np.arange(len(cell_points))[:, None]
        number_of[cell_dofs] = numbering.numbers(numbering.cell_dofs())
        # For each quadrature point, its index, or −1 outside the integral's subdomain.
        index_of = np.full(space.node_set.size, -1, dtype=np.int32)
        index_of[self._points.chosen] = np.arange(self._points.count)

        rows, columns, values = self._assembled(cell_points)
        is_free = number_of < numbering.n_x
        in_subdomain = index_of[cell_points[cell_of, 0]] >= 0
        kept = (is_free & in_subdomain)[rows]
        rows, columns = rows[kept], columns[kept]
        indices = index_of[cell_points].T[:, cell_of[rows]].ravel()
        return PointEntries(
            quadrature_points=indices,
            rows=np.tile(number_of[rows], len(values)),
            columns=np.tile(number_of[columns] * self._is_matrix, len(values)),
            values=np.concatenate([found[kept] for found in values]) * weights[indices],
        )

    @cached_property
    def _assembler(self) -> Any:
        space = self._broken[0].function_space
        arguments = {a: fd.Argument(space, a.number()) for a in self._form.arguments()}
        form = ufl.replace(self._form, arguments)
        return internals.assembler(form, integral_types=("cell",))

    @cached_property
    def _broken(self) -> tuple[Numbering, Array | slice]:
        """The broken space, and where a cell of it has each dof of the original cell."""
        space, nothing = self._numbering.function_space, np.empty(0, dtype=int)
        mesh, element = space.mesh(), space.ufl_element()
        if mesh.ufl_cell().cellname != "hexahedron":
            broken = fd.FunctionSpace(mesh, finat.ufl.BrokenElement(element))
            return Numbering(broken, nothing), slice(None)
        # On hexahedra Firedrake has only Q and DQ, and orders their nodes differently.
        if element.family() == "Q":
            variant = "gll" if element.variant() in (None, "spectral") else element.variant()
            element = element.reconstruct(family="DQ", variant=variant)
        broken = fd.FunctionSpace(mesh, element)
        nodes = spatial.KDTree(reference_nodes(broken)).query(reference_nodes(space))[1]
        order = space.block_size * nodes[:, None] + np.arange(space.block_size)
        return Numbering(broken, nothing), order.ravel()
