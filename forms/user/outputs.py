"""The outputs of a user's own forms: forms, values at points, extremes and Python functions."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.kernels import Kernel
from slspg.forms.assembly.outputs import (
    OutputRows,
    extreme_output,
    form_output,
    linear_output,
    nonlinear_output,
)
from slspg.forms.assembly.quadrature import is_polynomial, with_fixed_rules
from slspg.forms.mesh.geometry import is_nodal
from slspg.forms.spaces.points import Deltas, at_one_point
from slspg.forms.user.data import holding, views_of
from slspg.forms.user.measures import compiler_parameters, with_settings
from slspg.forms.user.rewriting import Rewriter
from slspg.forms.user.statement import (
    check_operators,
    check_subdomains,
    listed,
)
from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import Snapshot
from slspg.solvers.runtime import parallel

_WITH_POINT_VALUES = ("TensorProductElement", "Crouzeix-Raviart", "Kong-Mulder-Veldhuizen")
_KINDS = (
    "a form such as v * dx or u**2 * dx, a point such as (0.5, 0.5), a pair (expression, point), "
    "'max', 'min', or a function of the solution that returns a number"
)


def _is_point(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return is_list and len(given) > 0 and all(isinstance(x, Real) for x in given)


class UserOutputs:
    """Reads a user's outputs. `solution` is the user's function for u, if that is known."""

    def __init__(self, discretisation: Discretisation, rewrite: Rewriter, solution: Any) -> None:
        self._discretisation, self._rewrite, self._solution = discretisation, rewrite, solution
        self._space = discretisation.numbering.function_space
        self._u = fd.Function(self._space)
        # These are data of the problem, so none of them is the solution.
        self._data = set(rewrite.met)
        self._deltas: dict[int, Deltas] = {}
        self.has_functions = False

    def read(self, outputs: Any) -> tuple[list[OutputRows], list[str]]:
        """Return the rows of a dict or a list of outputs, with their names if it is a dict."""
        if not isinstance(outputs, Mapping):
            entries = enumerate(listed(outputs))
            return [
                rows for k, given in entries for _, rows in self._rows(given, f"outputs[{k}]")
            ], []
        blocks, names = [], []
        for name, given in outputs.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError("each key must be a name, as in {'total': v * dx}", "outputs")
            for suffix, rows in self._rows(given, f"outputs['{name}']"):
                blocks.append(rows)
                names.append(name + suffix)
        return blocks, names

    def _rows(self, given: Any, key: str) -> Iterator[tuple[str, OutputRows]]:
        """Yield an output's rows with a suffix for each name, such as "[0]" for a vector."""
        if _is_point(given):
            given = fd.TestFunction(self._space), given
        is_pair = isinstance(given, list | tuple) and len(given) == 2
        if is_pair and isinstance(given[0], ufl.classes.Expr) and _is_point(given[1]):
            expression, point = given
            for at in np.ndindex(*expression.ufl_shape):
                form = self._at_point(expression[at] if at else expression, point, key)
                yield "".join(f"[{k}]" for k in at), self._of_form(form, key)
        elif isinstance(given, ufl.Form):
            yield "", self._of_form(given, key)
        elif isinstance(given, ufl.BaseForm) or (isinstance(given, Real) and given == 0):
            linear = self._rewrite.linear_form(given, self._space, key)
            yield "", linear_output(self._discretisation, linear)
        elif isinstance(given, str) and given in ("max", "min"):
            if self._space.value_shape:
                raise InputError(f"'{given}' needs a scalar solution: pass a function of it", key)
            yield "", self._extreme(1 if given == "max" else -1, key)
        elif callable(given) and not isinstance(given, ufl.classes.Expr):
            yield "", self._of_function(given, key)
        else:
            hint = ". Multiply an expression by dx or ds" * isinstance(given, ufl.classes.Expr)
            raise InputError(f"expected {_KINDS}, got {type(given).__name__}{hint}", key)

    def _extreme(self, sign: int, key: str) -> OutputRows:
        """Return the largest value at a node, or with a `sign` of −1 the smallest."""
        space, element = self._space, self._space.ufl_element()
        if is_nodal(space) or element.family() in _WITH_POINT_VALUES:
            return extreme_output(self._discretisation, sign)
        # The dofs of other elements, such as Bernstein's or Morley's, are not values of u.
        nodal = fd.FunctionSpace(
            space.mesh(), "DG", element.embedded_superdegree, variant="equispaced"
        )
        values = fd.Function(nodal)

        def extreme(u: Any) -> float:
            own = (sign * values.interpolate(u).dat.data_ro).max(initial=-np.inf)
            return float(sign * parallel.largest(space.comm, own))

        return self._of_function(extreme, key)

    def _at_point(self, expression: Any, point: Any, key: str) -> Any:
        mesh = self._space.mesh().unique()
        if mesh.extruded:
            raise InputError("on an extruded mesh, pass a function such as lambda u: u.at(x)", key)
        degree = max(part.ufl_element().embedded_superdegree for part in self._space)
        integrand = internals.expression_in_index_notation(expression)
        as_form = integrand * fd.dx(domain=mesh)
        if not is_polynomial(as_form) or estimate_total_polynomial_degree(integrand) > degree:
            return at_one_point(mesh, expression, list(point), key)
        # One compiled kernel then serves all points.
        if degree not in self._deltas:
            self._deltas[degree] = Deltas(mesh, degree)
        return self._deltas[degree](expression, list(point), key)

    def _stand_ins(self, form: Any, key: str) -> dict[Any, Any]:
        """Map what means the solution in a form, its arguments or the user's function, to u."""
        if arguments := internals.arguments_in(form):
            if any(a.function_space() != self._space for a in arguments):
                raise InputError("expected a form on the space of the bilinear form", key)
            return dict.fromkeys(arguments, self._u)
        functions, solution = internals.functions_in(form), self._solution
        if solution is None:
            found = [
                f for f in functions if f.function_space() == self._space and f not in self._data
            ]
            if len(found) > 1:
                cause = "has several functions that could be the solution"
                raise InputError(f"{cause}: write it with the TrialFunction", key)
            solution = found[0] if found else self._u
        stand_ins = {solution: self._u} | views_of(solution, self._u)
        if not stand_ins.keys() & functions:
            raise InputError("does not hold the solution: write it with the TrialFunction", key)
        return stand_ins

    def _of_form(self, form: Any, key: str) -> OutputRows:
        check_subdomains(form, key)
        if form.empty():
            return form_output(self._discretisation, [], self._u)
        stand_ins = self._stand_ins(form, key)
        self._rewrite.met[self._u] = self._u
        stated = ufl.Form([internals.replaced_in(i, stand_ins) for i in form.integrals()])
        check_operators(stated, self._u, key)
        rewritten = self._rewrite.form(stated, key, is_alone=True)
        rows = form_output(self._discretisation, [(rewritten, key)], self._u)
        return rows if rows.functional else replace(rows, stated=self._as_stated(stated))

    def _as_stated(self, form: Any) -> Callable[[Array, Snapshot], tuple[Any, Array | float]]:
        """Return a function for an affine output's row and offset, from the user's own data."""
        discretisation, compiler = self._discretisation, compiler_parameters()
        numbering, zero = discretisation.numbering, {self._u: ufl.zero(*self._u.ufl_shape)}

        @cache
        def kernels() -> list[Kernel | None]:
            whole = with_fixed_rules(with_settings(form, compiler))
            parts = (
                fd.derivative(whole, self._u, fd.TestFunction(self._space)),
                ufl.replace(whole, zero),
            )
            return [
                None if internals.is_zero(part) else Kernel(part, discretisation.assembly)
                for part in parts
            ]

        def stated(*_: Any) -> tuple[Any, Array | float]:
            slope, offset = kernels()
            with self._rewrite.as_read():
                row = slope.entries() if slope else np.zeros(numbering.size)
                return numbering.output_columns(row[None]), offset.entries() if offset else 0.0

        return stated

    def _of_function(self, function: Callable[[Any], Any], key: str) -> OutputRows:
        numbering, variables = (
            self._discretisation.numbering,
            self._discretisation.symbols.variables,
        )
        u, self.has_functions = fd.Function(self._space), True

        def value(point: Array, free: Array, prescribed: Array) -> float:
            numbering.assign(u, free, prescribed)
            # The function may also read the user's own function for the solution.
            own = nullcontext() if self._solution is None else holding(self._solution, u)
            with own, parallel.shared_errors(numbering.comm), self._rewrite.constants_at(point):
                try:
                    found = function(u)
                    found = float(fd.assemble(found) if isinstance(found, ufl.Form) else found)
                except Exception as error:
                    cause = f"it must return a number, but at {variables.describe(point)} it raised"
                    raise InputError(f"{cause} {type(error).__name__}: {error}", key) from error
            high, low = parallel.largest(numbering.comm, np.array([found, -found]))
            if np.isfinite(high) and high + low > 1e-12 * abs(high):
                cause = "gives each rank another number. u.dat.data holds only one rank's values"
                raise InputError(f"{cause}: reduce them over u.comm, or pass 'max' or 'min'", key)
            return float(high)

        return nonlinear_output(self._discretisation, value)
