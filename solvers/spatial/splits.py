"""The fields of a mixed space, for PETSc's `fieldsplit`."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slspg.solvers.linalg.layout import Layout
from slspg.solvers.spatial.blocks import near_null_space


def field_dm(
    comm: MPI.Intracomm, layout: Layout, fields: Sequence[int], owned: ExitStack
) -> PETSc.DM:
    """A DM for the slots of these fields, which splits as that of a Firedrake space does.

    So a split has its field's name, or else its number, and `-pc_fieldsplit_0_fields 0,2` makes
    one that can be split again. All that is made, now or in PETSc's set-up, goes on `owned`.
    """
    numbers = layout.numbers[np.isin(layout.numbers, fields)]
    first = comm.exscan(len(numbers)) or 0

    def split(_: PETSc.DM, places: Sequence[int]) -> tuple[PETSc.IS, PETSc.DM]:
        chosen = [fields[place] for place in places]
        slots = first + np.flatnonzero(np.isin(numbers, chosen))
        rows = PETSc.IS().createGeneral(slots.astype(PETSc.IntType), comm=comm)
        owned.callback(rows.destroy)
        if len(chosen) == 1:
            rows.setBlockSize(layout.fields[chosen[0]].block_size)
        if modes := near_null_space(comm, layout, chosen):
            rows.compose("nearnullspace", modes)
            modes.destroy()
        return rows, field_dm(comm, layout, chosen, owned)

    def each(dm: PETSc.DM) -> tuple[list[str | None], list[PETSc.IS], list[PETSc.DM]]:
        splits = [split(dm, [place]) for place in range(len(fields))]
        names = [layout.fields[number].name for number in fields]
        return names, [rows for rows, _ in splits], [part for _, part in splits]

    dm = PETSc.DMShell().create(comm)
    owned.callback(dm.destroy)
    if len(fields) > 1:
        dm.setCreateFieldDecomposition(each)
        dm.setCreateSubDM(split)
    return dm
