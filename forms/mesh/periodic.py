"""The pairs of sides that a Gmsh file makes periodic."""

from dataclasses import dataclass

import numpy as np

from slspg.forms.mesh.cells import outer_sides
from slspg.forms.mesh.gmsh import GmshMesh, PeriodicPart
from slspg.solvers.arrays import Array


@dataclass(frozen=True, eq=False)
class Motion:
    """The affine map x ↦ target + (x − origin)·matrix from one periodic side to the other."""

    origin: Array
    target: Array
    matrix: Array

    def __call__(self, points: Array) -> Array:
        return np.asarray(self.target + (points - self.origin) @ self.matrix)


def periodic_links(mesh: GmshMesh) -> list[tuple[Array, Array, Motion | None]]:
    """Return the facets of both sides of each link, and its motion if the node pairs give it."""
    if not mesh.periodic:
        return []
    dimension = mesh.points.shape[1]
    outer, _ = outer_sides(mesh.cells, dimension)
    pairs = list(zip(mesh.periodic[::2], mesh.periodic[1::2], strict=True))
    # Gmsh also links the ends and edges of periodic sides, which say nothing more.
    pairs = [pair for pair in pairs if pair[0].dimension == dimension - 1] or pairs
    return [
        (_facets_of(one, outer), _facets_of(other, outer), _motion(mesh.points, one, other))
        for one, other in pairs
    ]


def _facets_of(part: PeriodicPart, outer: Array) -> Array:
    """Find the facets of one side of a link, which need not list all its nodes, or any.

    The less the link says, the more facets may be periodic.
    """
    listed = np.isin(outer, part.nodes)
    guesses = part.facets, outer[listed.all(axis=1)], outer[listed.any(axis=1)]
    return next((facets for facets in guesses if len(facets)), outer)


def _motion(points: Array, one: PeriodicPart, other: PeriodicPart) -> Motion | None:
    """Return the map nearest to a translation that takes one part's nodes to the other's."""
    if not 0 < len(one.nodes) == len(other.nodes):
        return None
    sources, targets = points[one.nodes], points[other.nodes]
    origin, target = sources.mean(axis=0), targets.mean(axis=0)
    change = np.linalg.lstsq(sources - origin, targets - target - (sources - origin), rcond=1e-9)[0]
    return Motion(origin, target, np.eye(len(origin)) + change)
