"""A mesh with its physical groups, which a parameter file names by id or by name."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

import firedrake as fd

from slspg.forms import firedrake_internals as internals
from slspg.forms.mesh.periodic import Motion
from slspg.forms.problem import Group
from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError

# The label whose values 2j and 2j + 1 mark the two sides of a file's j-th periodic link.
PERIODIC = "slspg_periodic"


def labels(mesh: Any, name: str) -> list[int]:
    """Return the ids of cells or facets that occur on any rank."""
    plex = internals.plex_of(mesh)
    own = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    return sorted(set(mesh.comm.allreduce(own)))


def overlap(mesh: Any, name: str, ids: Sequence[int], height: int) -> bool:
    """Return whether a cell, or with a `height` of 1 a facet, has several of the ids.

    Collective.
    """
    plex, present = internals.plex_of(mesh), []
    if plex.hasLabel(name):
        present = [plex.getStratumIS(name, n).indices for n in ids if plex.getStratumSize(name, n)]
    first, end = plex.getHeightStratum(height)
    points = [point for some in present for point in some.tolist() if first <= point < end]
    return bool(mesh.comm.allreduce(len(points) - len(set(points))))


@dataclass(frozen=True, eq=False)
class Domain:
    """A Firedrake mesh with the physical groups of its file.

    Attributes:
        mesh: The mesh.
        names: The id of each named group, by its dimension and name.
        points: The coordinates of each group of points, by its id.
        strays: The ids of groups of points or curves that the facets of the same id do not hold.
        motions: The map from one side to the other of each periodic link, where it is known.
    """

    mesh: Any
    names: Mapping[tuple[int, str], int] = field(default_factory=dict)
    points: Mapping[int, Array] = field(default_factory=dict)
    strays: Collection[int] = ()
    motions: Sequence[Motion | None] = ()

    def _unknown(
        self, given: Group, kind: str, known: Mapping[int, Sequence[int]], key: str
    ) -> InputError:
        """Return the error for an unknown group. `known` has the valid ids, by dimension."""
        names = {(d, number): name for (d, name), number in self.names.items() if d in known}
        listed = ", ".join(
            f"{number} ({names[d, number]})" if (d, number) in names else str(number)
            for d, numbers in known.items()
            for number in numbers
        )
        near = get_close_matches(str(given), names.values(), n=1)
        hint = f". Did you mean '{near[0]}'?" if near else ""
        return InputError(f"unknown {kind} {given!r}: the mesh has {listed or 'none'}{hint}", key)

    def region(self, given: Group, key: str) -> int:
        """Return the id of a group of cells."""
        dimension, known = self.mesh.topological_dimension, labels(self.mesh, internals.CELL_IDS)
        number = self.names.get((dimension, given)) if isinstance(given, str) else given
        if number is None or number not in known:
            raise self._unknown(given, "region", {dimension: known}, key)
        return number

    def indicator(self, region: int) -> Any:
        """Return the function that is 1 in the cells of this id, and 0 in all others."""
        function = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        cells = self.mesh.cell_subset(region).indices
        nodes = function.function_space().cell_node_list[cells[cells < self.mesh.cell_set.size]]
        function.dat.data[nodes.ravel()] = 1.0
        return function

    def sides_and_points(
        self, groups: Sequence[Group], facet_ids: Sequence[int], key: str
    ) -> tuple[list[int], list[Array]]:
        """Return the `facet_ids` that the groups name, and the coordinates of their points."""
        level, sides, locations = self.mesh.topological_dimension - 1, [], []
        for given in groups:
            side, point = (
                self.names.get((d, given)) if isinstance(given, str) else given for d in (level, 0)
            )
            if side is not None and side in facet_ids:
                sides.append(side)
                if given in self.strays:
                    warnings.warn(
                        f"{key}: the id {given} names a physical group of points or curves too. "
                        "Only the sides with this id are taken: use a name for the others",
                        AccuracyWarning,
                        stacklevel=2,
                    )
            elif point is not None and point in self.points:
                locations += list(self.points[point])
            elif level == 2 and (given in self.strays or (1, given) in self.names):
                cause = "a condition holds on the sides of cells, or at points"
                raise InputError(f"{given!r} names a physical group of curves, and {cause}", key)
            else:
                raise self._unknown(
                    given, "boundary id", {0: list(self.points), level: facet_ids}, key
                )
        return sides, locations
