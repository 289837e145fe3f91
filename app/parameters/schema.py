"""The tables and keys of a parameter file, with their defaults and the rules between them.

The key of an `InputError` raised here is relative to the table that raises it.
"""

import warnings
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from slspg.forms.problem import FRAMES
from slspg.parameters.values import (
    LISTED,
    Coefficient,
    Expression,
    ExtendedNumber,
    File,
    Group,
    Marker,
    MatrixCoefficient,
    Name,
    Number,
    Positive,
    Text,
    WeightingMatrix,
    Whole,
    one_of,
    refuse,
    registered,
)
from slspg.solvers.algebra import PRECONDITIONERS, SOLVERS
from slspg.solvers.errors import InputError
from slspg.solvers.methods import METHODS
from slspg.solvers.settings import CHECK_SAMPLES, CHOICES
from slspg.text import suggestion

# A cubic basis resolves a mildly nonlinear response, and has only 286 modes in ten variables.
DEFAULT_DEGREE = 3
_SHAPES = {1: ("interval",), 2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
_QOI_KEYS = {
    "random": ("count", "seed"), "load-mass": (), "integral": ("weight", "integrand", "ids"),
    "points": ("at",), "matrix": ("file",), "flux": ("ids",), "norm": ("weight", "ids"),
    "energy": ("weight",), "max": (), "min": (),
}  # fmt: skip
_QOI_DEFAULTS = {"count": 100, "seed": 0, "weight": 1, "integrand": None, "ids": None}
CONDITIONS = ("dirichlet", "neumann", "robin", "source", "periodic")
_COVARIANCES = ("separable-exponential", "exponential", "gaussian", "matern")

Count = Annotated[Whole, Field(ge=1)]
Coordinates = Annotated[list[Number], Field(min_length=1, max_length=3), LISTED]
Groups = Annotated[list[Group], Field(min_length=1), LISTED]
SpatialPoints = Annotated[list[Coordinates], Field(min_length=1), LISTED]


class Table(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise refuse("a table", data)
        for key in data if cls.model_config.get("extra") != "allow" else ():
            if key not in cls.model_fields:
                raise InputError(f"unknown key{suggestion(key, cls.model_fields)}", key)
        return data

    def _ignore(self, table: str, keys: list[str], why: str) -> None:
        for key in (key for key in keys if key in self.model_fields_set):
            warnings.warn(f"{table}.{key} has no effect {why}", stacklevel=2)
            setattr(self, key, type(self).model_fields[key].default)


class Mesh(Table):
    lower: Coordinates | None = None
    upper: Coordinates | None = None
    cells: Annotated[list[Count], Field(min_length=1, max_length=3), LISTED] | None = None
    shape: Annotated[str, one_of(*(s for both in _SHAPES.values() for s in both))] | None = None
    file: File | None = None

    @model_validator(mode="before")
    @classmethod
    def _same_cells_each_way(cls, data: Any) -> Any:
        if isinstance(data, dict) and not isinstance(data.get("cells", []), list):
            corners = [data[key] for key in ("lower", "upper") if isinstance(data.get(key), list)]
            return {**data, "cells": [data["cells"]] * (len(corners[0]) if corners else 1)}
        return data

    @model_validator(mode="after")
    def _box_or_file(self) -> Self:
        if self.file is not None:
            for key in sorted(self.model_fields_set - {"file"}):
                raise InputError("describes a box, and cannot be given with `file`", key)
            return self
        if self.cells is None:
            raise InputError("is required, unless `file` names a Gmsh mesh", "cells")
        dimension = len(self.cells)
        self.lower, self.upper = self.lower or [0.0] * dimension, self.upper or [1.0] * dimension
        if not len(self.lower) == len(self.upper) == dimension:
            key = "cells" if len(self.lower) == len(self.upper) else "upper"
            key = "lower" if len(self.upper) == dimension else key
            lengths = f"{len(self.lower)}, {len(self.upper)} and {dimension}"
            raise InputError(f"lower, upper and cells must be of one length, not {lengths}", key)
        if any(low >= high for low, high in zip(self.lower, self.upper, strict=True)):
            raise InputError(f"must be greater than lower, {self.lower}, in every entry", "upper")
        if self.shape not in (None, *_SHAPES[dimension]):
            shapes = " or ".join(_SHAPES[dimension])
            raise InputError(f"a {dimension}-D box has cells of the shape {shapes}", "shape")
        self.shape = self.shape or _SHAPES[dimension][0]
        return self


class Element(Table):
    degree: Annotated[Whole, Field(ge=1, le=20)] = 1
    quadrature_degree: Annotated[Whole, Field(ge=0, le=100)] | None = None


class Variable(Table):
    """A table `[variables.NAME]`. Any key that is not listed is a parameter of the distribution."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ExtendedNumber]

    distribution: Text = "normal"
    count: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    truncate: Annotated[list[ExtendedNumber], LISTED] | None = None
    file: File | None = None
    column: Text | None = None
    missing: Annotated[list[Marker], LISTED] | None = None
    values: Annotated[list[Number], LISTED] | None = None
    weights: Annotated[list[Number], LISTED] | None = None


class Correlation(Table):
    variables: Annotated[list[Text], Field(min_length=1), LISTED]
    matrix: Annotated[list[Annotated[list[Number], LISTED]], LISTED]


class RandomField(Table):
    variables: Annotated[list[Text], Field(min_length=1), LISTED]
    covariance: Annotated[Any, one_of(*_COVARIANCES)] = _COVARIANCES[0]
    correlation_length: Positive
    std: Annotated[Number, Field(ge=0)] = 1.0
    smoothness: Positive | None = None

    @model_validator(mode="after")
    def _smoothness(self) -> Self:
        if self.covariance != "matern":
            self._ignore("fields", ["smoothness"], f"on the covariance '{self.covariance}'")
        elif self.smoothness is None:
            raise InputError("is required by the covariance 'matern'", "smoothness")
        return self


class Pde(Table):
    diffusivity: MatrixCoefficient = 1
    source: Coefficient = 0
    wind: Annotated[list[Expression], Field(max_length=3), LISTED] = []
    reaction: Coefficient = 0
    stabilisation: Annotated[Any, one_of("none", "streamline", "supg")] = "none"
    delta: Annotated[Any, one_of("frozen", "per-sample")] = "frozen"
    guess: Expression | None = None


class Time(Table):
    end: Positive
    steps: Annotated[Count, Field(le=10**7)]
    initial: Expression = 0
    capacity: Coefficient = 1
    frames: Count = FRAMES


class Boundary(Table):
    dirichlet: Expression | None = None
    neumann: Expression | None = None
    robin: Expression | None = None
    ambient: Expression | None = None
    source: Expression | None = None
    periodic: Literal[True] | None = None
    ids: Groups | None = None
    at: SpatialPoints | None = None

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in CONDITIONS) != 1:
            raise InputError(f"needs exactly one of {', '.join(f'`{k}`' for k in CONDITIONS)}")
        if self.ambient is not None and self.kind != "robin":
            raise InputError("belongs with `robin`, in κ ∂u/∂n = robin·(ambient − u)", "ambient")
        if self.at and self.ids:
            raise InputError("give either `ids` or `at`, not both", "at")
        if self.kind == "source" and not (self.at or self.ids):
            raise InputError("needs the `ids` of physical points, or coordinates in `at`", "source")
        return self

    @property
    def kind(self) -> Any:
        return next(kind for kind in CONDITIONS if getattr(self, kind) is not None)


class SystemTerm(Table):
    file: File
    scale: Expression = 1


class System(Table):
    matrix: Annotated[list[SystemTerm], Field(min_length=1), LISTED]
    rhs: Annotated[list[SystemTerm], Field(min_length=1), LISTED]


class Qoi(Table):
    kind: Annotated[Any, one_of(*_QOI_KEYS)] = "random"
    scale: Expression = 1
    count: Annotated[Count, Field(le=10**6)] | None = None
    seed: Annotated[Whole, Field(ge=0)] | None = None
    weight: Coefficient | None = None
    integrand: Expression | None = None
    ids: Groups | None = None
    at: SpatialPoints | None = None
    file: File | None = None
    name: Annotated[Text, Field(min_length=1, max_length=100)] | None = None
    limit: Number | None = None

    @model_validator(mode="after")
    def _keys_of_the_kind(self) -> Self:
        own = _QOI_KEYS[self.kind]
        others = dict.fromkeys(key for keys in _QOI_KEYS.values() for key in keys if key not in own)
        self._ignore("qoi", list(others), f"on outputs of the kind '{self.kind}'")
        for key in (key for key in own if getattr(self, key) is None):
            if key not in _QOI_DEFAULTS:
                raise InputError(f"is required by the kind '{self.kind}'", key)
            setattr(self, key, _QOI_DEFAULTS[key])
        return self


class Weighting(Table):
    matrix: WeightingMatrix = "identity"
    scale: Expression = 1


Degree = Annotated[Whole, Field(ge=0)]


class Basis(Table):
    degree: Annotated[list[Degree], Field(min_length=1), LISTED] | None = None
    kind: Annotated[str, one_of("total", "tensor", "hyperbolic")] = "total"
    q: Annotated[Positive, Field(le=1)] = 0.5
    weights: Annotated[list[Positive], Field(min_length=1), LISTED] | None = None
    tolerance: Positive | None = None
    qoi_tolerance: Positive | None = None

    @property
    def is_adaptive(self) -> bool:
        return self.tolerance is not None or self.qoi_tolerance is not None

    @model_validator(mode="after")
    def _fixed_or_adaptive(self) -> Self:
        if not self.is_adaptive:
            self.degree = list(dict.fromkeys(self.degree or [DEFAULT_DEGREE]))
        elif self.degree is not None:
            key = "qoi_tolerance" if self.tolerance is None else "tolerance"
            raise InputError(f"give either `degree` or `{key}`, not both", key)
        else:
            self._ignore("basis", ["weights"], "on a basis that adapts to a tolerance")
        return self


class Solve(Table):
    methods: Annotated[list[Annotated[str, registered(METHODS)]], Field(min_length=1), LISTED] = [
        "galerkin"
    ]
    operator: Annotated[str, registered(SOLVERS)] = "kronecker"
    preconditioner: Annotated[str, registered(PRECONDITIONERS, "auto")] = "auto"
    expectations: Annotated[str, one_of(*CHOICES["expectations"])] = "auto"
    errors: Annotated[str, one_of(*CHOICES["errors"])] = "auto"
    minimiser: Annotated[str, one_of(*CHOICES["minimiser"])] = "nearest"
    rank: Annotated[str, one_of(*CHOICES["rank"])] = "auto"
    rtol: Annotated[Positive, Field(lt=1)] | None = None
    samples: Annotated[Whole, Field(ge=1, le=2**24)] | None = None
    check: Annotated[Whole, Field(ge=0, le=1000)] = CHECK_SAMPLES

    @model_validator(mode="after")
    def _each_method_once(self) -> Self:
        self.methods = list(dict.fromkeys(self.methods))
        return self


class Parameters(Table):
    """A whole parameter file. `provenance` is a record that a run leaves, and is never acted on."""

    constants: dict[Name, Number] = {}
    mesh: Mesh | None = None
    element: Element | None = None
    variables: dict[Name, Variable] = {}
    correlation: Annotated[list[Correlation], LISTED] = []
    fields: dict[Name, RandomField] = {}
    pde: Pde | None = None
    boundary: Annotated[list[Boundary], LISTED] = []
    time: Time | None = None
    system: System | None = None
    qoi: Annotated[list[Qoi], LISTED] = []
    weighting: Weighting | None = None
    basis: Basis = Field(default={}, validate_default=True)
    solve: Solve = Solve()
    provenance: dict[str, Any] = Field(default={}, exclude=True)

    @model_validator(mode="after")
    def _one_kind_of_problem(self) -> Self:
        if self.system is not None:
            for key in ("mesh", "element", "fields", "pde", "boundary", "time"):
                if getattr(self, key):
                    raise InputError("belongs to a PDE, and cannot be given with [system]", key)
            for key, qoi in self.outputs.items():
                if qoi.kind not in ("random", "matrix"):
                    cause = "without a mesh, the kinds are 'random' and 'matrix'"
                    raise InputError(cause, f"{key}.kind")
        elif self.mesh is None:
            raise InputError("is required, unless [[system.matrix]] gives the matrices", "mesh")
        elif self.pde is None:
            raise InputError("is required: give at least the source or the diffusivity", "pde")
        else:
            self.element = self.element or Element()
        if not self.variables:
            raise InputError("at least one [variables.NAME] table is required", "variables")
        for name in self.solve.methods:
            if METHODS[name].needs_outputs and not self.qoi:
                raise InputError(f"is required by the method '{name}' in solve.methods", "qoi")
        if self.time and self.pde:
            self.pde._ignore("pde", ["guess"], "in time, where each step starts from the last")
        if self.basis.qoi_tolerance and not self.qoi:
            raise InputError("is required by basis.qoi_tolerance", "qoi")
        return self

    @property
    def outputs(self) -> dict[str, Qoi]:
        """The entries of `qoi`, by their keys."""
        return {"qoi" if len(self.qoi) == 1 else f"qoi[{k}]": qoi for k, qoi in enumerate(self.qoi)}

    def resolved(self) -> dict[str, Any]:
        """Return plain data for TOML, with the defaults filled in and absolute paths."""
        found = {key: value for key, value in self.model_dump(exclude_none=True).items() if value}
        return found | ({"qoi": found["qoi"][0]} if len(self.qoi) == 1 else {})
