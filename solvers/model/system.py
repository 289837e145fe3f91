"""The parameterized system A(ξ)u = b(ξ), as its maker hands it to the solvers.

Unknowns are the free nodes, numbered rank by rank. Prescribed (Dirichlet) nodes are numbered
after them, likewise rank by rank. Formulas take the laws' standard coordinates (see
`Variables`). Nothing is assembled until a solver asks, and all ranks ask together.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.spatial.layout import Layout
from slspg.solvers.surrogate.outputs import Labels

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
# J(u, ξ), from a point and this rank's free and prescribed values. It is collective.
Functional = Callable[[Array, Array, Array], float]
# A solver asks for a field at no more points at once than give so many values, or than so many.
MOST_BATCH_NUMBERS = 2e7
MOST_BATCH_POINTS = 256


@dataclass(frozen=True, eq=False)
class FormulaField:
    """A coefficient c(x, ξ) at this rank's share of some places x, such as quadrature points.

    `arrays` holds the values of the formula's spatial leaves there.
    """

    formula: Formula
    arrays: Mapping[Hashable, Array]

    @property
    def variables(self) -> frozenset[int]:
        return self.formula.variables

    @property
    def n_points(self) -> int:
        return len(next(iter(self.arrays.values()))) if self.arrays else 1

    def __call__(self, points: Array) -> Array:
        """A row of values for each row of `points`."""
        return self.formula(points, self.arrays)


@dataclass(frozen=True, eq=False)
class SampledField:
    """A distributed vector known only point by point: `function(ξ)` gives this rank's share."""

    function: Callable[[Array], Array]
    variables: frozenset[int]

    def __call__(self, points: Array) -> Array:
        """A row of values for each row of `points`."""
        return np.array([np.array(self.function(point), dtype=float) for point in points])


Field = FormulaField | SampledField


@dataclass(frozen=True, eq=False)
class Term(Generic[T]):
    """factor(ξ) times a fixed matrix or vector. `key` names its source in error messages."""

    factor: Formula
    assemble: Callable[[], T]
    key: str | None = None


@dataclass(frozen=True, eq=False)
class PointEntries:
    """What each of this rank's places adds to a matrix or load, for a coefficient that is 1 there.

    Entry k adds `values[k]` at (`rows[k]`, `columns[k]`), in global numbers, and belongs to the
    local place `places[k]`. Rows are free nodes, of any rank. A load's columns are 0.
    """

    places: Array
    rows: Array
    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class FieldTerm(Generic[T]):
    """factor(ξ) times `assemble(field(ξ))`, where `assemble` is linear."""

    factor: Formula
    field: Field
    assemble: Callable[[Array], T]
    key: str | None = None
    by_point: Callable[[], PointEntries] | None = None


Terms = Sequence[Term[T] | FieldTerm[T]]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mesh through all the nodes, numbered as in `Space.ordering`: free, then prescribed.

    `cells` has a row of node numbers for each cell, in VTK's order for `cell_type` (`line`,
    `triangle`, `quad`, `tetra` or `hexahedron`). A cell of higher degree is cut into linear ones.
    """

    points: Array
    cells: Array
    cell_type: str
    degree: int


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A system at one point, laid out as its terms are. Without `outputs`, the terms give them."""

    matrix: sparse.csr_array
    load: Array
    prescribed: Array
    outputs: Any = None
    offsets: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class States:
    """u at some `points`. `values` has this rank's free, then prescribed rows, and a column each.

    Within a step in time, ∂u/∂t is shift·(values − known).
    """

    points: Array
    values: Array
    known: Array | None = None
    shift: float = 0.0

    def column(self, k: int) -> States:
        one = slice(k, k + 1)
        known = None if self.known is None else self.known[:, one]
        return States(self.points[one], self.values[:, one], known, self.shift)


class Nonlinear(Protocol):
    """N(u; ξ). Its methods are collective, and give a column for each point."""

    def vectors(self, at: States) -> Array:
        """N in this rank's free rows."""

    def jacobians(self, at: States) -> Array:
        """The entries of ∂N/∂u in the free columns of `Residual.pattern`, in their order."""


@dataclass(frozen=True, eq=False)
class Residual:
    """What R = M·∂u/∂t + A·u − b + N(u) has beyond A and b.

    `mass` is laid out as A is, and `pattern` is such a matrix with a zero wherever any has an
    entry. `start` gives the free values at t = 0, or in a steady problem a guess for Newton's
    method. After `move_to` a single state, the system's snapshot is its linearisation there.
    If it `has_time`, that is the last variable, and N may hold ∂u/∂t too.
    """

    pattern: Callable[[], sparse.csr_array]
    move_to: Callable[[States], None]
    start: Terms[Array]
    nonlinear: Nonlinear | None
    mass: Terms[sparse.csr_array]
    has_time: bool


@dataclass(frozen=True, eq=False)
class Evolution:
    """Equal `steps` from t = 0 to `end`, with pictures after about `frames` of them.

    The terms of `system` have the time as a further, last variable.
    """

    system: ParameterizedSystem
    end: float
    steps: int
    frames: int


class Space(Protocol):
    """Where the unknowns live. Every method is collective."""

    def field_numbers(self) -> Array:
        """For each of this rank's free nodes, its part of a mixed space, counted from 0."""

    def to_field(self, free: Array, prescribed: Array, name: str) -> Any:
        """A Firedrake function from this rank's free and prescribed values."""

    def ordering(self) -> tuple[Array, Array]:
        """Numbers that no partition changes, for this rank's free and prescribed nodes.

        Each of the two kinds counts from 0, sorted by z, then y, then x.
        """


