"""A PDE problem as plain data: ρ ∂u/∂t − ∇·(κ∇u) + w·∇u + cu = f, with no import of Firedrake.

Expressions are formulas in the standard coordinates (`variables.formula(m)`), whose spatial
leaves are `spatial("x")`, `spatial("y")`, `spatial("z")` and those of `field_formula` and of the
regions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from slspg.solvers.chaos.formulas.formula import ONE, ZERO, Formula, apply, spatial
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.model.labels import Labels

AXES = ("x", "y", "z")
# By default a result has its fields at this many times after the start. Each is stored whole, so
# they are far fewer than the steps may be.
FRAMES = 20
# The payloads of the spatial leaves for a cell's physical id, and for u.
REGION, SOLUTION = "region", "u"
# A physical group of a Gmsh file, by its id or its name.
Group = int | str
Tensor = Sequence[Sequence[Formula]]


@dataclass(frozen=True)
class InRegion:
    """The payload of a spatial leaf that is 1 in the cells of a group, and 0 elsewhere."""

    group: Group


@dataclass(frozen=True)
class RegionList:
    """The payload of a spatial leaf that is 0, and only checks a list of regions.

    No cell may be in two of the `groups`, nor in none if they `must_cover`.
    """

    groups: tuple[Group, ...]
    must_cover: bool


@dataclass(frozen=True)
class Box:
    """A box of 1 to 3 dimensions. Its cells are quadrilaterals or hexahedra by default."""

    lower: Sequence[float]
    upper: Sequence[float]
    cells: Sequence[int]
    shape: str | None = None


@dataclass(frozen=True)
class MeshFile:
    """A Gmsh file, of format 2.2 or 4.1."""

    path: Path


@dataclass(frozen=True)
class Element:
    """Continuous Lagrange elements. The quadrature degree is 2·degree + 1 by default."""

    degree: int = 1
    quadrature_degree: int | None = None


@dataclass(frozen=True)
class RandomField:
    """The Karhunen–Loève sum std·Σ √λ_m φ_m(x) ξ_m (see `slspg.forms.random_fields`).

    ξ_m is the variable at position `indices[m]`. `smoothness` is the ν of the Matérn kernel.
    """

    name: str
    indices: Sequence[int]
    covariance: Literal["separable-exponential", "exponential", "gaussian", "matern"]
    correlation_length: float
    std: float = 1.0
    smoothness: float | None = None


def field_formula(name: str, variables: Variables, indices: Sequence[int]) -> Formula:
    """Return a random field in an expression. The leaf `(name, m)` stands for std·√λ_m·φ_m(x)."""
    return apply("add", *(spatial((name, m)) * variables.formula(k) for m, k in enumerate(indices)))


@dataclass(frozen=True)
class Equation:
    """The diffusivity κ, source f, wind w (empty for none) and reaction c, as functions of x and ξ.

    `delta` says whether the stabilisation's δ is taken at the variables' means or at each ξ.
    Any of them may hold u, and Newton's method then begins at the `guess`.
    """

    diffusivity: Formula | Tensor = ONE
    source: Formula = ZERO
    wind: Sequence[Formula] = ()
    reaction: Formula = ZERO
    stabilisation: Literal["none", "streamline", "supg"] = "none"
    delta: Literal["frozen", "per-sample"] = "frozen"
    guess: Formula | None = None


@dataclass(frozen=True)
class Time:
    """The time stepping. Formulas then have the time as a variable (`Variables.with_time`)."""

    end: float
    steps: int
    frames: int
    initial: Formula
    capacity: Formula


@dataclass(frozen=True)
class Boundary:
    """A condition on the facets or points with these `ids`, or on the points `at`.

    `value` is u, κ ∂u/∂n, the h of κ ∂u/∂n = h·(ambient − u), or the strength of a point source.
    With `ids` None, it is the whole boundary. Of two conditions that overlap, the later one holds.
    """

    kind: Literal["dirichlet", "neumann", "robin", "source", "periodic"]
    value: Formula
    ids: Sequence[Group] | None = None
    ambient: Formula = ZERO
    at: Sequence[Sequence[float]] = ()


@dataclass(frozen=True, eq=False)
class Qoi:
    """Some quantities of interest, with the factor `scale`, a function of ξ alone.

    The manual says which kind reads what. `matrix` is a SciPy, NumPy or `Scattered` one, with a
    column for each free node, sorted by z, y, then x. `key` is the entry's own.
    """

    kind: str
    scale: Formula = ONE
    count: int = 100
    seed: int = 0
    weight: Formula = ONE
    integrand: Formula = spatial(SOLUTION)  # noqa: RUF009
    ids: Sequence[Group] | None = None
    at: Sequence[Sequence[float]] = ()
    matrix: Any = None
    name: str | None = None
    limit: float | None = None
    key: str = "qoi"


def labels_of(
    outputs: Sequence[Qoi], counts: Sequence[int], fields: Sequence[RandomField]
) -> Labels:
    """Return the outputs' labels. An entry of several rows has the names NAME[0], NAME[1], …."""
    names: list[str] = []
    limits: dict[str, float] = {}
    for qoi, count in zip(outputs, counts, strict=True):
        own = [f"q[{len(names) + k}]" for k in range(count)]
        if qoi.name:
            own = [qoi.name] if count == 1 else [f"{qoi.name}[{k}]" for k in range(count)]
        if repeated := set(own) & set(names):
            raise InputError(f"two outputs have the name '{min(repeated)}'", f"{qoi.key}.name")
        names += own
        if qoi.limit is not None:
            limits |= dict.fromkeys(own, qoi.limit)
    groups: dict[str, Sequence[int]] = {}
    for field in fields:
        # Fields that share variables count as the first of them.
        if unused := [m for m in field.indices if not any(m in group for group in groups.values())]:
            groups[field.name] = unused
    return Labels(names if any(qoi.name for qoi in outputs) else (), limits, groups)


@dataclass(frozen=True, eq=False)
class Problem:
    """A whole PDE problem, as `pde.weak_form.build_system` takes it.

    Errors about the k-th boundary, counted from 0, have keys such as `boundary[k].ids`.
    """

    mesh: Box | MeshFile
    variables: Variables
    equation: Equation
    boundaries: Sequence[Boundary] = ()
    element: Element = Element()
    fields: Sequence[RandomField] = ()
    qoi: Sequence[Qoi] = ()
    time: Time | None = None
