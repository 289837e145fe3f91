"""A system at one point, assembled by Firedrake from the forms as they were stated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.dirichlet import Condition
from slspg.forms.assembly.kernels import Assembly, Kernel
from slspg.forms.assembly.numbering import owned_values
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.system import Snapshot, Term

# Forms in the constants of a `Symbols`, each with the key that names it in messages.
KeyedForms = Sequence[tuple[Any, str]]


@dataclass(frozen=True, eq=False)
class LinearForm:
    """A sum of forms, and of `vectors` that were assembled already."""

    forms: KeyedForms = ()
    vectors: Sequence[Term[Array]] = ()


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Called with a point ξ, it gives A(ξ), the load, the prescribed values and F(ξ).

    Nothing is split or separated here, so this can check what is. It compiles on first use.
    """

    assembly: Assembly
    symbols: Symbols
    bilinear: KeyedForms
    load: LinearForm
    conditions: Sequence[Condition]
    functionals: Sequence[LinearForm]

    def _kernel(self, forms: KeyedForms) -> Kernel | None:
        whole = ufl.Form([integral for form, _ in forms for integral in form.integrals()])
        is_zero = whole.empty() or internals.form_in_index_notation(whole).empty()
        return None if is_zero else Kernel(whole, self.assembly)

    @cached_property
    def _kernels(self) -> dict[LinearForm, Kernel | None]:
        return {linear: self._kernel(linear.forms) for linear in (self.load, *self.functionals)}

    @cached_property
    def _matrix(self) -> Kernel:
        kernel = self._kernel(self.bilinear)
        assert kernel is not None
        return kernel

    def _vector(self, linear: LinearForm, point: Array) -> Array:
        kernel = self._kernels[linear]
        entries = kernel.entries() if kernel else np.zeros(self.assembly.numbering.size)
        return entries + sum(term.factor(point[None]) * term.assemble() for term in linear.vectors)

    def _prescribed(self) -> Array:
        numbering = self.assembly.numbering
        function = fd.Function(numbering.function_space)
        for condition in self.conditions:
            where = condition.where
            at_point = fd.DirichletBC(where.function_space(), condition.value, where.sub_domain)
            at_point.apply(function)
        return numbering.prescribed_part(owned_values(function))

    def __call__(self, point: Array) -> Snapshot:
        numbering = self.assembly.numbering
        self.symbols.move_to(point)
        rows = [self._vector(linear, point) for linear in self.functionals]
        return Snapshot(
            matrix=self.assembly.matrix(self._matrix.entries()),
            load=numbering.free_part(self._vector(self.load, point)),
            prescribed=self._prescribed(),
            outputs=numbering.output_columns(np.array(rows)) if rows else None,
        )