@dataclass(frozen=True, eq=False)
class FieldMoments:
    """A field's moments, with a row for each point of a `Geometry`, and its components."""

    name: str
    mean: Array
    std: Array


@dataclass(frozen=True, eq=False)
class Frame:
    """The pictures of all the fields at one time."""

    time: float
    pictures: list[FieldMoments]


class Drawing(Protocol):
    """How a space is shown and recognised. Methods are collective, and give this rank's rows.

    If it `has_own_mesh`, the geometry's points are its nodes, so an expansion needs no pictures.
    """

    has_own_mesh: bool

    def geometry(self) -> Geometry | None:
        """The rows of all ranks in turn make the mesh."""

    def field_moments(self, free: Array, prescribed: Array) -> list[FieldMoments]:
        """Those of each field, from the columns of an expansion."""

    def identity(self) -> tuple[Array, Array]:
        """For each free node, and each prescribed one, two numbers that tell which node it is.

        They are its place when all nodes are sorted, and the value there of a fixed function.
        """


@dataclass(eq=False, repr=False)
class ParameterizedSystem:
    """A(ξ), b(ξ) and the outputs F(ξ), each a sum of terms.

    This rank has `n_local` of the n_x free nodes, and `n_prescribed` of the others. With `n_nodes`
    for all of both kinds, a term assembles to:

    - `matrix`: a CSR array of shape (n_local, n_nodes), with global column numbers;
    - `load`: n_local values. b(ξ) is the load less A(ξ) times the prescribed values;
    - `prescribed`: n_prescribed values;
    - `outputs`: a dense or sparse array of shape (n_o, n_local + n_prescribed). The ranks' products
      with their free and prescribed values add up to the outputs;
    - `offsets`: n_o values, which the ranks' add to the outputs;
    - `rate_outputs`: as `outputs`, but what they add is their product with ∂u/∂t.

    `functionals` are the nonlinear outputs, by their rows, which are zero in F. `complete` is a
    linear map from the solved free and prescribed columns to those that users see, as where a null
    space is taken out. F acts on the former, and functionals on the latter. `doubt` says what is
    wrong with the problem, if anything, given a point and the solution there.

    `positive` maps a key to a coefficient that must be positive. `warm_up` compiles what assembly
    needs. `notes` are facts for people, such as the share of a field's variance that was kept.
    `snapshot` assembles the system at a point from the user's own statement of it, where the terms
    are not that statement themselves. An `is_opaque` system is a user's own code, which may be slow
    or fail in a far tail, so it is only ever evaluated at the points of a rule.
    `layout` describes the rows to the solvers that iterate. It is collective.
    A nonlinear system has a `residual`. One that depends on time has only an `evolution`.
    Whatever assembles does so within `as_read()`, where the mesh is as it was when the system was
    made.
    """

    comm: MPI.Intracomm
    variables: Variables
    n_local: int
    matrix: Terms[sparse.csr_array]
    load: Terms[Array]
    n_prescribed: int = 0
    prescribed: Terms[Array] = ()
    outputs: Terms[Any] = ()
    offsets: Terms[Array] = ()
    rate_outputs: Terms[Any] = ()
    functionals: Mapping[int, Functional] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)
    complete: Callable[[Array, Array], tuple[Array, Array]] | None = None
    diagnose: Callable[[Array, Array, Array], str | None] | None = None
    space: Space | None = None
    drawing: Drawing | None = None
    positive: Mapping[str, FormulaField] = field(default_factory=dict)
    warm_up: Callable[[], None] = lambda: None
    advice_if_singular: str = (
        "Look for an unknown that no equation holds, or for equations that repeat each other"
    )
    snapshot: Callable[[Array], Snapshot] | None = None
    is_opaque: bool = False
    layout: Callable[[], Layout] | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    residual: Residual | None = None
    evolution: Evolution | None = None
    as_read: Callable[[], AbstractContextManager[None]] = nullcontext

    def __post_init__(self) -> None:
        self.n_x: int = self.comm.allreduce(self.n_local)
        self.n_nodes: int = self.n_x + self.comm.allreduce(self.n_prescribed)

    def __repr__(self) -> str:
        laws = zip(self.variables.names, self.variables.marginals, strict=True)
        lines = [f"{name} ~ {law}" for name, law in laws]
        more = [f"and {len(lines) - 8} more"] * (len(lines) > 8)
        return "\n  ".join([f"system of {self.n_x} unknowns", *lines[:8], *more])

    def in_time(
        self, variables: Variables, end: float, steps: int, frames: int
    ) -> ParameterizedSystem:
        """The system in the `variables` alone, where this one is in `variables.with_time(end)`."""
        no_terms: dict[str, Any] = dict.fromkeys(
            ("matrix", "load", "prescribed", "outputs", "offsets", "rate_outputs"), ()
        )
        evolution = Evolution(self, end, steps, frames)
        return replace(self, variables=variables, residual=None, evolution=evolution, **no_terms)

    def functional_values(self, point: Array, free: Array, prescribed: Array) -> Array:
        found = np.array([value(point, free, prescribed) for value in self.functionals.values()])
        for row in np.array(list(self.functionals))[~np.isfinite(found)]:
            name = self.labels.names[row] if self.labels.names else f"q[{row}]"
            where = self.variables.describe(point)
            raise InputError(f"'{name}' is not finite at {where}", "outputs")
        return found
