"""The value of a function at a spatial point, as a row over its dofs or as an integral."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from slspg.forms.firedrake_internals import one_point_rule
from slspg.forms.mesh.curved import locate
from slspg.forms.mesh.geometry import basis_values
from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.errors import InputError

# A point this far outside a cell, in reference coordinates, still counts as inside, so that
# round-off does not lose a point on the boundary.
_LOCATE_TOLERANCE = 1e-8


def point_rows(numbering: Numbering, at: Sequence[Sequence[float]], key: str) -> sparse.coo_array:
    """Return the φ_j(x) of a scalar Lagrange space, with a row per x and this rank's dofs j."""
    space = numbering.function_space
    mesh, dimension = space.mesh(), space.mesh().geometric_dimension
    if not len(at) or any(len(point) != dimension for point in at):
        raise InputError(f"expected points with {dimension} coordinates each", key)
    cells, reference = locate(mesh, np.array(at, float), _LOCATE_TOLERANCE)
    dofs = space.dof_dset.lgmap.indices[space.cell_node_list]
    inside = np.flatnonzero(cells >= 0).tolist()
    found = {k: (dofs[cells[k]], basis_values(space, reference[k])) for k in inside}
    # Several ranks may find a point. All use the last one's cell, and keep their own nodes of it.
    found = {k: row for by_rank in numbering.comm.allgather(found) for k, row in by_rank.items()}
    for k, point in enumerate(at):
        if k not in found:
            raise InputError(f"the point {list(point)} lies outside the mesh", key)
    columns, weights = (np.array([found[k][i] for k in range(len(at))]) for i in (0, 1))
    columns -= numbering.first
    own = (columns >= 0) & (columns < numbering.size)
    entries = weights[own], (np.nonzero(own)[0], columns[own])
    return sparse.coo_array(entries, shape=(len(at), numbering.size))


def _volume_ratio(mesh: Any) -> Any:
    """Return |det J| of the reference map. On a manifold, det J would need orientations."""
    if mesh.topological_dimension == mesh.geometric_dimension:
        return abs(fd.JacobianDeterminant(mesh))
    return ufl.sqrt(ufl.det(ufl.Jacobian(mesh).T * ufl.Jacobian(mesh)))


def at_one_point(mesh: Any, expression: Any, point: Sequence[float], key: str) -> Any:
    """Write any expression at a point as an integral over its cell, by a one-point rule."""
    cells = Numbering(fd.FunctionSpace(mesh, "DG", 0), np.empty(0, dtype=int))
    indicator = fd.Function(cells.function_space)
    indicator.dat.data[point_rows(cells, [point], key).col] = 1.0
    found, reference = locate(mesh, np.array([point], float), _LOCATE_TOLERANCE)
    # As in `point_rows`, the last rank that finds the point decides.
    candidates = mesh.comm.allgather(reference[found >= 0])
    rule = one_point_rule(mesh, np.vstack(candidates)[-1])
    value = ufl.conditional(indicator > 0, expression / _volume_ratio(mesh), 0)
    return value * fd.dx(domain=mesh, scheme=rule)


class Deltas:
    """Values at points as integrals, for expressions that are polynomials of up to this `degree`.

    δ is the polynomial on the point's cell with ∫ δ·p = p(point) for all p of that degree, where
    the integral is over the reference cell. So δ = M⁻¹φ(point), with that cell's mass matrix M.
    """

    def __init__(self, mesh: Any, degree: int) -> None:
        space = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)
        self._numbering = Numbering(space, np.empty(0, dtype=int))
        self._dx, self._jacobian = (
            fd.dx(domain=mesh, degree=2 * degree),
            _volume_ratio(mesh),
        )
        mass = fd.TrialFunction(space) * fd.TestFunction(space) / self._jacobian * self._dx
        matrix, first_cell = fd.assemble(mass).petscmat, self._numbering.cell_dofs()[:1].ravel()
        self._mass = matrix.getValues(first_cell, first_cell)
        matrix.destroy()

    def __call__(self, expression: Any, point: Sequence[float], key: str) -> Any:
        """Return the form ∫ δ·expression."""
        row, delta = (
            point_rows(self._numbering, [point], key),
            fd.Function(self._numbering.function_space),
        )
        delta.dat.data[row.col] = np.linalg.solve(self._mass, row.data) if row.nnz else 0.0
        return delta / self._jacobian * expression * self._dx
