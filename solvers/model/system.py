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
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.model.labels import Labels

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
# J(u, ξ), from a point and this rank's free and prescribed values. It is collective.
Functional = Callable[[Array, Array, Array], float]
# A batch of samples holds at most this many matrix entries on a rank (160 MB).
MOST_BATCH_NUMBERS = 2e7
# More samples at once would not make the dense products with ψ any faster.
MOST_BATCH_POINTS = 256


@dataclass(frozen=True, eq=False)
class FormulaField:
    """A coefficient c(x, ξ) at this rank's spatial points x, such as its quadrature points.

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


class BatchedField(SampledField):
    """Such a vector whose `function` takes all the points at once, and gives a column for each."""

    def __call__(self, points: Array) -> Array:
        return self.function(points).T


Field = FormulaField | SampledField


@dataclass(frozen=True, eq=False)
class Term(Generic[T]):
    """factor(ξ) times a fixed matrix or vector. `key` names its source in error messages."""

    factor: Formula
    assemble: Callable[[], T]
    key: str | None = None


@dataclass(frozen=True, eq=False)
class PointEntries:
    """What each of this rank's spatial points adds to a matrix or load, for a coefficient of 1.

    Entry k adds `values[k]` at (`rows[k]`, `columns[k]`), in global numbers, and belongs to the
    local point `quadrature_points[k]`. Rows are free nodes, of any rank. A load's columns are 0.
    """

    quadrature_points: Array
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


def variables_of(terms: Terms[Any]) -> frozenset[int]:
    """Return the numbers of the coordinates on which any of the terms depends."""
    fields = (term.field.variables for term in terms if isinstance(term, FieldTerm))
    return frozenset().union(*(term.factor.variables for term in terms), *fields)


def fields_of(terms: Terms[Any]) -> list[Field]:
    """Return the coefficients of the terms that do not separate in x and ξ."""
    return [term.field for term in terms if isinstance(term, FieldTerm)]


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
    """u at some `points`, which are samples ξ, followed in a transient problem by the time.

    `values` has this rank's free rows, then its prescribed ones, and a column for each point.
    Within a stage in time, ∂u/∂t is shift·(values − known).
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
    """N(u; ξ), which in time may hold ∂u/∂t too. Its methods are collective."""

    def vectors(self, at: States) -> Array:
        """Return N in this rank's free rows, with a column for each point."""

    def jacobians(self, at: States) -> Array:
        """Return the entries of ∂N/∂u in the free columns of the system's `pattern`, likewise."""


@dataclass(frozen=True)
class TimeSpan:
    """Equal `steps` from t = 0 to `end`. The fields' moments are kept after `frames` of them."""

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
    """The moments of all the fields at one time."""

    time: float
    field_moments: list[FieldMoments]


class Drawing(Protocol):
    """How a space is shown and recognised. Methods are collective, and give this rank's rows.

    If it `has_own_mesh`, the geometry's points are its nodes, so an expansion gives the moments
    there.
    """

    has_own_mesh: bool

    def geometry(self) -> Geometry | None:
        """The rows of all ranks in turn make the mesh."""

    def field_moments(self, free: Array, prescribed: Array) -> list[FieldMoments]:
        """Return the moments of each field, from the columns of an expansion."""

    def identity(self) -> tuple[Array, Array]:
        """For each free node, and each prescribed one, two numbers that tell which node it is.

        They are its position when all nodes are sorted, and the value there of a fixed function.
        """


