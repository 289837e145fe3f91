"""What a matrix does not say of its rows, and multigrid and a field split need to know."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slspg.solvers.arrays import Array


@dataclass(frozen=True, eq=False)
class FieldLayout:
    """One part of a mixed space, or all of another, with `block_size` components at each node.

    `modes` (its slots × k) has orthonormal columns that A takes nearly to zero: its near-null
    space. They are zero in prescribed slots. With k = 0, PETSc takes a constant for each component.
    """

    name: str | None
    block_size: int
    modes: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """This rank's *slots*: all the components of each node that has a free one, node after node.

    For each slot, `numbers` has its index in `fields`. The slots that are `is_free` are A's rows,
    in order. The others are prescribed, as on a roller or a plane of symmetry.
    """

    fields: tuple[FieldLayout, ...]
    numbers: Array
    is_free: Array

    @classmethod
    def scalar(cls, n_rows: int) -> Layout:
        """Return the layout of one scalar field with no prescribed slots and no known modes."""
        field = FieldLayout(None, 1, np.zeros((n_rows, 0)))
        return cls((field,), np.zeros(n_rows, dtype=int), np.ones(n_rows, dtype=bool))

    @property
    def is_mixed(self) -> bool:
        return len(self.fields) > 1

    @property
    def has_blocks(self) -> bool:
        """Whether there is a single field, with several components."""
        return not self.is_mixed and self.fields[0].block_size > 1

    def moved(self, move: Callable[[Array], Array]) -> Layout:
        """Return the layout after `move` has taken rows to other ranks, in their order."""
        fields = tuple(replace(field, modes=move(field.modes)) for field in self.fields)
        return Layout(fields, move(self.numbers), move(self.is_free))
