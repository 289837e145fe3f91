"""A problem in any way that Firedrake states one, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.mesh.domain import labels
from slspg.solvers.errors import InputError

_IS_NONLINEAR = "F == 0 states a residual: use slspg.from_residual(F, u, bcs, laws=...)"


@dataclass(frozen=True, eq=False)
class Statement:
    """a(u, v) = L(v) with the conditions `bcs`. `solution` is the user's function u, if any.

    Without an `a`, the problem is L(v) = 0, where L holds that function.
    """

    a: Any
    L: Any
    bcs: Any
    solution: Any = None


def statement_of(a: Any, L: Any, bcs: Any) -> Statement:
    """From two forms, an equation a == L, or a `LinearVariationalProblem`."""
    if isinstance(a, fd.NonlinearVariationalProblem):
        if not isinstance(a, fd.LinearVariationalProblem):
            raise InputError(_IS_NONLINEAR, "a")
        if L is not None or listed(bcs):
            raise InputError("a problem has its own L and bcs: pass only laws= and outputs=", "L")
        return Statement(a.J, internals.load_of(a), a.bcs, a.u)
    if not isinstance(a, ufl.equation.Equation):
        if L is None:
            raise InputError(
                "is missing: pass from_forms(a, L, bcs) or from_forms(a == L, bcs)", "L"
            )
        return Statement(a, L, bcs)
    if (
        isinstance(a.lhs, ufl.Form)
        and len({x.number() for x in internals.arguments_in(a.lhs)}) == 1
    ):
        raise InputError(_IS_NONLINEAR, "a")
    # As in Firedrake's solve(a == L, u, bcs), a function may follow, and then the conditions.
    if L is None or isinstance(L, fd.Function):
        return Statement(a.lhs, a.rhs, bcs, L)
    if listed(bcs):
        raise InputError("an equation has its own L: pass from_forms(a == L, bcs=...)", "L")
    return Statement(a.lhs, a.rhs, L)


def residual_statement(F: Any, u: Any, bcs: Any) -> Statement:
    """From a form or an equation F == 0 with its function, or a `NonlinearVariationalProblem`."""
    if isinstance(F, fd.NonlinearVariationalProblem):
        if u is not None or listed(bcs):
            raise InputError("a problem has its own u and bcs: pass only laws= and outputs=", "u")
        F, u, bcs = F.F, F.u, F.bcs
    if isinstance(F, ufl.equation.Equation):
        if not (isinstance(F.rhs, int | float) and F.rhs == 0):
            raise InputError("expected F == 0. For a == L, use slspg.from_forms", "F")
        F = F.lhs
    if not isinstance(u, fd.Function):
        raise InputError(f"expected the Function that F holds, got {type(u).__name__}", "u")
    if not isinstance(F, ufl.BaseForm) or len(F.arguments()) != 1:
        raise InputError("expected a form in the Function u and a TestFunction", "F")
    if u not in F.coefficients():
        raise InputError("does not hold the function u", "F")
    return Statement(None, F, bcs, u)


def listed(given: Any) -> Sequence[Any]:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else [given]


def space_of(a: Any, key: str = "a") -> Any:
    """The function space of a bilinear form, after checking that the form is supported."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError("expected a bilinear form, with a trial and a test function", key)
    test, trial = (argument.function_space() for argument in a.arguments())
    if test != trial:
        raise InputError("the trial and the test function must share one space", key)
    if any(part.ufl_element().family() == "Real" or part.boundary_set for part in test):
        raise InputError("Real and restricted function spaces are not supported", key)
    if len(ufl.domain.extract_domains(a)) > 1:
        raise InputError("forms on several meshes are not supported", key)
    check_integrals(a, key)
    return test


def check_integrals(form: Any, key: str) -> None:
    """Refuse a form that is not linear in its arguments, or names a subdomain the mesh lacks."""
    if not internals.is_multilinear(form):
        cause = "each of its terms must be linear in each argument: split it with lhs and rhs"
        raise InputError(cause, key)
    check_subdomains(form, key)


def check_subdomains(form: Any, key: str) -> None:
    for integral in form.integrals():
        mesh, given = integral.ufl_domain(), integral.subdomain_id()
        if isinstance(given, str):
            continue
        on_cells = integral.integral_type() in ("cell", "interior_facet_horiz")
        on_cells |= integral.integral_type().endswith(("_top", "_bottom"))
        known = labels(mesh, internals.CELL_IDS if on_cells else internals.FACET_IDS)
        if unknown := sorted(set(np.atleast_1d(given).tolist()) - {*known, internals.UNMARKED_ID}):
            raise InputError(f"unknown subdomain id {unknown[0]}: the mesh has {known}", key)