@dataclass(eq=False, repr=False)
class ParameterizedSystem:
    """The problem M·∂u/∂t + A·u + N(u) = b with the outputs F·u, as its maker states it.

    A linear steady problem has no M and no N. This rank has `n_local` of the n_x free nodes, and
    `n_prescribed` of the others. There are `n_nodes` of both kinds on all the ranks together.

    Attributes:
        variables: The random variables ξ. In time, formulas take the `coordinates` instead.
        matrix: The terms of A. Each assembles to a CSR array of shape (n_local, n_nodes), with
            global column numbers.
        mass: The terms of M, likewise.
        load: Terms of n_local values. b is their sum, less A times the prescribed values.
        prescribed: Terms of n_prescribed values.
        start: Terms of n_local values: u at t = 0, or a first guess for Newton's method.
        outputs: The terms of F, dense or sparse, of shape (n_o, n_local + n_prescribed). The ranks'
            products with their free and prescribed values add up to the outputs.
        rate_outputs: Such terms that multiply ∂u/∂t.
        offsets: Terms of n_o values, which each rank adds to the outputs.
        functionals: The nonlinear outputs, by their rows, which are zero in F.
        pattern: Gives a matrix with a zero wherever A, M or ∂N/∂u has an entry.
        matrix_entries: Takes N points to A's entries on that pattern, with a column for each. It
            is for an A that has too many terms to assemble each on its own.
        complete: A linear map from the solved free and prescribed columns to those that users see,
            as where a null space is taken out. F acts on the former, and functionals on the latter.
        diagnose: Says what is wrong with the problem, if anything, given a point and u there.
        positive: The coefficients that must be positive, by their keys.
        warm_up: Compiles what assembly needs.
        snapshot: Assembles the system at one point from the user's own statement of it, where the
            terms are not that statement. It is linearised at the state of the last `move_to`.
        is_opaque: Whether the system is a user's own code, which may be slow or fail in a far
            tail, so that it is evaluated only at the samples of a rule.
        layout: Describes the rows to the solvers that iterate. It is collective.
        notes: Facts for people, such as the fraction of a field's variance that was kept.
        as_read: The context of all assembly, in which the mesh is as it was when this was made.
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
    nonlinear: Nonlinear | None = None
    mass: Terms[sparse.csr_array] = ()
    start: Terms[Array] = ()
    pattern: Callable[[], sparse.csr_array] | None = None
    matrix_entries: Callable[[Array], Array] | None = None
    move_to: Callable[[States], None] = lambda _: None
    time: TimeSpan | None = None
    as_read: Callable[[], AbstractContextManager[None]] = nullcontext

    def __post_init__(self) -> None:
        self.n_x: int = self.comm.allreduce(self.n_local)
        self.n_nodes: int = self.n_x + self.comm.allreduce(self.n_prescribed)
        self.coordinates = self.variables.with_time(self.time.end) if self.time else self.variables

    def __repr__(self) -> str:
        laws = zip(self.variables.names, self.variables.marginals, strict=True)
        lines = [f"{name} ~ {law}" for name, law in laws]
        more = [f"and {len(lines) - 8} more"] * (len(lines) > 8)
        return "\n  ".join([f"system of {self.n_x} unknowns", *lines[:8], *more])

    @property
    def is_linear_and_steady(self) -> bool:
        return self.nonlinear is None and self.time is None

    @property
    def all_terms(self) -> Terms[Any]:
        return [*self.matrix, *self.mass, *self.load, *self.start, *self.output_terms]

    @property
    def output_terms(self) -> Terms[Any]:
        """The terms that take the solved values to the outputs."""
        return [*self.prescribed, *self.outputs, *self.offsets]

    def in_time(
        self, variables: Variables, end: float, steps: int, frames: int
    ) -> ParameterizedSystem:
        """Return the transient system, where this one was made in `variables.with_time(end)`."""
        return replace(self, variables=variables, time=TimeSpan(end, steps, frames))

    def completed(self, free: Array, prescribed: Array) -> tuple[Array, Array]:
        return self.complete(free, prescribed) if self.complete else (free, prescribed)

    def functional_values(self, point: Array, free: Array, prescribed: Array) -> Array:
        found = np.array([value(point, free, prescribed) for value in self.functionals.values()])
        for row in np.array(list(self.functionals))[~np.isfinite(found)]:
            name = self.labels.names[row] if self.labels.names else f"q[{row}]"
            where = self.coordinates.describe(point)
            raise InputError(f"'{name}' is not finite at {where}", "outputs")
        return found
