"""The deterministic problem of the spot check, assembled from the user's own objects.

The solvers work on a rewritten copy of the problem. Here Firedrake gets the forms, the compiler
parameters and the conditions that the user passed, so the check cannot share a misreading of them.
"""

from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.kernels import Assembly, Kernel
from slspg.forms.assembly.quadrature import is_polynomial, with_fixed_rules
from slspg.forms.assembly.snapshots import LinearForm, Snapshots
from slspg.forms.assembly.state import Parts
from slspg.forms.spaces.numbering import owned_values
from slspg.forms.user.measures import with_settings
from slspg.forms.user.rewriting import Rewriter
from slspg.forms.user.statement import Statement
from slspg.solvers.arrays import Array


class StatedSnapshots(Snapshots):
    """A step of Newton's method on the user's residual F, which solves a linear problem at once.

    The matrix is the Jacobian J, and the load J·u − F(u). `inertia` has the mass term alone, which
    is no part of a Firedrake problem.
    """

    def __init__(
        self, assembly: Assembly, problem: Statement, rewrite: Rewriter, inertia: Parts
    ) -> None:
        super().__init__(assembly, rewrite.symbols, inertia, conditions=())
        self._problem, self._rewrite = problem, rewrite
        # A copy keeps the value that a condition has now, whatever it is set to later.
        self._bcs = list(map(copy, problem.bcs))

    @cached_property
    def _jacobian(self) -> Any:
        problem = self._problem
        if problem.a is not None:
            return problem.a
        # With the residual's own quadrature rules, one step solves a residual that is affine.
        residual = with_settings(internals.integrals_of(problem.L), problem.compiler)
        return fd.derivative(with_fixed_rules(residual), problem.solution)

    @cached_property
    def _matrix(self) -> Kernel:
        whole = sum((form for form, _ in self._parts.tangent), self._jacobian)
        return Kernel(whole, self._assembly, self._problem.compiler)

    @cached_property
    def _loads(self) -> list[tuple[int, Kernel]]:
        """The terms of J·u − F(u), each with its sign."""
        problem, forms = self._problem, []
        if problem.residual is not None:
            forms.append((-1, problem.residual))
            if problem.solution in self._rewrite.met:  # Otherwise it is zero during the assembly.
                forms.append((1, fd.action(self._jacobian, problem.solution)))
        elif not is_polynomial(internals.form_in_index_notation(internals.integrals_of(problem.L))):
            # Firedrake's solver assembles L within the residual, whose degree may be higher.
            zero = fd.Function(self._numbering.function_space)
            forms.append((-1, fd.LinearVariationalProblem(problem.a, problem.L, zero).F))
        elif isinstance(problem.L, ufl.BaseForm):
            forms.append((1, problem.L))
        return [
            (sign, Kernel(form, self._assembly, problem.compiler))
            for sign, form in forms
            if not internals.is_zero(form)
        ]

    def _as_read(self) -> AbstractContextManager[None]:
        problem = self._problem
        return self._rewrite.as_read(zeroed=None if problem.residual is None else problem.solution)

    def matrix(self) -> Array:
        with self._as_read():
            return self._matrix.entries()

    def sources(self, load: LinearForm, point: Array) -> Array:
        of_inertia = super().sources(LinearForm(), point)
        with self._as_read():
            return of_inertia + sum(sign * kernel.entries() for sign, kernel in self._loads)

    def _prescribed(self) -> Array:
        function = fd.Function(self._numbering.function_space)
        with self._rewrite.as_read():
            for bc in self._bcs:
                bc.apply(function)
        return self._numbering.prescribed_part(owned_values(function))
