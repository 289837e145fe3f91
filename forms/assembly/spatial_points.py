"""Formulas in NumPy, at quadrature points or nodes, so that a new coefficient compiles nothing."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.classes import FacetAvg, GeometricFacetQuantity, Indexed, Restricted

from slspg.forms import firedrake_internals as internals
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, apply, spatial
from slspg.solvers.chaos.formulas.probe import Probe
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import FormulaField
from slspg.solvers.runtime import parallel

# A probe compares only orders of magnitude, so a few random points on each rank are enough.
_PROBED_POINTS = 256
# A formula keeps the values of each of its subtrees, so it is evaluated 400 kB at a time.
_POINTS_AT_A_TIME = 50_000
# Values are kept as runs if those are this long on average, and so take an eighth of the memory.
_LEAST_MEAN_RUN = 16


def require_finite(values: Array, comm: MPI.Intracomm, key: str | None) -> None:
    """Raise on every rank if a value is not finite on any."""
    if not parallel.everywhere(comm, np.isfinite(values).all()):
        raise InputError("is not finite at some points of the mesh", key)


def quadrature_space(mesh: Any, degree: int, scheme: Any = "default") -> Any:
    """Return the space with a node at each quadrature point of each cell."""
    if mesh.ufl_cell().cellname == "hexahedron":
        # Firedrake has no Quadrature space there, but DQ's nodes are the Gauss points.
        return fd.FunctionSpace(mesh, "DQ", degree // 2, variant="spectral")
    element = finat.ufl.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme=scheme)
    space = fd.FunctionSpace(mesh, element)
    # A lumped rule has points on facets, where each cell may have a coefficient of its own.
    if internals.cells_share_nodes(space):
        return fd.FunctionSpace(mesh, finat.ufl.BrokenElement(element))
    return space


class SpatialPoints:
    """Some spatial points x on this rank, at which formulas are evaluated.

    Args:
        space: A scalar space whose dofs are point values, such as a quadrature space.
        chosen: The nodes that are the points, among those that this rank owns. By default all are.
        mixing: Interpolation weights of shape (cells, points, nodes). If they are given, the points
            are not the chosen nodes, but others within the cells of those nodes.
    """

    def __init__(
        self, space: Any, chosen: Array | None = None, mixing: Array | None = None
    ) -> None:
        self.space, self._mixing = space, mixing
        self.chosen = slice(None) if chosen is None else chosen
        self.count: int = space.node_set.size if chosen is None else len(chosen)
        if mixing is not None:
            self.count = mixing.shape[0] * mixing.shape[1]
        self._leaves: dict[Hashable, Array] = {}
        self._fields: dict[Formula, FormulaField] = {}
        # Where each run of equal values begins, and that value.
        self._runs: dict[Formula, tuple[Array, Array]] = {}

    def values(self, formula: Formula) -> Array:
        """Return f(x) at each point, for a formula free of ξ. Collective."""
        if formula in self._runs:
            starts, levels = self._runs[formula]
            return np.repeat(levels, np.diff(starts, append=self.count))
        used = [node.value for node in formula.subtrees() if node.op == "spatial"]
        for leaf in used:
            if leaf not in self._leaves:
                self._interpolate(leaf)
        values = np.empty(self.count)
        for first in range(0, self.count, _POINTS_AT_A_TIME):
            some = slice(first, first + _POINTS_AT_A_TIME)
            arrays = {leaf: self._leaves[leaf][some] for leaf in used}
            values[some] = formula(np.empty((1, 0)), arrays)[0]
        # What is piecewise constant, as materials are, takes little room to keep.
        changes = np.append(True, values[1:] != values[:-1])[: self.count]
        if parallel.everywhere(
            self.space.comm, np.count_nonzero(changes) <= self.count / _LEAST_MEAN_RUN
        ):
            self._runs[formula] = np.flatnonzero(changes), values[changes]
        return values

    def forget_leaves(self) -> None:
        """Free the values of x and the like, which are interpolated again if they are needed."""
        self._leaves.clear()

    def probe(self, variables: Variables) -> Probe:
        """Return a probe at a few of the points, on which `separate` tries its steps."""
        some = np.random.default_rng(0).choice(
            self.count, min(self.count, _PROBED_POINTS), replace=False
        )

        def leaf_values(leaf: Formula) -> Array:
            value = leaf.value
            while isinstance(value, Restricted):
                (value,) = value.ufl_operands
            # A normal, say, has no value inside a cell. A number of order 1 stands in for it.
            if internals.contains(value, GeometricFacetQuantity, FacetAvg, Restricted):
                return np.ones(len(some))
            return np.asarray(self.values(spatial(value))[some])

        return Probe(variables, leaf_values, partial(parallel.largest, self.space.comm))

    def field(self, formula: Formula) -> FormulaField:
        """Prepare a formula of x and ξ, evaluating its parts in x alone once. Collective."""
        if formula not in self._fields:
            leaves: dict[Formula, Formula] = {}
            shortened = _shortened(formula, leaves, {})
            arrays = {leaf.value: self.values(part) for part, leaf in leaves.items()}
            self._fields[formula] = FormulaField(shortened, arrays)
        return self._fields[formula]

    def distinct(self, formula: Formula) -> FormulaField:
        """Return `field` at just one of each run of points with equal values. Collective."""
        leaves: dict[Formula, Formula] = {}
        shortened = _shortened(formula, leaves, {})
        for part in (part for part in leaves if part not in self._runs):
            self.values(part)
        if not leaves or not leaves.keys() <= self._runs.keys():
            return self.field(formula)
        runs = {leaf.value: self._runs[part] for part, leaf in leaves.items()}
        starts_of_runs = np.unique(np.concatenate([starts for starts, _ in runs.values()]))
        arrays = {
            key: levels[np.searchsorted(starts, starts_of_runs, "right") - 1]
            for key, (starts, levels) in runs.items()
        }
        return FormulaField(shortened, arrays)

    def _interpolate(self, leaf: Any) -> None:
        # One kernel gives all the components of a tensor, such as x.
        whole = leaf.ufl_operands[0] if isinstance(leaf, Indexed) else leaf
        space, shape = self.space, whole.ufl_shape
        if shape:
            space = fd.TensorFunctionSpace(space.mesh(), space.ufl_element(), shape=shape)
        interpolant = fd.Function(space).interpolate(whole)
        values = interpolant.dat.data_ro.reshape(-1, *shape)[self.chosen]
        for at in np.ndindex(*shape):
            component = whole[at] if shape else whole
            own = values[:, *at].copy()
            if self._mixing is not None:
                # Taking a value out first leaves a constant exact, for the comparisons in formulas.
                own = own.reshape(len(self._mixing), self._mixing.shape[2], 1)
                own = (own[:, :1] + self._mixing @ (own - own[:, :1])).ravel()
            self._leaves[component] = own


def _shortened(
    formula: Formula, leaves: dict[Formula, Formula], seen: dict[Formula, Formula]
) -> Formula:
    """Return the formula with a numbered leaf for each largest part that depends on x alone."""
    if not formula.is_spatial:
        return formula
    if not formula.variables:
        return leaves.setdefault(formula, spatial(len(leaves)))
    if formula not in seen:
        args = formula.args
        if formula.op in ("add", "mul"):
            deterministic = apply(formula.op, *(arg for arg in args if not arg.variables))
            args = (deterministic, *(arg for arg in args if arg.variables))
        seen[formula] = apply(formula.op, *(_shortened(arg, leaves, seen) for arg in args))
    return seen[formula]
