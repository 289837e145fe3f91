"""The one road from forms to a parameterized system, for parameter files and users alike."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from slspg.forms.assembly.batched.forms import nonlinear_forms, whole_matrix
from slspg.forms.assembly.dirichlet import Condition, prescribed_terms
from slspg.forms.assembly.integrals import Integrals
from slspg.forms.assembly.kernels import Assembly
from slspg.forms.assembly.snapshots import LinearForm, Snapshots
from slspg.forms.assembly.state import KeyedForms, Parts
from slspg.forms.assembly.terms import AnyTerm, mapped, merged, regrouped_by_variable, term_of
from slspg.forms.spaces.field_moments import NodalMoments
from slspg.forms.spaces.numbering import Numbering, owned_values
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem, States, Term


class Discretisation:
    """The discretisation in space: a function space, its Dirichlet conditions and the forms.

    With the basis functions φ_i, A_ij(ξ) = a(φ_j, φ_i; ξ) for a free node i and any node j.
    Likewise the load is L(φ_i; ξ), and an output's row is F_kj(ξ) = ℓ_k(φ_j; ξ).
    `ParameterizedSystem` gives the shapes. `start` is the expression of the system's `start`, with
    its key. `snapshots` makes the snapshots from another statement of the problem than `parts`.
    """

    def __init__(
        self,
        numbering: Numbering,
        symbols: Symbols,
        parts: Parts,
        conditions: Sequence[Condition],
        start: tuple[Any, str] | None = None,
        snapshots: Callable[[Assembly], Snapshots] | None = None,
    ) -> None:
        self.symbols, self.parts, self._conditions = symbols, parts, conditions
        self.numbering, self._start = numbering, start
        if not self.numbering.n_x:
            raise InputError("every node is prescribed, so nothing is unknown: refine it", "mesh")
        types = [i.integral_type() for form, _ in parts.tangent for i in form.integrals()]
        self.assembly = Assembly(self.numbering, types)
        self.integrals = Integrals(self.assembly, symbols)
        self.snapshots = (
            snapshots(self.assembly)
            if snapshots
            else Snapshots(self.assembly, symbols, parts, conditions)
        )
        self._nonlinear = nonlinear_forms(self.integrals, parts) if parts.nonlinear else None

    def _warm_up(self) -> None:
        if self._nonlinear:
            self._nonlinear.warm_up()
        self.integrals.warm_up()

    def terms(self, forms: KeyedForms) -> list[AnyTerm]:
        """Return the sum of the forms, in terms that assemble to a kernel's entries."""
        terms = merged(term for form, key in forms for term in self.integrals.terms(form, key))
        return regrouped_by_variable(terms, len(self.symbols.variables))

    def vector_terms(self, linear: LinearForm) -> Sequence[AnyTerm]:
        """Return the terms of a linear form.

        Even a form that is zero has one, and gives a vector.
        """
        terms = merged([*self.terms(linear.forms), *linear.vectors])
        return terms or [Term(ONE, partial(np.zeros, self.numbering.size))]

    def _start_terms(self) -> list[AnyTerm]:
        if self._start is None:
            return []
        (value, key), function = self._start, fd.Function(self.numbering.function_space)

        def entries() -> Array:
            is_alike = (
                isinstance(value, fd.Function)
                and value.function_space() == function.function_space()
            )
            found = value if is_alike else function.interpolate(value)
            return np.asarray(owned_values(found)[self.numbering.free])

        return [term_of(ONE, entries, value, self.symbols, key)]

    def _beyond_linear(self) -> dict[str, Any]:
        """Return the further fields of a system that is nonlinear or transient."""
        return {
            "move_to": partial(self.parts.state.move_to, self.numbering),
            "start": self._start_terms(),
            "nonlinear": self._nonlinear,
            "mass": mapped(self.terms(self.parts.mass), self.assembly.matrix),
        }

    def move_anywhere(self) -> None:
        """Move to a state near the start, at which no term of the Jacobian vanishes by chance."""
        state, centre = self.parts.state, self.symbols.variables.centre[None]
        if self.parts.is_linear_and_steady:
            return
        values = 1 + np.random.default_rng(0).random((self.numbering.size, 1)) / 100
        for term in self._start_terms():
            start = term.assemble(*([term.field(centre)[0]] if isinstance(term, FieldTerm) else []))
            values[: len(start), 0] *= np.where(start == 0, 1.0, start)
        state.move_to(self.numbering, States(centre, values, shift=1.0))

    def system(self, load: LinearForm, **extras: Any) -> ParameterizedSystem:
        """Return the system with this load, and no outputs yet. `extras` are its further fields."""
        numbering, symbols, conditions = self.numbering, self.symbols, self._conditions
        parts, matrix = self.parts, self.terms(self.parts.bilinear)
        if not matrix and parts.is_linear_and_steady:
            key = parts.bilinear[0][1] if parts.bilinear else "F"
            raise InputError("is zero, so the problem is singular", key)
        return ParameterizedSystem(
            comm=numbering.comm,
            variables=self.symbols.variables,
            n_local=len(numbering.free),
            matrix=mapped(matrix, self.assembly.matrix),
            load=mapped(self.vector_terms(load), numbering.free_part),
            n_prescribed=numbering.n_prescribed,
            prescribed=prescribed_terms(conditions, numbering, symbols, self.integrals.centres),
            space=numbering,
            drawing=NodalMoments(numbering),
            pattern=self.assembly.zeros,
            matrix_entries=whole_matrix(self.integrals, parts),
            warm_up=self._warm_up,
            snapshot=partial(self.snapshots.system, load),
            **({} if parts.is_linear_and_steady else self._beyond_linear()),
            **extras,
        )
