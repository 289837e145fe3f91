"""Fields of any space as values at the nodes of a mesh, for VTK files and reports."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms.mesh.geometry import bounding_box, is_nodal, node_positions, scalar_element
from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import FieldMoments, Geometry
from slspg.solvers.runtime.exchange import fetch, inverse

# The slopes of the linear function that tells nodes apart. Their ratios are irrational, so no two
# nodes of a grid have the same value.
_SLOPES = np.sqrt([2.0, 3.0, 5.0])


def _is_continuous(space: Any) -> bool:
    return bool(scalar_element(space).sobolev_space <= ufl.H1)


def _degree(space: Any) -> int:
    return int(np.max([part.ufl_element().embedded_superdegree for part in space]))


def has_own_mesh(space: Any) -> bool:
    """Return whether field moments can be stored on the space's own nodes."""
    is_scalar = len(space) == 1 and not space.value_shape and not space.mesh().extruded
    return is_scalar and is_nodal(space) and _drawing_family(space) == "CG"


def _drawing_family(space: Any) -> str:
    """Return "DG" where a field jumps or a periodic mesh wraps round, and otherwise "CG"."""
    spaces = *space, space.mesh().unique().coordinates.function_space()
    return "CG" if all(map(_is_continuous, spaces)) else "DG"


def node_fingerprint(comm: Any, points: Array) -> Array:
    """Evaluate at the points a linear function whose values tell one node from another."""
    lower, upper = bounding_box(comm, points)
    return np.asarray(1 + (points - lower) @ _SLOPES[: points.shape[1]] / (upper - lower).max())


class NodalMoments:
    """Gives the field moments on a numbering's mesh, as a `Drawing`. Collective throughout."""

    def __init__(self, numbering: Numbering) -> None:
        self._numbering, self._space = numbering, numbering.function_space
        self._mesh, self._comm = self._space.mesh().unique(), numbering.comm
        self.has_own_mesh = has_own_mesh(self._space)

    def _drawn(self) -> Numbering:
        degree = int(np.clip(_degree(self._space), 1, 2))
        family, variant = _drawing_family(self._space), None
        if family == "DG":
            # Discontinuous elements have no nodes at the corners by default.
            family, variant = "DG" if self._mesh.ufl_cell().is_simplex else "DQ", "equispaced"
        space = fd.FunctionSpace(self._mesh, family, degree, variant=variant)
        return Numbering(space, np.empty(0, dtype=int))

    def geometry(self) -> Geometry | None:
        if self._mesh.extruded:
            return None
        return (self._numbering if self.has_own_mesh else self._drawn()).geometry()

    def field_moments(self, free: Array, prescribed: Array) -> list[FieldMoments]:
        if self._mesh.extruded:
            return []
        if self.has_own_mesh:
            numbers, both = self._numbering.ordering(), np.vstack([free, prescribed])
            rows = inverse(self._comm, np.append(numbers[0], self._numbering.n_x + numbers[1]))
            std = np.linalg.norm(both[:, 1:], axis=1, keepdims=True)
            return [
                FieldMoments(
                    "u", *(fetch(self._comm, moment, rows) for moment in (both[:, :1], std))
                )
            ]
        drawn, source, found = self._drawn(), fd.Function(self._space), []
        rows, element = inverse(self._comm, drawn.ordering()[0]), drawn.function_space.ufl_element()
        for k, (space, part) in enumerate(zip(self._space, source.subfunctions, strict=True)):
            shape = part.ufl_shape
            target = (
                fd.TensorFunctionSpace(self._mesh, element, shape=shape)
                if shape
                else drawn.function_space
            )
            interpolant, moments = (
                fd.Function(target),
                np.zeros((2, drawn.size, int(np.prod(shape)))),
            )
            for j in range(free.shape[1]):
                self._numbering.assign(source, free[:, j], prescribed[:, j])
                values = interpolant.interpolate(part).dat.data_ro.reshape(moments.shape[1:])
                moments[min(j, 1)] += np.square(values) if j else values
            name = space.name or (f"u{k}" if len(self._space) > 1 else "u")
            mean, variance = (fetch(self._comm, moment, rows) for moment in moments)
            found.append(FieldMoments(name, mean, np.sqrt(variance)))
        return found

    def _probe(self, space: Any) -> Array:
        """Return a polynomial's dofs, whose signs in H(div) and H(curl) follow the partition."""
        width = self._mesh.geometric_dimension
        if is_nodal(space):
            return node_fingerprint(self._comm, node_positions(space)[:, :width])
        linear = fd.Function(self._mesh.coordinates.function_space().sub(0).collapse())
        vertices = self._mesh.coordinates.dat.data_ro.reshape(-1, width)
        linear.dat.data[:] = node_fingerprint(self._comm, vertices)
        factors = 1 + np.sqrt(np.arange(space.value_size)).reshape(space.value_shape)
        try:
            probe = fd.Function(space.collapse()).interpolate(
                fd.Constant(factors) * linear ** _degree(space)
            )
        except NotImplementedError:
            return np.ones(space.dof_dset.size * space.block_size)
        return np.asarray(probe.dat.data_ro.ravel())

    def identity(self) -> tuple[Array, Array]:
        numbering = self._numbering
        numbers = Numbering(self._space, np.empty(0, dtype=int)).ordering()[0]
        both = np.column_stack([numbers, np.concatenate(list(map(self._probe, self._space)))])
        return both[numbering.free], both[numbering.prescribed_dofs]
