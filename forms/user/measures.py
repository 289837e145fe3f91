"""What Firedrake reads beside a form's integrands, written into its integrals."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl

from slspg.solvers.errors import InputError

_SUBDOMAIN_DATA = (
    "subdomain_data is supported only on the one cell integral of a load or an output, since "
    "Firedrake applies it to all the cell integrals of a residual. Multiply the integrand by a DG0 "
    "function that is 1 on those cells, or mark them and write dx(id)"
)
# The compiler's parameters that change the value of an integral, and how Firedrake leaves one open.
_RULE_KEYS = ("quadrature_degree", "quadrature_rule", "max_quadrature_degree")
_OPEN = ("auto", "default", None, -1, "-1")


def compiler_parameters(own: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the compiler parameters that Firedrake would use now, given a problem's `own`."""
    return {**fd.parameters["form_compiler"], **(own or {})}


def with_settings(form: Any, compiler: Mapping[str, Any]) -> Any:
    """Write the compiler's quadrature parameters into each measure that leaves them open."""
    settings = {"quadrature_rule": "default"}
    settings |= {key: compiler[key] for key in _RULE_KEYS if compiler.get(key) not in _OPEN}
    return ufl.Form([i.reconstruct(metadata=settings | i.metadata()) for i in form.integrals()])


def without_subdomain_data(form: Any, key: str, *, is_alone: bool) -> Any:
    """Replace a form's `subdomain_data` by an indicator function.

    Unless it `is_alone`, Firedrake would add other cell integrals to it, and restrict them too.
    """
    integrals = form.integrals()
    if not (with_data := [i for i in integrals if i.subdomain_data() is not None]):
        return form
    on_cells = [i for i in integrals if i.integral_type() == "cell"]
    if not is_alone or len(on_cells) > 1 or with_data != on_cells:
        raise InputError(_SUBDOMAIN_DATA, key)
    others = [i for i in integrals if i.subdomain_data() is None]
    return ufl.Form([_with_indicator(with_data[0], key), *others])


def _with_indicator(integral: Any, key: str) -> Any:
    """Rewrite an integral over `subdomain_data` as one over all cells, zero on the others."""
    if integral.subdomain_id() != "everywhere":
        raise InputError("a measure cannot have both subdomain_data and a subdomain id", key)
    mesh = integral.ufl_domain()
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    measure = fd.dx(domain=mesh, subdomain_data=integral.subdomain_data())
    volumes = fd.assemble(fd.TestFunction(indicator.function_space()) * measure)
    indicator.dat.data[:] = volumes.dat.data_ro > 0
    integrand = ufl.conditional(indicator > 0, integral.integrand(), 0)
    return (integrand * fd.dx(domain=mesh, metadata=integral.metadata())).integrals()[0]
