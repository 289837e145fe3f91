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
    """Return the system that a parameter file, or a bundled case, describes.

    The tables `[basis]`, `[solve]` and `[weighting]` are checked, but what `solve` does is set by
    its own arguments. The call is collective.

    Args:
        source: The path of a parameter file, or the name of a bundled case.
        overrides: Changes to the file's keys, as `--set` makes them: a dict of dotted keys and
            values, or a list of strings "KEY=VALUE".

    Returns:
        The system, with the file's variables and outputs, to pass to `solve` or `solve_at`.

    Raises:
        InputError: If the file is wrong, or its mesh would not fit in memory.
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
    """Return the system of a Firedrake problem a(u, v; ξ) = L(v; ξ) with uncertain constants ξ.

    With the basis functions φ_i, the system is A(ξ)u = b(ξ) on the free nodes, where
    A_ij = a(φ_j, φ_i), and b_i is L(φ_i) less the part of the Dirichlet values. All other constants
    and functions are read now, so changing them later has no effect. The call is collective.

    Args:
        a: A bilinear form on one space, an equation `a == L`, or a `LinearVariationalProblem`,
            which brings its own `bcs`.
        L: A linear form, a `Cofunction`, a sum of these, or 0, if `a` is a form.
        bcs: A `DirichletBC`, or a list of them. Where two meet, the later one holds.
        laws: A distribution for each uncertain scalar `Constant`, from `slspg.law` or from SciPy.
            The n_ξ variables have the order of this dict.
        outputs: A dict of outputs by name, or a list of them. Each is a form, a `Cofunction`, a
            spatial point, a pair (expression, spatial point), "max", "min", or a Python function
            of the solution.
        correlation: The correlation matrix of the variables' standard normal coordinates, of shape
            (n_ξ, n_ξ). By default the variables are independent.
        nullspace: The null space of a singular A, as a `VectorSpaceBasis` or a
            `MixedVectorSpaceBasis`. The solution is made orthogonal to it.
        near_nullspace: A basis of the same types, which replaces multigrid's default one.
        time: A `Time`, which makes the problem transient.

    Returns:
        The system, to pass to `solve` or `solve_at`.

    Raises:
        InputError: If an argument is wrong, or uses a feature of Firedrake that is not supported.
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
    """Return the system of a Firedrake problem F(u; v, ξ) = 0, which may be nonlinear in u.

    UFL derives the Jacobian. The call is collective.

    Args:
        F: A form that is linear in the test function v, an equation `F == 0`, or a
            `NonlinearVariationalProblem`, which brings its own `u` and `bcs`.
        u: The `Function` that stands for the solution in `F`. Newton's method starts from the
            values that it has now.
        bcs: A `DirichletBC`, or a list of them. Where two meet, the later one holds.
        laws: A distribution for each uncertain scalar `Constant`, from `slspg.law` or from SciPy.
            The n_ξ variables have the order of this dict.
        outputs: A dict of outputs by name, or a list of them, as for `from_forms`.
        correlation: The correlation matrix of the variables' standard normal coordinates, of shape
            (n_ξ, n_ξ). By default the variables are independent.
        nullspace: The null space of a singular Jacobian, as for `from_forms`.
        near_nullspace: The near-null space for multigrid, as for `from_forms`.
        time: A `Time`, which makes the problem transient.

    Returns:
        The system, to pass to `solve` or `solve_at`.

    Raises:
        InputError: If an argument is wrong, or uses a feature of Firedrake that is not supported.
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
    """Return the truncated Karhunen–Loève expansion std·Σ_m √λ_m·φ_m(x)·ξ_m, for use in a form.

    The λ_m and φ_m are the eigenvalues and eigenfunctions of the covariance kernel, with the
    largest λ first. The call is collective.

    Args:
        mesh: A Firedrake mesh.
        constants: A `Constant` ξ_m for each mode. Give each a distribution in the system's `laws`.
        covariance: "separable-exponential", "exponential", "gaussian" or "matern".
        correlation_length: The length by which the kernel divides distances.
        std: The standard deviation of the field before truncation, for ξ_m of variance 1.
        smoothness: The ν of the Matérn kernel.

    Returns:
        The field as a scalar UFL expression, and the fraction of its variance that the modes keep.
    """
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
    """Return the system A(ξ)u = b(ξ) with A = Σ θ_l(ξ)·A_l and b = Σ β_j(ξ)·b_j.

    Each of `matrix`, `rhs` and `outputs` is a list of terms to add, or a single term. A term is M
    or a pair (M, scale). M is a NumPy or SciPy array that is the same on every rank, or a PETSc
    `Mat` or `Vec`. A scale is a number, an expression in the names of `laws`, or a function of the
    array of the variables' values. The call is collective, and does not need Firedrake.

    Args:
        matrix: The terms of A(ξ), each of shape (n_x, n_x).
        rhs: The terms of b(ξ), each of shape (n_x,).
        laws: A distribution for each variable by its name, in the order of the n_ξ variables. A
            list of them under one name gives the variables NAME[0], NAME[1] and so on.
        outputs: The terms of F(ξ), each of shape (n_o, n_x), where the outputs are F(ξ)u. A dict
            instead maps each output's name to the terms of its row, each of shape (n_x,).
        correlation: The correlation matrix of the variables' standard normal coordinates, of shape
            (n_ξ, n_ξ). By default the variables are independent.
        comm: The ranks among which the rows are distributed. The default is all of them.

    Returns:
        The system, to pass to `solve` or `solve_at`.

    Raises:
        InputError: If a term has the wrong shape, an entry that is not finite, or a wrong scale.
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
    """Return the system A(ξ)u = b(ξ) of a code that assembles A and b at one sample at a time.

    The sparsity pattern of A is found now, from a few typical samples. Store an entry that is
    nonzero only at rare samples as an explicit zero at the others. The call is collective, and does
    not need Firedrake.

    Args:
        assemble: A function from the variables' values, of shape (n_ξ,), to A of shape (n_x, n_x)
            and b of shape (n_x,). These are NumPy or SciPy arrays that are the same on every rank,
            or a PETSc `Mat` and `Vec`. Every rank makes each call.
        laws: A distribution for each variable by its name, in the order of the values. A list of
            them under one name gives the variables NAME[0], NAME[1] and so on.
        outputs: The terms of F(ξ), where the outputs are F(ξ)u, as for `from_matrices`.
        correlation: The correlation matrix of the variables' standard normal coordinates, of shape
            (n_ξ, n_ξ). By default the variables are independent.
        comm: The ranks among which the rows are distributed. The default is all of them.

    Returns:
        The system, to pass to `solve` or `solve_at`.

    Raises:
        InputError: If `assemble` raises an exception, or returns a wrong shape or an entry that is
            not finite. The message names the sample.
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
    """Compute the polynomial chaos expansion ũ(ξ) = Σ_i ū_i·ψ_i(ξ) of a system's solution.

    The basis has a fixed `degree`, or grows until it meets one or both of the tolerances. With none
    of the three, the degree is 3. The call is collective.

    Args:
        system: A system, as `from_forms` or one of its siblings makes it.
        method: "galerkin" makes E[ψ_i·(b − Aũ)] zero. "residual" minimises E‖b − Aũ‖², "weighted"
            E‖M(b − Aũ)‖², "pseudospectral" E‖u − ũ‖², and "goal" the outputs' error E‖F(u − ũ)‖².
        degree: The polynomial degree of a fixed basis. It cannot be given with a tolerance.
        tolerance: The bound on the estimated relative error in the method's own norm. The
            errors of the solution and of each output must also be below √tolerance times their
            standard deviations.
        qoi_tolerance: The bound on the estimated errors of each output's mean and standard
            deviation, relative to its standard deviation.
        kind: How `degree` bounds a mode's degrees α_m in the variables: "total" bounds Σ α_m,
            "tensor" each α_m, and "hyperbolic" (Σ α_m^q)^(1/q).
        q: The exponent of a hyperbolic basis, in (0, 1].
        weights: A positive number for each of the n_ξ variables of a fixed basis. A variable of
            weight w reaches the degree `degree`/w.
        weighting: The M(ξ) that the method "weighted" needs.
        solver_parameters: PETSc options for this call alone.
        **settings: Keys of a parameter file's `[solve]`: `rank`, `operator`, `preconditioner`,
            `expectations`, `samples`, `errors`, `minimiser`, `rtol` and `check`.

    Returns:
        The finished run, with `expansion`, `outputs`, `errors`, `iterations`, `warnings`,
        `summary()` and `save(folder)`, and for a transient system its `history`. The expansion's
        `coefficients` have a row for each of this rank's free nodes and a column for each ψ_i.

    Raises:
        InputError: If an argument is wrong, or the run would not fit in memory.
        ConvergenceError: If a solve or an integral does not converge.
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

    The solves go in batches, and are distributed among the ranks. The call is collective, and every
    rank passes the same values.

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
    """Return the terms of F(ξ) and its labels, from a list of terms or a dict of named rows."""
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
    """Return whether this is a pair (M, scale). A PETSc Mat can be called, but is no scale."""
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
