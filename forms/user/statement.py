"""A problem in any way that Firedrake states one, checked."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.mesh.domain import labels, overlap
from slspg.forms.user.data import views_of
from slspg.forms.user.measures import compiler_parameters
from slspg.solvers.errors import AccuracyWarning, InputError

_IS_NONLINEAR = "F == 0 states a residual: use slspg.from_residual(F, u, bcs, laws=...)"


@dataclass(frozen=True, eq=False)
class Statement:
    """a(u, v) = L(v) with the conditions `bcs`. `solution` is the user's function u, if any.

    Without an `a`, the problem is L(v) = 0, where L holds that function. `residual` is F(u; v) as
    the user or the user's problem object has it, and `compiler` has the form compiler's parameters.
    """

    a: Any
    L: Any
    bcs: Sequence[Any]
    solution: Any = None
    residual: Any = None
    compiler: Mapping[str, Any] = field(default_factory=compiler_parameters)


def _parts_of(problem: Any, key: str) -> tuple[Any, Any, Sequence[Any]]:
    """Return J, F and the conditions of a problem, on the space of its u.

    With `restrict=True` Firedrake keeps them on a space without the prescribed nodes, which changes
    the algebra and not the solution.
    """
    if not problem.restrict:
        return problem.J, problem.F, problem.bcs
    if not isinstance(problem.F, ufl.Form):
        raise InputError("restrict=True is not supported with a Cofunction: leave it out", key)
    space = problem.u.function_space()
    stand_ins = {old: fd.Argument(space, old.number()) for old in problem.J.arguments()}
    J, F = (
        ufl.replace(f, stand_ins | {problem.u_restrict: problem.u}) for f in (problem.J, problem.F)
    )
    return J, F, [internals.unrestricted(bc, space) for bc in problem.bcs]


def statement_of(a: Any, L: Any, bcs: Any) -> Statement:
    """Read a linear problem from two forms, an equation a == L, or a Firedrake problem."""
    if isinstance(a, fd.NonlinearVariationalProblem):
        if not isinstance(a, fd.LinearVariationalProblem):
            raise InputError(_IS_NONLINEAR, "a")
        if L is not None or listed(bcs):
            raise InputError("a problem has its own L and bcs: pass only laws= and outputs=", "L")
        _require_integrals(a.J, "a")
        J, F, bcs = _parts_of(a, "a")
        compiler = compiler_parameters(a.form_compiler_parameters)
        return Statement(J, internals.load_of(J, F, a.u), bcs, a.u, F, compiler)
    if not isinstance(a, ufl.equation.Equation):
        if L is None:
            raise InputError(
                "is missing: pass from_forms(a, L, bcs) or from_forms(a == L, bcs)", "L"
            )
        return Statement(a, _in_test_function(L), listed(bcs))
    if (
        isinstance(a.lhs, ufl.Form)
        and len({x.number() for x in internals.arguments_in(a.lhs)}) == 1
    ):
        raise InputError(_IS_NONLINEAR, "a")
    # As in Firedrake's solve(a == L, u, bcs), a function may follow, and then the conditions.
    if L is None or isinstance(L, fd.Function):
        return Statement(a.lhs, _in_test_function(a.rhs), listed(bcs), L)
    if listed(bcs):
        raise InputError("an equation has its own L: pass from_forms(a == L, bcs=...)", "L")
    return Statement(a.lhs, _in_test_function(a.rhs), listed(L))


def _in_test_function(load: Any) -> Any:
    """Rewrite a load in the test function, if it was written with the trial function."""
    is_form = isinstance(load, ufl.Form)
    if not is_form or [argument.number() for argument in internals.arguments_in(load)] != [1]:
        return load
    (trial,) = load.arguments()
    return ufl.replace(load, {trial: fd.TestFunction(trial.function_space())})


def residual_statement(F: Any, u: Any, bcs: Any) -> Statement:
    """Read a problem from a form or F == 0 with its function, or from a Firedrake problem."""
    compiler = compiler_parameters()
    if isinstance(F, fd.NonlinearVariationalProblem):
        if u is not None or listed(bcs):
            raise InputError("a problem has its own u and bcs: pass only laws= and outputs=", "u")
        u, compiler = F.u, compiler_parameters(F.form_compiler_parameters)
        _, F, bcs = _parts_of(F, "F")
    if isinstance(F, ufl.equation.Equation):
        if not (isinstance(F.rhs, int | float) and F.rhs == 0):
            raise InputError("expected F == 0. For a == L, use slspg.from_forms", "F")
        F = F.lhs
    if not isinstance(u, fd.Function):
        raise InputError(f"expected the Function that F holds, got {type(u).__name__}", "u")
    if not isinstance(F, ufl.FormSum):
        _require_integrals(F, "F")
    check_operators(F, u, "F")
    if not isinstance(F, ufl.BaseForm) or len(F.arguments()) != 1:
        raise InputError("expected a form in the Function u and a TestFunction", "F")
    # A part of u that shares its values, as from `subfunctions`, is the solution too.
    views = {view: part for view, part in views_of(u, u).items() if view in F.coefficients()}
    residual = ufl.replace(F, views) if views else F
    if u not in residual.coefficients():
        raise InputError("does not hold the function u", "F")
    return Statement(None, residual, listed(bcs), u, F, compiler)


def listed(given: Any) -> Sequence[Any]:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else [given]


def _require_integrals(form: Any, key: str) -> None:
    """Refuse what Firedrake takes instead of a form, but which has no integrands to split."""
    if isinstance(form, ufl.BaseForm | fd.slate.TensorBase) and not isinstance(form, ufl.Form):
        kind = "Slate tensor" if isinstance(form, fd.slate.TensorBase) else type(form).__name__
        raise InputError(f"a {kind} is not supported here: pass a form of integrals", key)


def space_of(a: Any, key: str = "a") -> Any:
    """Return the function space of a bilinear form, after checking that the form is supported."""
    _require_integrals(a, key)
    check_operators(a, None, key)
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError("expected a bilinear form, with a trial and a test function", key)
    test, trial = (argument.function_space() for argument in a.arguments())
    if test != trial:
        raise InputError("the trial and the test function must share one space", key)
    if any(part.ufl_element().family() == "Real" or part.boundary_set for part in test):
        raise InputError("Real and restricted function spaces are not supported", key)
    check_integrals(a, key)
    return test


def check_operators(form: Any, solution: Any, key: str) -> None:
    """Refuse an interpolation or external operator that acts on an argument or on the `solution`.

    It would couple nodes that share no cell.
    """
    for operator in internals.operators_in(internals.integrals_of(form)):
        for operand in operator.ufl_operands:
            if internals.arguments_in(operand) or solution in internals.functions_in(operand):
                name = (
                    "interpolate(…)"
                    if isinstance(operator, ufl.Interpolate)
                    else type(operator).__name__
                )
                raise InputError(
                    f"{name} is supported on data and uncertain constants, but not on the "
                    "solution or a test or trial function. Write the expression itself, or make "
                    "it a further field of a mixed space",
                    key,
                )


def check_integrals(form: Any, key: str) -> None:
    """Refuse a form that is not linear in its arguments, or names a subdomain the mesh lacks."""
    check_operators(form, None, key)
    if not internals.is_multilinear(form):
        cause = "each of its terms must be linear in each argument: split it with lhs and rhs"
        raise InputError(cause, key)
    check_subdomains(form, key)


def check_subdomains(form: Any, key: str) -> None:
    if len(ufl.domain.extract_domains(form)) > 1:
        raise InputError("forms on several meshes are not supported", key)
    for integral in form.integrals():
        mesh, given = integral.ufl_domain(), integral.subdomain_id()
        if isinstance(given, str):
            continue
        on_cells = integral.integral_type() in ("cell", "interior_facet_horiz")
        on_cells |= integral.integral_type().endswith(("_top", "_bottom"))
        known = labels(mesh, internals.CELL_IDS if on_cells else internals.FACET_IDS)
        if unknown := sorted(set(np.atleast_1d(given).tolist()) - {*known, internals.UNMARKED_ID}):
            raise InputError(f"unknown subdomain id {unknown[0]}: the mesh has {known}", key)
    _warn_of_overlaps(form, key)


def _warn_of_overlaps(form: Any, key: str) -> None:
    """Warn of overlapping ids, where Firedrake counts an integral over the whole domain twice."""
    for kind, name, height in (
        ("cell", internals.CELL_IDS, 0),
        ("exterior_facet", internals.FACET_IDS, 1),
    ):
        given = [integral.subdomain_id() for integral in form.integrals_by_type(kind)]
        ids = sorted(
            {n for some in given if not isinstance(some, str) for n in np.atleast_1d(some).tolist()}
        )
        if "everywhere" in given and len(ids) > 1 and overlap(form.ufl_domain(), name, ids, height):
            warnings.warn(
                f"{key}: some of the subdomains {ids} overlap. Firedrake counts an integral over "
                "the whole twice there, and slspg once, so the spot check will find a difference. "
                "Give every integral its own ids",
                AccuracyWarning,
                stacklevel=2,
            )
