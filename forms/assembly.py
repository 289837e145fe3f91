"""Assembly of many forms into one reused tensor, of which only the entries come out."""

from collections.abc import Collection, Hashable
from functools import cached_property
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from scipy import sparse
from tsfc.ufl_utils import extract_firedrake_constants

from slspg.forms.numbering import Numbering, owned_values
from slspg.solvers.chaos.common import Array
from slspg.solvers.system import PointEntries


class Kernel:
    """A form that is compiled once. Its entries are this rank's rows, prescribed ones included."""

    def __init__(self, form: Any, assembly: "Assembly") -> None:
        self.form, self._assembly = form, assembly

    def entries(self) -> Array:
        """The values of a vector, or those of a matrix on the pattern that all forms share."""
        if len(self.form.arguments()) == 1:
            return owned_values(self._assembler.assemble())
        matrix = self._assembler.assemble(tensor=self._assembly.tensor)
        return np.asarray(matrix.petscmat.getValuesCSR()[2])

    @cached_property
    def _assembler(self) -> Any:
        return get_assembler(self.form, mat_type="aij")

    def by_point(self, coefficient: Any) -> PointEntries:
        """The matrix's entries for each node of a quadrature function that is a factor of it."""
        numbering, space = self._assembly.numbering, coefficient.function_space()
        assembler, broken = self._broken
        # With no node shared between cells, one assembly serves a quadrature point in every cell.
        points = space.cell_node_list[: space.mesh().cell_set.size]
        cell_dofs = broken.cell_dofs() - broken.first
        cell_of, number_of = np.empty((2, broken.size), dtype=np.int32)
        cell_of[cell_dofs] = np.arange(len(points))[:, None]
        number_of[cell_dofs] = numbering.numbers(numbering.cell_dofs())
        tensor, values = assembler.allocate(), []
        for nodes in points.T:
            coefficient.dat.data_wo[:] = 0.0
            coefficient.dat.data_wo[nodes] = 1.0
            starts, columns, entries = assembler.assemble(tensor=tensor).petscmat.getValuesCSR()
            values.append(entries)
        tensor.petscmat.destroy()
        rows = np.repeat(np.arange(broken.size), np.diff(starts))
        kept = number_of[rows] < numbering.n_x
        rows, columns = rows[kept], columns[kept] - broken.first
        return PointEntries(
            points[cell_of[rows]].T.ravel(),
            np.tile(number_of[rows], len(values)),
            np.tile(number_of[columns], len(values)),
            np.concatenate([entries[kept] for entries in values]),
        )

    def compile_by_point(self) -> None:
        self._broken[0].assemble().petscmat.destroy()

    @cached_property
    def _broken(self) -> tuple[Any, Numbering]:
        space = self._assembly.numbering.function_space
        element = finat.ufl.BrokenElement(space.ufl_element())
        broken = fd.FunctionSpace(space.mesh(), element)
        arguments = {a: fd.Argument(broken, a.number()) for a in self.form.arguments()}
        form = ufl.replace(self.form, arguments)
        assembler = get_assembler(form, mat_type="aij", allocation_integral_types=("cell",))
        return assembler, Numbering(broken, np.empty(0, dtype=int))


class Assembly:
    """The kernels of one space. Its matrices have room for integrals of the given types."""

    def __init__(self, numbering: Numbering, integral_types: Collection[str]) -> None:
        self.numbering = numbering
        self.kernels: dict[Hashable, Kernel] = {}
        self._types = tuple(sorted({"cell", *integral_types}))

    def kernel(self, form: Any) -> Kernel:
        key = form.signature(), form.coefficients(), tuple(extract_firedrake_constants(form))
        return self.kernels.setdefault(key, Kernel(form, self))

    @cached_property
    def tensor(self) -> Any:
        space = self.numbering.function_space
        mass = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
        tensor = get_assembler(mass, mat_type="aij", allocation_integral_types=self._types).allocate()
        tensor.M.assemble()
        return tensor

    def matrix(self, entries: Array) -> sparse.csr_array:
        """A kernel's entries, as a term of A. Every such matrix has the same sorted pattern."""
        pattern = self._pattern
        parts = entries[pattern.data], pattern.indices.copy(), pattern.indptr.copy()
        return sparse.csr_array(parts, shape=pattern.shape)

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        """The layout of a term of A, holding each value's position among a kernel's entries."""
        numbering = self.numbering
        starts, columns, _ = self.tensor.petscmat.getValuesCSR()
        positions = np.arange(len(columns), dtype=columns.dtype)
        parts = positions, numbering.numbers(columns).astype(columns.dtype), starts
        shape = numbering.size, numbering.n_x + numbering.n_prescribed
        pattern = sparse.csr_array(parts, shape=shape)[numbering.free.astype(columns.dtype)]
        pattern.sort_indices()
        return pattern
