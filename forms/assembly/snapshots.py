"""A system at one sample, assembled by Firedrake from the forms as they were stated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.dirichlet import Condition
from slspg.forms.assembly.kernels import Assembly, Kernel
from slspg.forms.assembly.state import KeyedForms, Parts
from slspg.forms.spaces.numbering import owned_values
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Snapshot, Term


@dataclass(frozen=True, eq=False)
class LinearForm:
    """A sum of forms, and of `vectors` that were assembled already."""

    forms: KeyedForms = field(default_factory=list)
    vectors: Sequence[Term[Array]] = ()


class Snapshots:
    """Assembles whole forms at the sample to which `symbols` were last moved.

    Nothing is split or separated here, so the result can check the separated terms. A nonlinear or
    transient problem is linearised at its state. Forms compile on first use.
    """

    def __init__(
        self,
        assembly: Assembly,
        symbols: Symbols,
        parts: Parts,
        conditions: Sequence[Condition],
    ) -> None:
        self._assembly, self._symbols, self._numbering = assembly, symbols, assembly.numbering
        self._parts, self._conditions = parts, conditions
        self._kernels: dict[tuple[int, ...], Kernel | None] = {}

    def _kernel(self, forms: KeyedForms) -> Kernel | None:
        if (key := tuple(id(form) for form, _ in forms)) not in self._kernels:
            whole = ufl.Form([integral for form, _ in forms for integral in form.integrals()])
            self._kernels[key] = None if internals.is_zero(whole) else Kernel(whole, self._assembly)
        return self._kernels[key]

    def number(self, forms: KeyedForms) -> float:
        """Return this rank's contribution to the sum of some forms with no argument."""
        kernel = self._kernel(forms)
        return float(kernel.entries()[0]) if kernel else 0.0

    def vector(self, linear: LinearForm, point: Array) -> Array:
        """Return the entries of a linear form at this rank's dofs."""
        kernel = self._kernel(linear.forms)
        entries = kernel.entries() if kernel else np.zeros(self._numbering.size)
        return entries + sum(term.factor(point[None]) * term.assemble() for term in linear.vectors)

    def sources(self, load: LinearForm, point: Array) -> Array:
        """Return the right-hand side that goes with `matrix`."""
        return self.vector(load, point) + self.vector(LinearForm(self._parts.remainder), point)

    def matrix(self) -> Array:
        """Return the entries of the Jacobian's kernel."""
        kernel = self._kernel(self._parts.tangent)
        assert kernel is not None
        return kernel.entries()

    def _prescribed(self) -> Array:
        function = fd.Function(self._numbering.function_space)
        for condition in self._conditions:
            condition.applied(condition.value).apply(function)
        return self._numbering.prescribed_part(owned_values(function))

    def system(self, load: LinearForm, point: Array) -> Snapshot:
        """Move the symbols to a sample, and return A(ξ), the load and the prescribed values."""
        self._symbols.move_to(point)
        return Snapshot(
            matrix=self._assembly.matrix(self.matrix()),
            load=self._numbering.free_part(self.sources(load, point)),
            prescribed=self._prescribed(),
        )
