"""The stages of a linear system whose A and M separate, and do not depend on time.

A stage is then the linear steady problem (A + σM)·u = b(t) + σM·known, for the scheme's shift σ.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, apply
from slspg.solvers.chaos.formulas.probe import Probe
from slspg.solvers.chaos.formulas.separation import univariate_products
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.batch import Stage
from slspg.solvers.model.system import (
    FieldTerm,
    ParameterizedSystem,
    Term,
    Terms,
    fields_of,
    variables_of,
)
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times

# β(ξ), and a vector as a function of the time.
Part = tuple[Formula, Callable[[float], Array]]


class NotSeparatedError(Exception):
    """The system is nonlinear, or does not separate in x, ξ and t."""


class StageTerms:
    """A = Σ θ_l·A_l and M = Σ θ_l·M_l, with the load and the prescribed values as Σ β(ξ)·v(t)."""

    def __init__(self, model: AssembledSystem, shift: float) -> None:
        system, self.model, self._time = model.system, model, len(model.variables)
        self._stiffness, self._mass, self.shift = system.matrix, system.mass, shift
        terms = [*system.matrix, *system.mass]
        if system.nonlinear or fields_of(terms) or self._time in variables_of(terms):
            raise NotSeparatedError
        self.factors = list(dict.fromkeys(term.factor for term in terms))
        self._sources, self._prescribed = self._parts(system.load), self._parts(system.prescribed)
        lifts = [theta * beta for theta in self.factors for beta, _ in self._prescribed]
        self.load_factors = [*(beta for beta, _ in self._sources), *lifts]

    def _in_time(self, factor: Formula) -> list[tuple[Formula, Formula]]:
        """Return the factor as Σ β(ξ)·τ(t)."""
        if self._time not in factor.variables:
            return [(factor, ONE)]
        if len(factor.variables) == 1:
            return [(ONE, factor)]
        found = []
        for scale, own, rest in univariate_products(factor, Probe(self.model.system.coordinates)):
            if self._time in rest.variables:
                raise NotSeparatedError
            others = (part for m, part in own.items() if m != self._time)
            found.append((apply("mul", rest, *others), scale * own.get(self._time, ONE)))
        return found

    def _vector(self, term: Term[Array] | FieldTerm[Array], tau: Formula, time: float) -> Array:
        model, point = self.model, self.model.centre.copy()
        point[:, -1] = model.system.coordinates.laws[-1].standard(np.array([time]))
        if isinstance(term, Term):
            return model.finite(tau(point) * model.assembled(term), term.key)
        return model.finite(tau(point) * term.assemble(term.field(point)[0]), term.key)

    def _parts(self, terms: Terms[Array]) -> list[Part]:
        model = self.model
        found: list[Part] = []
        for term in terms:
            if isinstance(term, FieldTerm) and term.field.variables != {self._time}:
                raise NotSeparatedError
            is_fixed = isinstance(term, Term)
            if not parallel.everywhere(model.comm, is_fixed and not model.at_centre(term).any()):
                pairs = self._in_time(term.factor)
                found += [(beta, partial(self._vector, term, tau)) for beta, tau in pairs]
        return found

    def _sum(self, terms: Terms[Any], factor: Formula) -> sparse.csr_array:
        system = self.model.system
        parts = [self.model.at_centre(term) for term in terms if term.factor == factor]
        return (
            sum(parts[1:], parts[0])
            if parts
            else sparse.csr_array((system.n_local, system.n_nodes))
        )

    def masses(self) -> dict[int, sparse.csr_array]:
        """Return the M_l that are not zero, by l."""
        used = {term.factor for term in self._mass}
        return {k: self._sum(self._mass, f) for k, f in enumerate(self.factors) if f in used}

    def stage_system(self) -> ParameterizedSystem:
        """Return the steady system of A + shift·M. Its load has the right factors, and is zero."""
        system = self.model.system

        def matrix(factor: Formula) -> sparse.csr_array:
            return self._sum(self._stiffness, factor) + self.shift * self._sum(self._mass, factor)

        zeros = partial(np.zeros, system.n_local)
        others = "mass", "start", "prescribed", "outputs", "rate_outputs", "offsets"
        no_terms: dict[str, Any] = dict.fromkeys(others, ())
        return replace(
            system,
            matrix=[Term(factor, partial(matrix, factor)) for factor in self.factors],
            load=[Term(beta, zeros) for beta in dict.fromkeys([ONE, *self.load_factors])],
            time=None,
            pattern=None,
            matrix_entries=None,
            **no_terms,
        )

    def lifts(self) -> list[sparse.csr_array]:
        """Return, for each l, the prescribed columns of A_l and then those of M_l."""
        n_x, both = self.model.system.n_x, (self._stiffness, self._mass)
        return [self._sum(terms, f)[:, n_x:] for f in self.factors for terms in both]

    def loads(self, stage: Stage, lifts: list[sparse.csr_array]) -> Array:
        """Return b, less what the prescribed values add, with a column for each load factor."""
        comm = self.model.comm
        columns = [np.zeros((self.model.system.n_local, 0))]
        columns += [at(stage.time)[:, None] for _, at in self._sources]

        def prescribed(time: float) -> Array:
            return np.column_stack([at(time) for _, at in self._prescribed])

        if self._prescribed:
            values = prescribed(stage.time)
            rates = np.asarray(sum(weight * prescribed(time) for weight, time in stage.rate))
            for stiffness, mass in zip(lifts[::2], lifts[1::2], strict=True):
                columns.append(-times(comm, stiffness, values) - times(comm, mass, rates))
        return np.hstack(columns)
