"""The parts of a mesh's boundary that the conditions and the outputs of a parameter file name."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slspg.forms import firedrake_internals as internals
from slspg.forms.firedrake_internals import EXTERIOR_FACETS, FACET_IDS
from slspg.forms.mesh.domain import PERIODIC, Domain, labels
from slspg.forms.mesh.periodic import Motion
from slspg.forms.problem import Boundary, Group
from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError

# These stand for a boundary's position on facets that have no condition, or a periodic one.
FREE, LINKED = -1, -2


@dataclass(frozen=True)
class Link:
    """Two marks whose facets are periodic. With no `motion`, one is the other translated."""

    marks: tuple[int, int]
    motion: Motion | None
    key: str


@dataclass(frozen=True)
class Selection:
    """Some points, and some facets with a mark for each boundary, or for `FREE` or `LINKED`."""

    marks: dict[int, int]
    points: list[Array]
    is_inside: bool


class Sides:
    """Gives each facet to the last boundary that names it. Every method is collective.

    A *mark* is a new facet id. `marks` has one for each boundary, or None if it has no facets left,
    and `points` its points. All marks must be made before any form uses one.
    """

    def __init__(self, domain: Domain, boundaries: Sequence[Boundary]) -> None:
        self._domain, self._comm = domain, domain.mesh.comm
        self._plex, self._known = internals.plex_of(domain.mesh), labels(domain.mesh, FACET_IDS)
        self._ids, self._exterior = list(self._known), self._labelled(EXTERIOR_FACETS, 1)
        self._holder = np.full(self._plex.getChart()[1], FREE)
        self.points: list[list[Array]] = []
        pairs = {}
        for k, boundary in enumerate(boundaries):
            key = f"boundary[{k}].ids"
            facets, points = self._named(boundary.ids, key) if not boundary.at else ([], [])
            points += map(np.array, boundary.at)
            self._check(boundary.kind, facets, points, key)
            self.points.append(points)
            if boundary.kind == "periodic":
                pairs[k] = facets
            for some in facets:
                self._holder[some] = k
        self.marks = [self._mark(np.flatnonzero(self._holder == k)) for k in range(len(boundaries))]

        self.links = []
        for k, pair in pairs.items():
            first, second = (self._mark(some[self._holder[some] == k]) for some in pair)
            if first is None or second is None:
                raise InputError("has no effect, since later boundaries cover it", f"boundary[{k}]")
            self.links.append(Link((first, second), None, f"boundary[{k}].ids"))
        self._link_as_the_file_says(stated=list(pairs))
        self._holder[np.isin(self._holder, list(pairs))] = LINKED

    def _labelled(self, label: str, value: int) -> Array:
        """Return this rank's facets at which the label has this value."""
        plex = self._plex
        found = plex.getStratumIS(label, value).indices if plex.getStratumSize(label, value) else []
        return np.intersect1d(found, np.arange(*plex.getHeightStratum(1))).astype(int)

    def _anywhere(self, facets: Array) -> bool:
        return bool(self._comm.allreduce(len(facets)))

    def _named(self, groups: Sequence[Group] | None, key: str) -> tuple[list[Array], list[Array]]:
        """Return the facets of each group of sides, and the coordinates of groups of points."""
        if groups is None:
            return [self._exterior], []
        ids, points = self._domain.sides_and_points(groups, self._known, key)
        return [self._labelled(FACET_IDS, number) for number in ids], points

    def _is_inside(self, facets: Sequence[Array]) -> bool:
        return any(self._anywhere(np.setdiff1d(some, self._exterior)) for some in facets)

    def _check(self, kind: str, facets: list[Array], points: list[Array], key: str) -> None:
        if kind == "source" and facets:
            raise InputError("a `source` acts at points. On the sides of cells, use `neumann`", key)
        if kind not in ("dirichlet", "source") and points:
            raise InputError(f"`{kind}` holds on sides. A point takes `dirichlet` or `source`", key)
        if kind != "dirichlet" and self._is_inside(facets):
            raise InputError("an id lies inside the mesh, where a flux has no direction", key)
        if kind == "periodic" and len(facets) != 2:
            raise InputError("`periodic` needs the ids of two opposite sides, such as [1, 2]", key)

    def _mark(self, facets: Array) -> int | None:
        if not self._anywhere(facets):
            return None
        self._ids.append(mark := max(self._ids, default=0) + 1)
        for facet in facets:
            self._plex.setLabelValue(FACET_IDS, facet, mark)
        internals.declare_facet_ids(self._domain.mesh, self._ids)
        return mark

    def _link_as_the_file_says(self, stated: list[int]) -> None:
        """Link the sides that the file makes periodic, unless conditions overrule that.

        They may, since Gmsh's Periodic also serves merely to mesh two sides alike.
        """
        for j, motion in enumerate(self._domain.motions):
            pair = [self._labelled(PERIODIC, 2 * j + side) for side in (0, 1)]
            facets = np.concatenate(pair)
            free = facets[self._holder[facets] == FREE]
            has_conditions = self._anywhere(
                facets[~np.isin(self._holder[facets], [FREE, LINKED, *stated])]
            )
            if not self._anywhere(free):
                if has_conditions:
                    warnings.warn(
                        "mesh.file: the mesh's $Periodic section is not used where [[boundary]] "
                        "gives its sides other conditions",
                        AccuracyWarning,
                        stacklevel=2,
                    )
                continue
            first, second = map(self._mark, pair)
            if has_conditions or motion is None or first is None or second is None:
                raise self._unusable_link(free, has_conditions=has_conditions)
            self.links.append(Link((first, second), motion, "mesh.file"))
            self._holder[facets] = LINKED

    def _unusable_link(self, free: Array, *, has_conditions: bool) -> InputError:
        own = [n for n in self._known if np.isin(self._labelled(FACET_IDS, n), free).any()]
        ids = ", ".join(map(str, sorted(set(self._comm.allreduce(own)))))
        cause = "only some have conditions" if has_conditions else "it does not pair their nodes"
        return InputError(
            f"the mesh's $Periodic section links sides, but {cause}. Give the others"
            f"{f' (ids {ids})' if ids else ''} a [[boundary]] entry, such as neumann = 0",
            "mesh.file",
        )

    def select(self, groups: Sequence[Group] | None, key: str) -> Selection:
        """Select these groups, or with None the whole boundary."""
        named, points = self._named(groups, key)
        facets = np.unique(np.concatenate([self._exterior[:0], *named]))
        holders = sorted(set(self._comm.allreduce(np.unique(self._holder[facets]).tolist())))
        marks = {k: self._mark(facets[self._holder[facets] == k]) for k in holders}
        return Selection(
            {k: mark for k, mark in marks.items() if mark}, points, self._is_inside(named)
        )
