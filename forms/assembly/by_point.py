"""What each quadrature point adds to a matrix."""

from functools import cached_property
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from scipy import spatial

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.numbering import Numbering
from slspg.forms.assembly.places import SpatialPoints
from slspg.forms.mesh.geometry import reference_nodes
from slspg.solvers.arrays import Array
from slspg.solvers.system import PointEntries


class ByPoint:
    """A bilinear form with the factor `holder`, a function that lives at the `places`.

    It is assembled on the broken space. There cells share no node, so one assembly gives the
    entries of one quadrature point in every cell.
    """

    def __init__(self, form: Any, holder: Any, places: SpatialPoints, numbering: Numbering) -> None:
        self._form, self._holder, self._places, self._numbering = form, holder, places, numbering

    def warm_up(self) -> None:
        self._assembler.assemble().petscmat.destroy()

    def entries(self, weights: Array) -> PointEntries:
        """The entries, each times the weight of its place."""
        numbering, space, (broken, order) = self._numbering, self._places.space, self._broken
        points = space.cell_node_list[: space.mesh().cell_set.size]
        cell_dofs = broken.cell_dofs()[:, order] - broken.first
        cell_of, number_of = np.empty((2, broken.size), dtype=np.int32)
        cell_of[cell_dofs] = np.arange(len(points))[:, None]
        number_of[cell_dofs] = numbering.numbers(numbering.cell_dofs())
        place_of = np.full(space.node_set.size, -1, dtype=np.int32)
        place_of[self._places.chosen] = np.arange(self._places.count)
        tensor, values = self._assembler.allocate(), []
        for nodes in points.T:
            self._holder.dat.data_wo[:] = 0.0
            self._holder.dat.data_wo[nodes] = 1.0
            starts, columns, found = self._assembler.assemble(tensor).petscmat.getValuesCSR()
            values.append(found)
        tensor.petscmat.destroy()
        rows = np.repeat(np.arange(broken.size), np.diff(starts))
        kept = ((number_of < numbering.n_x) & (place_of[points[cell_of, 0]] >= 0))[rows]
        rows, columns = rows[kept], columns[kept] - broken.first
        places = place_of[points].T[:, cell_of[rows]].ravel()
        return PointEntries(
            places,
            np.tile(number_of[rows], len(values)),
            np.tile(number_of[columns], len(values)),
            np.concatenate([found[kept] for found in values]) * weights[places],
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
