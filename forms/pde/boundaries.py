"""The conditions of a parameter file's `[[boundary]]` entries, on sides and at points."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from slspg.forms.assembly.dirichlet import Condition
from slspg.forms.mesh.sides import Sides
from slspg.forms.pde.expressions import Expressions
from slspg.forms.problem import AXES, Boundary
from slspg.forms.spaces.numbering import Numbering
from slspg.forms.spaces.points import Deltas, point_rows
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import number
from slspg.solvers.errors import InputError

# A node's basis function is within this of 1 at a point that is meant to be the node.
_AT_A_NODE = 1e-6


def nodes_at(space: Any, points: Sequence[Array], key: str) -> Array:
    """Return this rank's nodes that lie at the points, each of which must be a node."""
    rows = point_rows(Numbering(space, np.empty(0, dtype=int)), [x.tolist() for x in points], key)
    is_node = np.abs(rows.data - 1) < _AT_A_NODE
    found = space.comm.allreduce(rows.row[is_node].tolist())
    for k in sorted(set(range(len(points))) - set(found)):
        raise InputError(
            f"there is no node at {points[k].tolist()}, so it cannot hold a value", key
        )
    return np.unique(rows.col[is_node])


class Boundaries:
    """The Dirichlet `conditions`, and the terms that the others add to a(u, v) and to L(v):

    neumann  κ ∂u/∂n = g              L gains ∫ g·v ds
    robin    κ ∂u/∂n = h·(u∞ − u)     a gains ∫ h·u·v ds, and L gains ∫ h·u∞·v ds
    source   Q at the point x         L gains Q·v(x)
    """

    def __init__(
        self, given: Sequence[Boundary], sides: Sides, space: Any, expression: Expressions, ds: Any
    ) -> None:
        self.given, self._space, self._expression = given, space, expression
        self.conditions: list[Condition] = []
        self.bilinear: list[tuple[Any, str]] = []
        self.linear: list[tuple[Any, str]] = []
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        for k, (boundary, mark, points) in enumerate(
            zip(given, sides.marks, sides.points, strict=True)
        ):
            key = f"boundary[{k}].{boundary.kind}"
            if boundary.kind == "dirichlet":
                self._prescribe(expression(boundary.value, key), mark, points, key)
            elif boundary.kind == "source":
                for point in points:
                    coordinates = dict(zip(AXES, map(number, point.tolist()), strict=False))
                    strength = expression(boundary.value, key, coordinates)
                    self.linear.append((self._deltas(strength * v, point.tolist(), key), key))
            elif not mark:
                cause = "has no effect, since later boundaries cover it: list the general one first"
                raise InputError(cause, key)
            elif boundary.kind != "periodic":
                self.linear.append((self.inflow(k, 0) * v * ds(mark), key))
                if boundary.kind == "robin":
                    self.bilinear.append((expression(boundary.value, key) * u * v * ds(mark), key))

    @cached_property
    def _deltas(self) -> Deltas:
        return Deltas(self._space.mesh(), self._space.ufl_element().degree())

    def _prescribe(self, value: Any, mark: int | None, points: Sequence[Array], key: str) -> None:
        if mark:
            self.conditions.append(Condition(fd.DirichletBC(self._space, 0, mark), value, key))
        if points:
            where = fd.DirichletBC(self._space, 0, "on_boundary")
            where.nodes = nodes_at(self._space, points, key)
            self.conditions.append(Condition(where, value, key))

    def inflow(self, k: int, u: Any) -> Any:
        """Return κ ∂u/∂n as the k-th boundary gives it, which must be a Neumann or Robin one."""
        boundary = self.given[k]
        value = self._expression(boundary.value, f"boundary[{k}].{boundary.kind}")
        if boundary.kind == "neumann":
            return value
        return value * (self._expression(boundary.ambient, f"boundary[{k}].ambient") - u)
