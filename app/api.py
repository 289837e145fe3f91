"""Making a parameterized system from Python, and solving it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from slspg.job import read_problem
from slspg.memory import least_memory, require_memory
from slspg.parameters import schema
from slspg.parameters.document import Source, naming, validate_table
from slspg.parameters.expression import parse_expression
from slspg.parameters.overrides import Overrides
from slspg.parameters.values import choose
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import index_set
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.chaos.laws import Law, Variables
from slspg.solvers.errors import InputError
from slspg.solvers.methods import METHODS
from slspg.solvers.settings import Settings, Weighting
from slspg.solvers.system import ParameterizedSystem
from slspg.stack import require_firedrake, start_petsc

if TYPE_CHECKING:
    from mpi4py import MPI

    from slspg.solvers.study.run import Run


def from_file(source: Source, overrides: Overrides = None) -> ParameterizedSystem:
    """The system that a parameter file, or a bundled case, describes.

    `overrides` maps dotted keys to values, or lists strings "KEY=VALUE". The tables `[basis]`,
    `[solve]` and `[weighting]` are checked, but what `solve` does is set by its own arguments.
    """
    comm = start_petsc()
    with naming(source):
        problem = read_problem(source, overrides, comm)
        require_memory(sum(least_memory(problem.parameters, 1).values()), comm, "mesh.cells")
        return problem.system(comm)


def from_forms(
    a: Any,
    L: Any,
    bcs: Any = (),
    *,
    laws: Mapping[Any, Law],
    outputs: Any = (),
    correlation: Any = None,
    near_nullspace: Any = None,
) -> ParameterizedSystem:
    """The system of a Firedrake problem a(u, v) = L(v), with a law for each uncertain Constant.

    `correlation` is the correlation matrix of all the variables' normal scores. `near_nullspace`
    is a VectorSpaceBasis or a MixedVectorSpaceBasis, for multigrid in the place of rigid motions.
    """
    require_firedrake()
    from slspg.forms.from_forms import system_from_forms

    return system_from_forms(a, L, bcs, laws, outputs, correlation, near_nullspace)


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
    from slspg.forms.random_fields import karhunen_loeve

    return karhunen_loeve.random_field(
        mesh, constants, covariance, correlation_length, std=std, smoothness=smoothness
    )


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
    from slspg.solvers.from_matrices import system_from_matrices

    variables = _variables(laws, correlation)
    parts = {"matrix": matrix, "rhs": rhs, "outputs": outputs}
    terms = [_terms(given, variables, name) for name, given in parts.items()]
    return system_from_matrices(variables, terms[0], terms[1], terms[2], comm or world)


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
    from slspg.solvers.from_function import system_from_function

    variables = _variables(laws, correlation)
    terms = _terms(outputs, variables, "outputs")
    return system_from_function(assemble, variables, terms, comm or world)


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
    **settings: Any,
) -> Run:
    """Solve in a basis of this `degree`, or in one that grows until it meets the tolerances.

    The arguments are the keys of a parameter file's `[basis]`, and `settings` are those of its
    `[solve]`. The run has `expansion`, `errors`, `iterations` and `summary()`.
    """
    start_petsc()
    from slspg.solvers.study.driver import Study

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
    study = Study(system, Settings(weighting=weighting, **chosen), basis if table.degree else None)
    needed = study.expected_memory(method, basis, study.size, table.is_adaptive)
    require_memory(needed, system.comm, "basis.degree")
    study.check([method], basis)
    if not table.is_adaptive:
        return study.solve(method, basis)
    (run,) = study.adapt(
        method, table.tolerance, qoi_tolerance=table.qoi_tolerance, every_step=False
    )
    return run


def _variables(laws: Mapping[str, Law | Sequence[Law]], correlation: Any) -> Variables:
    named: dict[str, Any] = {}
    for name, given in laws.items() if isinstance(laws, Mapping) else ():
        if isinstance(given, list | tuple):
            named |= {f"{name}[{k}]": copy for k, copy in enumerate(given)}
        else:
            named[name] = given
    if not named or not all(isinstance(n, str) and isinstance(v, Law) for n, v in named.items()):
        raise InputError("expected a dict of names and laws, as {'k': slspg.law('normal')}", "laws")
    return Variables(list(named), list(named.values())).correlated(correlation)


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
