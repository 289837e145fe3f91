"""A PDE problem as plain data: −∇·(κ∇u) + w·∇u + cu = f. Firedrake is not imported here.

Expressions are formulas in the standard coordinates (`variables.formula(m)`), whose spatial
leaves are `spatial("x")`, `spatial("y")`, `spatial("z")` and those of `field_formula`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from slspg.solvers.chaos.formula import ONE, ZERO, Formula, apply, spatial
from slspg.solvers.chaos.laws import Variables

AXES = ("x", "y", "z")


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
    """A random field in an expression. The leaf `(name, m)` stands for std·√λ_m·φ_m(x)."""
    return apply("add", *(spatial((name, m)) * variables.formula(k) for m, k in enumerate(indices)))


@dataclass(frozen=True)
class Equation:
    """The diffusivity κ, source f, wind w (empty for none) and reaction c, as functions of x and ξ.

    `delta` says whether the stabilisation's δ is taken at the variables' means or at each ξ.
    """

    diffusivity: Formula = ONE
    source: Formula = ZERO
    wind: Sequence[Formula] = ()
    reaction: Formula = ZERO
    stabilisation: Literal["none", "streamline", "supg"] = "none"
    delta: Literal["frozen", "per-sample"] = "frozen"


@dataclass(frozen=True)
class Boundary:
    """The value of u (Dirichlet) or of the flux κ ∂u/∂n (Neumann), on the facets with these ids.

    With `ids` None, it is the whole boundary. Of two Dirichlet conditions that share a node, the
    later one holds.
    """

    kind: Literal["dirichlet", "neumann"]
    value: Formula
    ids: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Qoi:
    """The quantities of interest F(ξ)u. F has the factor `scale`, a function of ξ alone.

    `random` reads `count` and `seed`, `integral` reads `weight`, and `points` reads `at`.
    `matrix` is a SciPy, NumPy or `Scattered` one, with a column for each free node,
    sorted by z, y, then x.
    """

    kind: Literal["random", "load-mass", "integral", "points", "matrix"]
    scale: Formula = ONE
    count: int = 100
    seed: int = 0
    weight: Formula = ONE
    at: Sequence[Sequence[float]] = ()
    matrix: Any = None


@dataclass(frozen=True, eq=False)
class Problem:
    """All that `pde.weak_form.build_system` needs.

    Errors about the k-th boundary, counted from 0, have keys such as `boundary[k].ids`.
    """

    mesh: Box | MeshFile
    variables: Variables
    equation: Equation
    boundaries: Sequence[Boundary] = ()
    element: Element = Element()
    fields: Sequence[RandomField] = ()
    qoi: Qoi | None = None
