"""Builds the variables, the typed problem, the system and the settings from checked parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slspg.forms import problem as typed
from slspg.laws import law
from slspg.parameters import coefficients, schema
from slspg.parameters.expression import Scope, parse_expression
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, number, spatial
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.copula import correlation_matrix
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.errors import InputError
from slspg.solvers.methods import METHODS
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.settings import NAMED_WEIGHTINGS, Settings, Weighting
from slspg.stack import require_firedrake
from slspg.text import suggestion

if TYPE_CHECKING:
    from mpi4py import MPI

_NOT_SPATIAL = "this expression may depend on the random variables, but not on space"
_TIME = "t"


class Problem:
    """A parameter file with every expression parsed. Neither Firedrake nor PETSc is needed yet.

    `stored` gives the variables as earlier results have them, which may be in other coordinates.
    """

    def __init__(self, parameters: schema.Parameters, stored: Variables | None = None) -> None:
        self.parameters = parameters
        variables, self._copies = _variables(parameters)
        self.variables = stored or variables
        self._own_names = {*parameters.constants, *parameters.variables, *parameters.fields}
        self._scalar_scope, self._spatial_scope = self._scopes()
        self._outputs = [self._qoi(qoi, key) for key, qoi in parameters.outputs.items()]
        self.pde = self._pde(parameters.mesh) if parameters.mesh else None
        self._terms = {
            name: self._scaled(getattr(parameters.system, name, []), f"system.{name}")
            for name in ("matrix", "rhs")
        }
        scope = self._scalar_scope
        if parameters.time and _TIME not in self._own_names:
            scope = {**scope, _TIME: "a weighting is the same at all times"}
        scale = (parameters.weighting or schema.Weighting()).scale
        self._weighting_scale = parse_expression(scale, scope, "weighting.scale")

    def basis(self, degree: int) -> Basis:
        table = self.parameters.basis
        return index_set(self.variables, degree, table.kind, table.q, table.weights)

    def system(self, comm: MPI.Intracomm) -> ParameterizedSystem:
        """Build the mesh, or read the matrices. This is collective."""
        from slspg.parameters.matrix_files import read_matrix, read_vector
        from slspg.solvers.model.from_matrices import system_from_matrices

        outputs = [
            replace(qoi, matrix=read_matrix(table.file, f"{qoi.key}.file", comm))
            if table.file
            else qoi
            for qoi, table in zip(self._outputs, self.parameters.qoi, strict=True)
        ]
        if self.pde is not None:
            require_firedrake()
            from slspg.forms.pde.weak_form import build_system

            return build_system(replace(self.pde, qoi=outputs), comm)
        matrix, rhs = (
            [
                (read(file, f"{key}.file", comm), scale, key)
                for file, scale, key in self._terms[name]
            ]
            for name, read in (("matrix", read_matrix), ("rhs", read_vector))
        )
        terms, counts = _stacked(outputs, rhs[0][0].shape[0], comm)
        system = system_from_matrices(self.variables, matrix, rhs, terms, comm)
        return replace(system, labels=typed.labels_of(outputs, counts, fields=()))

    def settings(self, comm: MPI.Intracomm) -> Settings:
        """Return the solver's settings.

        This is collective, since it may read a weighting's file.
        """
        from slspg.parameters.matrix_files import read_matrix

        given, weighting = self.parameters, None
        if given.weighting or any(METHODS[name].needs_weighting for name in given.solve.methods):
            matrix: Any = (given.weighting or schema.Weighting()).matrix
            if matrix not in NAMED_WEIGHTINGS:
                matrix = read_matrix(matrix, "weighting.matrix", comm)
                matrix = matrix.T if matrix.shape[1] == 1 else matrix  # A vector is one row.
            weighting = Weighting(matrix, self._weighting_scale)
        return Settings(weighting=weighting, **given.solve.model_dump(exclude={"methods"}))

    def _scalar(self, text: str | float, key: str) -> Formula:
        return parse_expression(text, self._scalar_scope, key)

    def _spatial(self, text: str | float, key: str) -> Formula:
        return parse_expression(text, self._spatial_scope, key)

    def _coefficient(self, text: str | float, key: str) -> Formula:
        """Parse a coefficient, in which `u` is the solution unless the file defines its own `u`."""
        return parse_expression(text, self._spatial_scope | self._solution(), key)

    def _solution(self) -> dict[str, Formula]:
        return (
            {} if typed.SOLUTION in self._own_names else {typed.SOLUTION: spatial(typed.SOLUTION)}
        )

    def _nodal(self, text: str | float, key: str) -> Formula:
        scope = dict(self._spatial_scope)
        if typed.REGION not in self._own_names:
            scope[typed.REGION] = "a node may belong to several regions"
        return parse_expression(text, scope, key)

    def _scaled(
        self, terms: Sequence[schema.SystemTerm], table: str
    ) -> list[tuple[str, Formula, str]]:
        return [
            (term.file, self._scalar(term.scale, f"{table}[{k}].scale"), f"{table}[{k}]")
            for k, term in enumerate(terms)
        ]

    def _scopes(self) -> tuple[Scope, dict[str, Any]]:
        """Return the names that expressions of ξ alone may use, and those for x and ξ."""
        given, mesh = self.parameters, self.parameters.mesh
        axes = typed.AXES[: len(mesh.cells or typed.AXES)] if mesh else ()
        taken = dict.fromkeys(axes, "a coordinate")
        for table in ("constants", "variables", "fields"):
            for name in getattr(given, table):
                if name in taken:
                    raise InputError(f"the name is already {taken[name]}", f"{table}.{name}")
                taken[name] = f"that of {table}.{name}"
        absent = f"the mesh is {len(axes)}-D" if mesh else "a problem of matrices has no space"
        scalar: dict[str, Formula | Sequence[Formula] | str] = {
            **dict.fromkeys(typed.AXES, absent),
            **{name: number(value) for name, value in given.constants.items()},
            **{name: list(map(self.variables.formula, at)) for name, at in self._copies.items()},
        }
        if mesh:
            scalar.setdefault(typed.SOLUTION, "this expression cannot depend on the solution")
            scalar.setdefault(_TIME, "the time needs a [time] table")
        if given.time and _TIME not in taken:
            scalar[_TIME] = self.variables.with_time(given.time.end).formula(len(self.variables))
        spatial_names = {axis: spatial(axis) for axis in axes}
        if mesh and typed.REGION not in taken:
            spatial_names[typed.REGION] = spatial(typed.REGION)
        for name in given.fields:
            spatial_names[name] = typed.field_formula(
                name, self.variables, self._field_indices(name)
            )
        return {**scalar, **dict.fromkeys(spatial_names, _NOT_SPATIAL)}, {**scalar, **spatial_names}

    def _field_indices(self, field: str) -> list[int]:
        names, key = self.parameters.fields[field].variables, f"fields.{field}.variables"
        for name in (name for name in names if name not in self._copies):
            raise InputError(f"unknown variable '{name}'{suggestion(name, self._copies)}", key)
        return [index for name in names for index in self._copies[name]]

    def _pde(self, mesh: schema.Mesh) -> typed.Problem:
        given = self.parameters
        assert given.pde is not None and given.element is not None
        if given.pde.wind and mesh.cells and len(given.pde.wind) != len(mesh.cells):
            raise InputError(f"needs {len(mesh.cells)} entries, one for each axis", "pde.wind")
        return typed.Problem(
            mesh=typed.MeshFile(Path(mesh.file))
            if mesh.file
            else typed.Box(**mesh.model_dump(exclude={"file"})),
            variables=self.variables,
            equation=typed.Equation(
                diffusivity=coefficients.diffusivity(
                    given.pde.diffusivity, "pde.diffusivity", self._coefficient
                ),
                source=coefficients.scalar(given.pde.source, "pde.source", self._coefficient),
                wind=[self._coefficient(w, f"pde.wind[{k}]") for k, w in enumerate(given.pde.wind)],
                reaction=coefficients.scalar(given.pde.reaction, "pde.reaction", self._coefficient),
                stabilisation=given.pde.stabilisation,
                delta=given.pde.delta,
                guess=None
                if given.pde.guess is None
                else self._nodal(given.pde.guess, "pde.guess"),
            ),
            time=self._time(given.time) if given.time else None,
            boundaries=[self._boundary(b, f"boundary[{k}]") for k, b in enumerate(given.boundary)],
            element=typed.Element(**given.element.model_dump()),
            fields=[
                typed.RandomField(
                    name, self._field_indices(name), **field.model_dump(exclude={"variables"})
                )
                for name, field in given.fields.items()
            ],
        )

    def _time(self, table: schema.Time) -> typed.Time:
        initial = self._nodal(table.initial, "time.initial")
        capacity = coefficients.scalar(
            table.capacity, "time.capacity", self._coefficient, must_cover=True
        )
        return typed.Time(table.end, table.steps, table.frames, initial, capacity)

    def _boundary(self, table: schema.Boundary, key: str) -> typed.Boundary:
        parse = self._nodal if table.kind == "dirichlet" else self._coefficient
        value = parse(0 if table.periodic else getattr(table, table.kind), f"{key}.{table.kind}")
        ambient = self._coefficient(table.ambient or 0, f"{key}.ambient")
        return typed.Boundary(table.kind, value, table.ids, ambient, table.at or ())

    def _qoi(self, table: schema.Qoi, key: str) -> typed.Qoi:
        plain = {"kind", "count", "seed", "at", "ids", "name", "limit"}
        keys = table.model_dump(include=plain, exclude_none=True)
        if table.weight is not None:
            keys["weight"] = coefficients.scalar(table.weight, f"{key}.weight", self._spatial)
        if table.integrand is not None:
            if not self._solution():
                cause = "`u` must stand for the solution here, so give the file's own another name"
                raise InputError(cause, f"{key}.integrand")
            keys["integrand"] = self._coefficient(table.integrand, f"{key}.integrand")
        return typed.Qoi(scale=self._scalar(table.scale, f"{key}.scale"), key=key, **keys)


def _stacked(
    outputs: Sequence[typed.Qoi], n_x: int, comm: MPI.Intracomm
) -> tuple[list[tuple[Any, Formula, str]], list[int]]:
    """Return a term of F for each `[[qoi]]` of a problem of matrices, and each one's row count."""
    from slspg.solvers.linalg.scattered import Scattered, random_columns

    def rows_of(qoi: typed.Qoi) -> Any:
        if qoi.matrix is None:
            return Scattered.of_rows(comm, random_columns(comm, qoi.seed, qoi.count, n_x).T).T
        return qoi.matrix.T if qoi.matrix.shape == (n_x, 1) else qoi.matrix

    blocks = list(map(rows_of, outputs))
    counts = [block.shape[0] for block in blocks]
    terms = [
        (
            block.lowered(sum(counts[:k]), sum(counts)),
            qoi.scale,
            qoi.key + ".file" * bool(qoi.matrix),
        )
        for k, (block, qoi) in enumerate(zip(blocks, outputs, strict=True))
    ]
    return terms, counts


