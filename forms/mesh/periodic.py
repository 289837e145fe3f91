"""The sides that a Gmsh file makes periodic, and what the user is told about them.

There are no periodic conditions. But Gmsh's Periodic also serves to give two sides the same mesh,
so a problem that gives those sides conditions of their own is solved.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from slspg.forms.mesh.cells import outer_sides
from slspg.forms.mesh.gmsh import GmshMesh, PeriodicPart
from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError


def periodic_facets(mesh: GmshMesh) -> Array:
    """The nodes of each facet that needs a condition, if $Periodic is to be set aside."""
    if not mesh.periodic:
        return mesh.facets[:0]
    dimension = mesh.points.shape[1]
    outer, _ = outer_sides(mesh.cells, dimension)
    # Gmsh also links the ends and edges of periodic sides, which say nothing more.
    parts = [part for part in mesh.periodic if part.dimension == dimension - 1] or mesh.periodic
    return np.unique(np.concatenate([_facets_of(part, outer) for part in parts]), axis=0)


def _facets_of(part: PeriodicPart, outer: Array) -> Array:
    """A link need not list all its nodes, or any. The less it says, the more may be periodic."""
    listed = np.isin(outer, part.nodes)
    guesses = outer[listed.all(axis=1)], part.facets, outer[listed.any(axis=1)]
    return next((facets for facets in guesses if len(facets)), outer)


def report_periodic(all_have_conditions: bool, free_ids: Sequence[int]) -> None:
    """Warn, or else refuse. `free_ids` are those of periodic sides that have no condition."""
    if not all_have_conditions:
        which = f" (ids {', '.join(map(str, free_ids))})" if free_ids else ""
        raise InputError(
            "the mesh has a $Periodic section, and periodic conditions are not supported. If its "
            "sides are only meant to have matching meshes, give those that have no condition"
            f"{which} a [[boundary]] entry, with neumann = 0 for no flux, or remove the section",
            "mesh.file",
        )
    warnings.warn(
        "mesh.file: the mesh's $Periodic section is not used, as periodic conditions are not "
        "supported: its sides have the conditions that [[boundary]] gives them",
        AccuracyWarning,
        stacklevel=2,
    )
