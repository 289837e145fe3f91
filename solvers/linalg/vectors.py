"""Blocks Y, of this rank's rows by modes, as PETSc vectors."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError

# Writes a linear image of its first block into its second.
BlockMap = Callable[[Array, Array], None]


class BlockVectors:
    """Converts blocks of one `shape` to PETSc vectors: node by node ("C") or mode by mode ("F").

    GMRES, unlike CG, takes other steps in other units. So PETSc may be given the equations
    (D·T₁·D)(D⁻¹Y) = D·T₂, where `units` is a column with the diagonal of D.

    An exception cannot pass cleanly through PETSc. It spoils the solve, and waits in `raised`.
    """

    def __init__(
        self, comm: MPI.Intracomm, shape: tuple[int, int], order: Literal["C", "F"]
    ) -> None:
        self._comm, self.shape, self._order = comm, shape, order
        self.units: Array | None = None
        self.raised: BaseException | None = None

    def times_units(self, block: Array) -> Array:
        return block if self.units is None else np.asarray(block * self.units)

    def over_units(self, block: Array) -> Array:
        return block if self.units is None else np.asarray(block / self.units)

    def vector(self, block: Array) -> PETSc.Vec:
        """Return the block as a PETSc vector, which may share its memory."""
        flat = np.ravel(block, self._order)
        return PETSc.Vec().createWithArray(flat, size=(flat.size, None), comm=self._comm)

    def unknown(self, x: PETSc.Vec) -> Array:
        """Return a copy of Y, from PETSc's solution D⁻¹Y."""
        return np.array(self.times_units(self._view(x.array_r)), order="C")

    def multiply(self, operator: BlockMap, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = D·T₁·D·x, where `operator` applies T₁."""
        self._between(self.times_units, operator, x, y)

    def precondition(self, inverse: BlockMap, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = D⁻¹·P⁻¹·D⁻¹·x, where `inverse` applies P⁻¹."""
        self._between(self.over_units, inverse, x, y)

    def _view(self, array: Array) -> Array:
        return array.reshape(self.shape, order=self._order)

    def _between(
        self, scaled: Callable[[Array], Array], apply: BlockMap, x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        source, target = self._view(x.array_r), self._view(y.array_w)
        in_place = self._order == "C" and self.units is None
        out = target if in_place else np.empty(self.shape)
        try:
            apply(np.ascontiguousarray(scaled(source)), out)
        except ConvergenceError as error:
            self.raised = error
            out[:] = np.nan
        if not in_place:
            target[:] = scaled(out)