def _variables(parameters: schema.Parameters) -> tuple[Variables, dict[str, range]]:
    """Return the variables in the file's order, and the positions of each table's copies."""
    names: list[str] = []
    laws: list[Law] = []
    copies = {}
    for name, table in parameters.variables.items():
        try:
            given = table.model_dump(exclude={"distribution", "count"}, exclude_none=True)
            made = law(table.distribution, **given)
        except InputError as error:
            hint = suggestion(error.key or "", schema.Variable.model_fields)
            hint = (
                hint if hint.endswith("?") and error.key not in schema.Variable.model_fields else ""
            )
            raise InputError(error.cause + hint, f"variables.{name}.{error.key}") from None
        own = [f"{name}[{k}]" for k in range(table.count)] if table.count else [name]
        copies[name] = range(len(names), len(names) + len(own))
        names += own
        laws += [made] * len(own)
    correlation = _correlation(parameters.correlation, names, copies)
    return Variables(names, laws).correlated(correlation), copies


def _correlation(
    tables: Sequence[schema.Correlation], names: Sequence[str], copies: dict[str, range]
) -> Array | None:
    """Return the correlation matrix of all the variables, of which each table gives a block."""
    if not tables:
        return None
    known = {name: range(m, m + 1) for m, name in enumerate(names)} | copies
    matrix, taken = np.eye(len(names)), set()
    for k, table in enumerate(tables):
        key, members = f"correlation[{k}].variables", []
        for written in table.variables:
            if (name := "".join(written.split())) not in known:
                raise InputError(f"unknown variable '{written}'{suggestion(name, known)}", key)
            for m in known[name]:
                if m in taken:
                    cause = "a variable can be named only once, in one table"
                    raise InputError(f"'{names[m]}' is named twice: {cause}", key)
                taken.add(m)
                members.append(m)
        if len(members) < 2:
            raise InputError("needs at least two variables", key)
        matrix[np.ix_(members, members)] = correlation_matrix(
            table.matrix, [names[m] for m in members], f"correlation[{k}].matrix"
        )
    return matrix
