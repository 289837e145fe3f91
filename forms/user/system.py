"""The parameterized system of a user's own forms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.dirichlet import prescribed_dofs
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.null_space import NullSpace
from slspg.forms.assembly.outputs import with_outputs
from slspg.forms.assembly.quadrature import is_polynomial, with_fixed_rules, with_quadrature_rules
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.assembly.state import Parts, State
from slspg.forms.random_fields.karhunen_loeve import fields_among
from slspg.forms.spaces.bases import basis_vectors
from slspg.forms.spaces.near_null import layout_of
from slspg.forms.spaces.numbering import Numbering
from slspg.forms.symbolic.symbols import Symbols
from slspg.forms.user.as_stated import StatedSnapshots
from slspg.forms.user.data import holding, is_constant, views_of
from slspg.forms.user.outputs import UserOutputs
from slspg.forms.user.rewriting import Rewriter, variables_of
from slspg.forms.user.statement import Statement, check_operators, space_of
from slspg.forms.user.time import Time
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.errors import InputError
from slspg.solvers.model.labels import Labels
from slspg.solvers.model.system import ParameterizedSystem


def system_from_forms(
    problem: Statement,
    laws: Mapping[Any, Law],
    outputs: Any = (),
    correlation: Any = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    time: Time | None = None,
) -> ParameterizedSystem:
    """Return the system of a residual, or of a(u, v) = L(v).

    In the second case A_ij = a(φ_j, φ_i) and b_i = L(φ_i). `laws` maps each uncertain constant to
    its law, in the order of the variables. Other constants and functions are read now.
    `correlation` is the correlation matrix of the variables' standard normal coordinates. The null
    spaces are bases of Firedrake's.
    """
    if not isinstance(time, Time | None):
        raise InputError(
            f"expected a slspg.Time(mass, end, steps), got {type(time).__name__}", "time"
        )
    space = space_of(_mass_of(problem.solution), "u") if problem.a is None else space_of(problem.a)
    variables = variables_of(laws).correlated(correlation)
    symbols = Symbols(variables.with_time(time.end) if time else variables)
    rewrite = Rewriter([*laws, *_clock(time, laws)], symbols)
    # The start has the values that u has now, and the forms have the state in its place.
    start = _start(problem, time, space, rewrite)
    conditions = [rewrite.condition(bc, space, f"bcs[{k}]") for k, bc in enumerate(problem.bcs)]
    parts, load = _parts(problem, time, space, rewrite)
    inertia = Parts(parts.state, has_time=parts.has_time)
    if time:
        mass = _mass(time, problem, space, rewrite)
        parts.add_mass(mass, "time.mass")
        inertia.add_mass(mass, "time.mass")
    held, null = prescribed_dofs(conditions), None
    if nullspace is not None:
        null = NullSpace(space, basis_vectors(nullspace, space, "nullspace"), held)
    numbering = Numbering(space, np.append(held, null.pins) if null else held)
    snapshots = partial(StatedSnapshots, problem=problem, rewrite=rewrite, inertia=inertia)
    discretisation = Discretisation(numbering, symbols, parts, conditions, start, snapshots)
    reader = UserOutputs(discretisation, rewrite, problem.solution)
    blocks, names = reader.read(outputs)
    for constant, name in zip(laws, variables.names, strict=True):
        # There is no telling what a Python function reads.
        if constant not in rewrite.met and not reader.has_functions:
            raise InputError(f"'{name}' has a law, but no form or condition holds it", "laws")
    modes = np.zeros((numbering.size, 0))
    if near_nullspace is not None:
        modes = basis_vectors(near_nullspace, space, "near_nullspace")
    # Assembly waits for a solve, by when the user may have moved the mesh on to another shape.
    coordinates = space.mesh().unique().coordinates
    system = discretisation.system(
        load,
        layout=cache(partial(layout_of, numbering, modes)),
        labels=Labels(names, groups=fields_among(list(laws))),
        advice_if_singular=_advice_if_singular(space),
        as_read=partial(holding, coordinates, coordinates.copy(deepcopy=True)),
    )
    system = with_outputs(system, blocks)
    system = null.applied(system, discretisation, load) if null else system
    return system.in_time(variables, time.end, time.steps, time.frames) if time else system


def _mass_of(u: Any) -> Any:
    space = u.function_space()
    return fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx


def _clock(time: Time | None, laws: Mapping[Any, Law]) -> list[Any]:
    """Return the user's constant for the time, if there is one."""
    if time is None or time.t is None:
        return []
    if not is_constant(time.t) or time.t.ufl_shape or time.t in laws:
        raise InputError(
            "expected the scalar Constant that stands for the time, with no law", "time.t"
        )
    return [time.t]


