"""The one road from forms to a parameterized system, for parameter files and users alike."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from slspg.forms.assembly.dirichlet import Condition, prescribed_terms
from slspg.forms.assembly.integrals import Integrals
from slspg.forms.assembly.kernels import Assembly
from slspg.forms.assembly.numbering import Numbering
from slspg.forms.assembly.pictures import Pictures
from slspg.forms.assembly.snapshots import KeyedForms, LinearForm, Snapshots
from slspg.forms.assembly.terms import AnyTerm, mapped, merged, regrouped_by_variable
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.chaos.formula import ONE
from slspg.solvers.errors import InputError
from slspg.solvers.system import ParameterizedSystem, Term


class Discretisation:
    """The discretisation in space: a function space, its Dirichlet conditions and a bilinear form.

    With the basis functions φ_i, A_ij(ξ) = a(φ_j, φ_i; ξ) for a free node i and any node j.
    Likewise the load is L(φ_i; ξ), and an output's row is F_kj(ξ) = ℓ_k(φ_j; ξ).
    `ParameterizedSystem` gives the shapes.
    """

    def __init__(
        self,
        numbering: Numbering,
        symbols: Symbols,
        bilinear: KeyedForms,
        conditions: Sequence[Condition],
    ) -> None:
        self.symbols, self._bilinear, self._conditions = symbols, bilinear, conditions
        self.numbering = numbering
        if not self.numbering.n_x:
            raise InputError("every node is prescribed, so nothing is unknown: refine it", "mesh")
        types = [integral.integral_type() for form, _ in bilinear for integral in form.integrals()]
        self.assembly = Assembly(self.numbering, types)
        self.integrals = Integrals(self.assembly, symbols)
        self.snapshots = Snapshots(self.assembly, symbols, bilinear, conditions)

    def terms(self, forms: KeyedForms) -> list[AnyTerm]:
        """The sum of the forms, in terms that assemble to a kernel's entries."""
        terms = merged(term for form, key in forms for term in self.integrals.terms(form, key))
        return regrouped_by_variable(terms, len(self.symbols.variables))

    def vector_terms(self, linear: LinearForm) -> Sequence[AnyTerm]:
        """There is at least one, so a form that is zero still gives a vector."""
        terms = merged([*self.terms(linear.forms), *linear.vectors])
        return terms or [Term(ONE, partial(np.zeros, self.numbering.size))]

    def system(self, load: LinearForm, **extras: Any) -> ParameterizedSystem:
        """The system with this load, and no outputs yet. `extras` are its further fields."""
        numbering, symbols, conditions = self.numbering, self.symbols, self._conditions
        matrix = self.terms(self._bilinear)
        if not matrix:
            _, key = self._bilinear[0]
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
            drawing=Pictures(numbering),
            warm_up=self.integrals.warm_up,
            snapshot=partial(self.snapshots.system, load),
            **extras,
        )
