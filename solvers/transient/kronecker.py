"""The stages of a linear system whose A and M separate, and do not depend on time.

A stage is then the linear system (A + σM)·u = b(t) + σM·known, for the scheme's shift σ. Its
coupled operator, factors and preconditioner are set up once, and only the load changes.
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
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.equations.kronecker import KroneckerEquations
from slspg.solvers.linalg.dense import add_product
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.methods.base import CoupledMethod
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem, Term, Terms
from slspg.solvers.nonlinear.newton import OF_THE_CHANGE
from slspg.solvers.nonlinear.residuals import Stage, variables_of
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times

# β(ξ), and a vector as a function of the time.
Part = tuple[Formula, Callable[[float], Array]]


class NotSeparatedError(Exception):
    """The system is not of this kind."""


class SeparatedInTime:
    """A = Σ θ_l·A_l and M = Σ θ_l·M_l, with the load and the prescribed values as Σ β(ξ)·v(t).

    `model` is that of ξ and t, and `shift` that of the stages.
    """

    def __init__(self, model: Model, shift: float) -> None:
        system, residual = model.system, model.system.residual
        assert residual is not None
        self.model, self._time = model, len(system.variables) - 1
        self._stiffness, self._mass, self.shift = system.matrix, residual.mass, shift
        terms = [*system.matrix, *residual.mass]
        has_fields = any(isinstance(term, FieldTerm) for term in terms)
        if residual.nonlinear or has_fields or self._time in variables_of(terms):
            raise NotSeparatedError
        self.factors = list(dict.fromkeys(term.factor for term in terms))
        self._sources, self._prescribed = self._parts(system.load), self._parts(system.prescribed)
        lifts = [theta * beta for theta in self.factors for beta, _ in self._prescribed]
        self.load_factors = [*(beta for beta, _ in self._sources), *lifts]

    def _in_time(self, factor: Formula) -> list[tuple[Formula, Formula]]:
        """The factor as Σ β(ξ)·τ(t)."""
        if self._time not in factor.variables:
            return [(factor, ONE)]
        if len(factor.variables) == 1:
            return [(ONE, factor)]
        found = []
        for scale, own, rest in univariate_products(factor, Probe(self.model.variables)):
            if self._time in rest.variables:
                raise NotSeparatedError
            others = (part for m, part in own.items() if m != self._time)
            found.append((apply("mul", rest, *others), scale * own.get(self._time, ONE)))
        return found

    def _vector(self, term: Term[Array] | FieldTerm[Array], tau: Formula, time: float) -> Array:
        model, point = self.model, self.model.centre.copy()
        point[:, -1] = model.variables.laws[-1].standard(np.array([time]))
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
        """The M_l that are not zero, by l."""
        used = {term.factor for term in self._mass}
        return {k: self._sum(self._mass, f) for k, f in enumerate(self.factors) if f in used}

    def stage_system(self, outer: ParameterizedSystem) -> ParameterizedSystem:
        """That of A + shift·M, in ξ alone. Its load has the right factors, and no values."""

        def matrix(factor: Formula) -> sparse.csr_array:
            return self._sum(self._stiffness, factor) + self.shift * self._sum(self._mass, factor)

        zeros = partial(np.zeros, outer.n_local)
        return replace(
            outer,
            matrix=[Term(factor, partial(matrix, factor)) for factor in self.factors],
            load=[Term(beta, zeros) for beta in dict.fromkeys([ONE, *self.load_factors])],
            evolution=None,
        )

    def lifts(self) -> list[sparse.csr_array]:
        """For each l, the prescribed columns of A_l and then those of M_l."""
        n_x, both = self.model.system.n_x, (self._stiffness, self._mass)
        return [self._sum(terms, f)[:, n_x:] for f in self.factors for terms in both]

    def loads(self, stage: Stage, lifts: list[sparse.csr_array]) -> Array:
        """A column for each of the `load_factors`: b, less what the prescribed values add."""
        comm = self.model.comm
        columns = [np.zeros((self.model.system.n_local, 0))]
        columns += [at(stage.time)[:, None] for _, at in self._sources]

        def prescribed(time: float) -> Array:
            return np.column_stack([at(time) for _, at in self._prescribed])

        if self._prescribed:
            values = prescribed(stage.time)
            rates = stage.shift * (values - sum(w * prescribed(time) for w, time in stage.earlier))
            for stiffness, mass in zip(lifts[::2], lifts[1::2], strict=True):
                columns.append(-times(comm, stiffness, values) - times(comm, mass, rates))
        return np.hstack(columns)


class KroneckerStages:
    """`method` is on the stage system. Each stage solves for the change of its guess."""

    def __init__(self, separated: SeparatedInTime, method: CoupledMethod, basis: Basis) -> None:
        equations, problem = method.equations(basis), method.problem
        assert isinstance(equations, KroneckerEquations)
        self._separated, self._equations, self._lifts = separated, equations, separated.lifts()
        rows = list(map(equations.expectations.load_factors.index, separated.load_factors))
        self._load_modes = equations.load_modes[rows]
        masses, operator, shift = separated.masses(), equations.operator, separated.shift
        rows = [k * operator.n_in + i for k in masses for i in range(operator.n_in)]
        coupling = operator.coupling
        coupling = (sparse.csr_array(coupling) if sparse.issparse(coupling) else coupling)[rows]
        self._mass = KroneckerSum(problem.model.stack(list(masses.values())), shift * coupling)
        self._solver = problem.solver(equations, problem.settings.rtol or OF_THE_CHANGE)

    @property
    def description(self) -> str:
        return self._solver.description

    def solve(self, stage: Stage, known: Array, guess: Array) -> Array:
        equations, operator = self._equations, self._equations.operator
        defect = self._mass.apply(equations.to_unknown(known))
        defect -= operator.apply(equations.to_unknown(guess))
        add_product(defect, self._separated.loads(stage, self._lifts), self._load_modes)
        if equations.is_least_squares:
            blocks = ((rows, defect[rows]) for rows in operator.row_blocks())
            defect = operator.adjoint(blocks, np.empty_like(guess))
        if equations.transform is not None:
            defect = np.ascontiguousarray(np.linalg.solve(equations.transform.T, defect.T).T)
        # The normal equations may be too ill-conditioned to go unchecked.
        change = None if equations.is_least_squares else self._solver.guess(defect)
        found = self._solver.solve(defect)[0] if change is None else change
        found += guess
        return found

    def release(self) -> None:
        self._solver.destroy()