def _start(
    problem: Statement, time: Time | None, space: Any, rewrite: Rewriter
) -> tuple[Any, str] | None:
    if time is None or time.initial is None:
        return None if problem.solution is None else (problem.solution.copy(deepcopy=True), "u")
    given, key = time.initial, "time.initial"
    try:
        value = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    except (TypeError, ValueError):
        raise InputError(
            f"expected a number, a Function or an expression, got {given!r}", key
        ) from None
    if space.value_shape and isinstance(given, Real):
        value = fd.Constant(np.full(space.value_shape, float(given)))
    if value.ufl_shape != space.value_shape:
        raise InputError(f"has the shape {value.ufl_shape}, and u has {space.value_shape}", key)
    return rewrite(value), key


def _parts(
    problem: Statement, time: Time | None, space: Any, rewrite: Rewriter
) -> tuple[Parts, LinearForm]:
    """Return the parts of the residual, and its load with any vectors assembled already."""
    parts = Parts(State(space), has_time=time is not None)
    if problem.a is None:
        rewrite.met[problem.solution] = parts.state.u
        given = rewrite.linear_form(problem.L, space, "F", problem.compiler)
        for form, key in given.forms:
            parts.add_residual(form, key)
        vectors = [replace(term, factor=-term.factor) for term in given.vectors]
    else:
        a = rewrite.form(problem.a, "a", problem.compiler)
        given = rewrite.linear_form(problem.L, space, "L", problem.compiler)
        if (u := problem.solution) is not None and views_of(u, u).keys() & rewrite.met.keys():
            rewrite(u)  # A part of the last solution is data, so the check must keep all of it.
        applied = partial(parts.state.applied, a, parts.state.u)
        parts.add([(a, "a")], [(_within_residual(form, applied), key) for form, key in given.forms])
        vectors = list(given.vectors)
    return parts, LinearForm(parts.linear, vectors)


def _within_residual(load: Any, applied: Callable[[], Any]) -> Any:
    """Return L(v) with the quadrature rules of a(u, v) − L(v), as Firedrake's solver takes them."""
    if is_polynomial(load := internals.form_in_index_notation(load)):
        return load
    return ufl.Form(list(with_quadrature_rules(load, within=applied() - load)))


def _mass(time: Time, problem: Statement, space: Any, rewrite: Rewriter) -> Any:
    """Return the mass form with its own quadrature rules, which a sum with other forms keeps."""
    if space_of(time.mass, "time.mass") != space:
        raise InputError("is not on the space of the problem", "time.mass")
    if problem.a is None:
        check_operators(time.mass, problem.solution, "time.mass")
    return with_fixed_rules(rewrite.form(time.mass, "time.mass"))


def _advice_if_singular(space: Any) -> str:
    if len(space) > 1:
        cause = "a pressure or other field that is fixed only up to a constant, for unstable spaces"
    elif space.value_shape:
        cause = "a rigid motion or a gradient that no condition or term holds"
    else:
        cause = "a part of the domain with no Dirichlet condition, Robin term or reaction"
    return (
        f"Look for {cause}, or for coefficients that differ by more than 12 decades. "
        "If the solution is meant to be fixed only up to some vectors, pass them as nullspace="
    )
