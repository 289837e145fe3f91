"""The axes along which a domain is periodic, so that distances wrap around it."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from slspg.forms.mesh.sides import Link
from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel

# Lengths that agree to this fraction of the mesh's extent are equal, as for periodic nodes.
_SAME_LENGTH_RTOL = 1e-8


def _jumps(mesh: Any) -> Array:
    """Return how far each cell's vertices are from where another cell has them, as rows."""
    x = fd.SpatialCoordinate(mesh)
    joined = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(x)
    broken = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    return np.asarray(fd.Function(broken).interpolate(x - joined).dat.data_ro)


def _centre(mesh: Any, mark: int) -> Array:
    side = fd.ds(mark, domain=mesh)
    moments = [fd.assemble(x * side) for x in fd.SpatialCoordinate(mesh)]
    return np.asarray(np.array(moments) / fd.assemble(fd.Constant(1) * side))


def periods(mesh: Any, extent: Array, links: Sequence[Link] = ()) -> Array | None:
    """Return the period along each axis, or infinity. Collective.

    A mesh of Firedrake's is periodic where its coordinates jump, and a parameter file's along its
    `links`. The result is None if sides are joined in any other way than across the
    whole `extent` of an axis.
    """
    motions = [link.motion.matrix for link in links if link.motion]
    if not all(np.allclose(matrix, np.eye(len(extent)), atol=1e-6) for matrix in motions):
        return None
    shifts = [_centre(mesh, link.marks[1]) - _centre(mesh, link.marks[0]) for link in links]
    lengths = np.abs(np.reshape(shifts, (-1, len(extent))))
    if ((lengths > _SAME_LENGTH_RTOL * extent.max()).sum(axis=1) > 1).any():
        return None
    if mesh.ufl_coordinate_element().sobolev_space.name != "H1":
        lengths = np.vstack([lengths, np.abs(_jumps(mesh)).reshape(-1, len(extent))])
    is_seam = lengths > _SAME_LENGTH_RTOL * extent.max()
    is_across = np.abs(lengths - extent) <= _SAME_LENGTH_RTOL * extent.max()
    if not parallel.everywhere(mesh.comm, (is_across | ~is_seam).all()):
        return None
    wraps = parallel.largest(mesh.comm, is_seam.any(axis=0).astype(float))
    return np.asarray(np.where(wraps > 0, extent, np.inf))
