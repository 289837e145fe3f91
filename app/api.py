"""Making a parameterized system from Python, and solving it."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from slspg.arguments import petsc_options_of, require
from slspg.forms.user.time import Time
from slspg.jobs.job import read_problem
from slspg.jobs.memory import least_memory, require_memory
from slspg.laws import as_law
from slspg.parameters import schema
from slspg.parameters.document import Source, naming, validate_table
from slspg.parameters.expression import parse_expression
from slspg.parameters.overrides import Overrides
from slspg.parameters.values import choose
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.values import points_at
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.methods import METHODS
from slspg.solvers.model.labels import Labels
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.settings import Settings, Weighting
from slspg.stack import require_firedrake, start_petsc
from slspg.text import suggestion
from slspg.warning_record import keeps_warnings, recorded_warnings

if TYPE_CHECKING:
    from mpi4py import MPI

    from slspg.solved import SolvedRun


@keeps_warnings
def from_file(source: Source, overrides: Overrides = None) -> ParameterizedSystem:
    """The system that a parameter file, or a bundled case, describes.

    `overrides` maps dotted keys to values, or lists strings "KEY=VALUE". The tables `[basis]`,
    `[solve]` and `[weighting]` are checked, but what `solve` does is set by its own arguments.
    """
    require(source, str | PathLike, "the path of a parameter file, or a case's name", "source")
    comm = start_petsc()
    with naming(source):
        problem = read_problem(source, overrides, comm)
        require_memory(sum(least_memory(problem.parameters, 1).values()), comm, "mesh.cells")
        return problem.system(comm)


@keeps_warnings
def from_forms(
    a: Any,
    L: Any = None,
    bcs: Any = (),
    *,
    laws: Mapping[Any, Any],
    outputs: Any = (),
    correlation: Any = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    time: Time | None = None,
) -> ParameterizedSystem:
    """The system of a Firedrake problem a(u, v) = L(v), with a law for each uncertain Constant.

    In the place of `a` and `L`, pass `a == L` or a LinearVariationalProblem. `outputs` is a list,
    or a dict by name. `correlation` is the correlation matrix of all the variables' normal scores.
    The null spaces are a VectorSpaceBasis or a MixedVectorSpaceBasis, as in Firedrake.
    With a `time`, the problem is transient.
    """
    require_firedrake()
    from slspg.forms.user.statement import statement_of
    from slspg.forms.user.system import system_from_forms

    problem = statement_of(a, L, bcs)
    return system_from_forms(
        problem, _constants(laws), outputs, correlation, nullspace, near_nullspace, time
    )


@keeps_warnings
def from_residual(
    F: Any,
    u: Any = None,
    bcs: Any = (),
    *,
    laws: Mapping[Any, Any],
    outputs: Any = (),
    correlation: Any = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    time: Time | None = None,
) -> ParameterizedSystem:
    """The system of a Firedrake problem F(u; v) = 0, which may be nonlinear in the Function `u`.

    `F` may also be `F == 0`, or a NonlinearVariationalProblem. Newton's method starts from the
    values that `u` has now. The other arguments are those of `from_forms`.
    """
    require_firedrake()
    from slspg.forms.user.statement import residual_statement
    from slspg.forms.user.system import system_from_forms

    problem = residual_statement(F, u, bcs)
    return system_from_forms(
        problem, _constants(laws), outputs, correlation, nullspace, near_nullspace, time
    )


def _constants(laws: Mapping[Any, Any]) -> dict[Any, Law]:
    if not isinstance(laws, Mapping) or not laws:
        raise InputError("expected a dictionary with a law for each uncertain Constant", "laws")
    return {
        constant: as_law(given, f"entry {m}") for m, (constant, given) in enumerate(laws.items())
    }


def random_field(
    mesh: Any,
    constants: Sequence[Any],
    covariance: str,
    correlation_length: float,
    *,
    std: float = 1.0,
    smoothness: float | None = None,
) -> tuple[Any, float]:
    """std·Σ √λ_m φ_m(x)·constants[m] as a UFL expression, and the share of variance it keeps."""
    require_firedrake()
    from firedrake import MeshGeometry

    from slspg.forms.random_fields import karhunen_loeve

    require(mesh, MeshGeometry, "a Firedrake mesh", "mesh")
    if not hasattr(constants, "__len__") or not all(hasattr(c, "ufl_shape") for c in constants):
        raise InputError("expected a list with a Constant for each mode", "constants")
    require(covariance, str, "a name, such as 'exponential'", "covariance")
    require(correlation_length, Real, "a number", "correlation_length")
    require(std, Real, "a number", "std")
    require(smoothness, Real | None, "a number", "smoothness")
    return karhunen_loeve.random_field(
        mesh, constants, covariance, correlation_length, std=std, smoothness=smoothness
    )


@keeps_warnings
def from_matrices(
    matrix: Any,
    rhs: Any,
    *,
    laws: Mapping[str, Law | Sequence[Law]],
    outputs: Any = (),
    correlation: Any = None,
    comm: MPI.Intracomm | None = None,
) -> ParameterizedSystem:
    """The system whose A(ξ), b(ξ) and outputs F(ξ) are each a list of terms, or a single term.

    A term is M or (M, scale). M is a NumPy or SciPy array, the same on every rank, or a PETSc Mat
    or Vec. A scale is a number, an expression in the names of `laws`, or a function of the array
    of the variables' values. A list of laws gives the variables NAME[0], NAME[1] and so on.
    `correlation` is the correlation matrix of all the variables' normal scores.
    """
    world = start_petsc()
    from slspg.solvers.model.from_matrices import system_from_matrices

    variables = _variables(laws, correlation)
    matrices, loads = _terms(matrix, variables, "matrix"), _terms(rhs, variables, "rhs")
    terms, labels = _outputs(outputs, variables)
    system = system_from_matrices(variables, matrices, loads, terms, _ranks(comm, world))
    return replace(system, labels=labels)


@keeps_warnings
def from_function(
    assemble: Callable[[Array], Any],
    *,
    laws: Mapping[str, Law | Sequence[Law]],
    outputs: Any = (),
    correlation: Any = None,
    comm: MPI.Intracomm | None = None,
) -> ParameterizedSystem:
    """The system whose A and b at one point are what `assemble(values)` returns.

    `values` is the array of the variables' values, in the order of `laws`. A and b are NumPy or
    SciPy arrays, the same on every rank, or a PETSc Mat and Vec. See also `from_matrices`.
    """
    world = start_petsc()
    from slspg.solvers.model.from_function import system_from_function

    variables = _variables(laws, correlation)
    terms, labels = _outputs(outputs, variables)
    return replace(
        system_from_function(assemble, variables, terms, _ranks(comm, world)), labels=labels
    )


def solve(
    system: ParameterizedSystem,
    method: str = "galerkin",
    *,
    degree: int | None = None,
    tolerance: float | None = None,
    qoi_tolerance: float | None = None,
    kind: str = "total",
    q: float = 0.5,
    weights: Sequence[float] | None = None,
    weighting: Weighting | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> SolvedRun:
    """Solve in a basis of this `degree`, or in one that grows until it meets the tolerances.

    The arguments are the keys of a parameter file's `[basis]`, and `settings` are those of its
    `[solve]`. `solver_parameters` are PETSc options for this call alone. The run has `expansion`,
    `outputs`, `errors`, `iterations`, `summary()` and `save(folder)`.
    """
    start_petsc()
    from slspg.solved import SolvedRun
    from slspg.solvers.study.driver import Study
    from slspg.solvers.study.loop import study

    require(system, ParameterizedSystem, "a system, as slspg.from_forms makes one", "system")
    require(method, str, f"one of {', '.join(METHODS.names)}. A degree goes in degree=", "method")
    require(weighting, Weighting | None, "a slspg.Weighting", "weighting")
    for name in settings.keys() & {"nullspace", "near_nullspace", "bcs", "outputs", "laws", "time"}:
        raise InputError("belongs to the problem: pass it to slspg.from_forms", name)
    for name in settings.keys() - schema.Solve.model_fields.keys():
        known = [*inspect.signature(solve).parameters, *schema.Solve.model_fields]
        raise InputError(
            f"unknown key{suggestion(name, set(known) - {'settings', 'methods'})}", name
        )
    method = choose(method, METHODS.names)
    keys: dict[str, Any] = {"degree": degree, "kind": kind, "q": q, "weights": weights}
    keys |= {"tolerance": tolerance, "qoi_tolerance": qoi_tolerance}
    table = validate_table(schema.Basis, keys)
    if "methods" in settings or len(table.degree or ()) > 1:
        raise InputError("solve makes one run, of one method and degree; slspg.run makes a sweep")
    chosen = validate_table(schema.Solve, settings).model_dump(exclude={"methods"})
    if weighting is None and METHODS[method].needs_weighting:
        raise InputError(f"the method '{method}' needs a slspg.Weighting", "weighting")
    if weighting is not None and isinstance(weighting.scale, str):
        scale = _scale(weighting.scale, system.variables, "weighting.scale")
        weighting = replace(weighting, scale=scale)
    basis = index_set(
        system.variables, max(table.degree or [1]), table.kind, table.q, table.weights
    )
    record = recorded_warnings(system, *system.variables.marginals)
    with record as messages, system.as_read(), petsc_options_of(solver_parameters):
        first = basis if table.degree else None
        with closing(Study(system, Settings(weighting=weighting, **chosen), first)) as shared:
            needed = shared.expected_memory(method, basis, shared.size, table.is_adaptive)
            require_memory(needed, system.comm, "basis.degree")
            shared.check([method], basis)
            tolerances: Any = {"tolerance": table.tolerance, "qoi_tolerance": table.qoi_tolerance}
            (run,) = study(shared, method, first, every_pass=False, **tolerances)
    return SolvedRun(**vars(run), _system=system, warnings=messages)


def solve_at(
    system: ParameterizedSystem, values: Any, *, solver_parameters: Mapping[str, Any] | None = None
) -> Array:
    """Return the outputs of deterministic solves at some values of the variables.

    The solves go in batches, and are shared out among the ranks. It is collective, and every rank
    passes the same values.

    Args:
        system: A system with outputs, as `from_forms` or one of its siblings makes it.
        values: Shape (N, n_ξ), with the variables in their order, or a dict or a data frame with a
            column for each by its name. They may lie outside the range of a law.
        solver_parameters: PETSc options for this call alone.

    Returns:
        Shape (N, n_o), on every rank. For a transient system they are the outputs at the end.

    Raises:
        ConvergenceError: If there is no solution for one of the rows, which the message names.
    """
    start_petsc()
    from slspg.solvers.points.given import outputs_at_samples

    require(system, ParameterizedSystem, "a system, as slspg.from_forms makes one", "system")
    if not system.outputs:
        raise InputError("has no outputs to return: pass outputs= when you make it", "system")
    # The warning is that a surrogate is extrapolated, and none is used here.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        samples = points_at(system.variables, values)
    with system.as_read(), petsc_options_of(solver_parameters):
        return outputs_at_samples(system, samples)


def _ranks(comm: Any, world: MPI.Intracomm) -> Any:
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    require(comm, type(world) | None, "an mpi4py communicator", "comm")
    return comm or world


def _variables(laws: Mapping[str, Any], correlation: Any) -> Variables:
    if not isinstance(laws, Mapping) or not laws or not all(isinstance(n, str) for n in laws):
        raise InputError("expected a dict of names and laws, as {'k': slspg.law('normal')}", "laws")
    named: dict[str, Any] = {}
    for name, given in laws.items():
        if isinstance(given, list | tuple) and given:
            named |= {f"{name}[{k}]": copy for k, copy in enumerate(given)}
        else:
            named[name] = given
    return Variables(list(named), list(map(as_law, named.values(), named))).correlated(correlation)


def _outputs(given: Any, variables: Variables) -> tuple[list[tuple[Any, Formula, str]], Labels]:
    """The terms of F(ξ), from a list of them, or from a dict with the terms of each named row."""
    from slspg.solvers.model.from_matrices import as_row_of

    if not isinstance(given, Mapping):
        return _terms(given, variables, "outputs"), Labels()
    terms = [
        (as_row_of(vector, row, len(given), key), scale, key)
        for row, (name, own) in enumerate(given.items())
        for vector, scale, key in _terms(own, variables, f"outputs['{name}']")
    ]
    return terms, Labels(list(map(str, given)))


def _terms(given: Any, variables: Variables, name: str) -> list[tuple[Any, Formula, str]]:
    if _is_scaled(given) or not isinstance(given, list | tuple):
        given = [given]
    elif given and all(isinstance(entry, Real) for entry in given):
        given = [np.array(given, dtype=float)]
    pairs = [term if _is_scaled(term) else (term, 1.0) for term in given]
    return [
        (array, _scale(scale, variables, f"{name}[{k}]"), f"{name}[{k}]")
        for k, (array, scale) in enumerate(pairs)
    ]


def _is_scaled(term: Any) -> bool:
    """Whether this is a pair (M, scale). A PETSc Mat can be called, but is no scale."""
    if not isinstance(term, tuple) or len(term) != 2 or isinstance(term[0], Real | tuple):
        return False
    return isinstance(term[1], str | Real) or (callable(term[1]) and not hasattr(term[1], "handle"))


def _scale(
    scale: str | float | Callable[[Array], float], variables: Variables, key: str
) -> Formula:
    if callable(scale):
        return variables.function(scale)
    scope: dict[str, list[Formula]] = {}
    for m, name in enumerate(variables.names):
        scope.setdefault(name.partition("[")[0], []).append(variables.formula(m))
    return parse_expression(scale, scope, key)
