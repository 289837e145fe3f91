"""Assembly of many forms into one reused tensor, of which only the entries come out."""

from collections.abc import Collection, Hashable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from slspg.forms import firedrake_internals as internals
from slspg.forms.spaces.numbering import Numbering, owned_values
from slspg.solvers.arrays import Array


class Kernel:
    """A form that is compiled once. Its entries are this rank's rows, prescribed ones included.

    `compiler` has parameters for the form compiler.
    """

    def __init__(
        self, form: Any, assembly: "Assembly", compiler: Mapping[str, Any] | None = None
    ) -> None:
        self.form, self._assembly, self._compiler = form, assembly, compiler

    # The kernel compiler overflows harmlessly on the facets of hexahedra.
    @np.errstate(over="ignore")
    def entries(self) -> Array:
        """Assemble the values of a vector, or of a matrix on the pattern that all forms share."""
        if not self.form.arguments():
            # The ranks' entries add up to a number.
            return np.array(
                [self._assembler.assemble() * (self._assembly.numbering.comm.rank == 0)]
            )
        if len(self.form.arguments()) == 1:
            return owned_values(self._assembler.assemble())
        matrix = self._assembler.assemble(tensor=self._assembly.tensor)
        return np.asarray(matrix.petscmat.getValuesCSR()[2])

    @cached_property
    def _assembler(self) -> Any:
        return internals.assembler(self.form, compiler=self._compiler)


class Assembly:
    """The kernels of one space. Its matrices have room for integrals of the given types."""

    def __init__(self, numbering: Numbering, integral_types: Collection[str]) -> None:
        self.numbering = numbering
        self.kernels: dict[Hashable, Kernel] = {}
        self._types = tuple(sorted({"cell", *integral_types}))

    def kernel(self, form: Any) -> Kernel:
        """Return the form's kernel, which is shared by equal forms that hold the same data."""
        return self.kernels.setdefault(internals.identity_of(form), Kernel(form, self))

    @cached_property
    def tensor(self) -> Any:
        """The Firedrake matrix into which every bilinear form is assembled."""
        space = self.numbering.function_space
        mass = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
        return internals.zero_matrix(mass, self._types)

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Make a kernel's entries a term of A, of shape (this rank's free nodes, all nodes).

        Every such matrix has the same sorted pattern.
        """
        pattern = self._pattern
        parts = entries[pattern.data], pattern.indices.copy(), pattern.indptr.copy()
        matrix = sparse.csr_array(parts, shape=pattern.shape)
        numbering = self.numbering
        return numbering.folded(matrix)[numbering.free] if numbering.has_copies else matrix

    def zeros(self) -> sparse.csr_array:
        """Return a term of A with a zero in each entry of the pattern."""
        return self.matrix(np.zeros(int(self._pattern.data.max(initial=0)) + 1))

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        """The layout of a term of A, holding each value's position among a kernel's entries."""
        numbering = self.numbering
        starts, columns, _ = self.tensor.petscmat.getValuesCSR()
        positions = np.arange(len(columns), dtype=columns.dtype)
        renumbered = numbering.numbers(columns).astype(columns.dtype)
        shape = numbering.size, numbering.n_nodes
        all_rows = sparse.csr_array((positions, renumbered, starts), shape=shape)
        pattern = (
            all_rows if numbering.has_copies else all_rows[numbering.free.astype(columns.dtype)]
        )
        pattern.sort_indices()
        return pattern
