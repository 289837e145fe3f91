"""What is seen of a state in time: its outputs at some points, and its expansion."""

from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.model.system import FieldTerm, States, Term, Terms
from slspg.solvers.nonlinear.residuals import ResidualSampler, Stage
from slspg.solvers.runtime import parallel
from slspg.solvers.study.functionals import completed
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.surrogate.outputs import Outputs


class Observer:
    """At the `points`, a state is its product with `psi`, or without that it is already there."""

    def __init__(self, sampler: ResidualSampler, points: Array, psi: Array | None = None) -> None:
        self.sampler, self.points, self.psi = sampler, points, psi
        self.model, self.system = sampler.model, sampler.model.system
        self._halves: dict[Term[Any], tuple[Any, Any]] = {}

    def _at(self, block: Array, some: slice = slice(None)) -> Array:
        return block[:, some] if self.psi is None else np.asarray(block @ self.psi[:, some])

    def _products(self, terms: Terms[Any], points: Array, free: Array, prescribed: Array) -> Any:
        """This rank's share of F(ξ, t)·u. A fixed F meets the modes before they are spread out."""
        total: Any = 0.0
        for term in terms:
            if isinstance(term, FieldTerm):
                columns = []
                for k in range(len(points)):
                    values = np.append(self._at(free, slice(k, k + 1)), prescribed[:, k])
                    columns.append(term.assemble(term.field(points[k : k + 1])[0]) @ values)
                total += np.column_stack(columns) * term.factor(points)
                continue
            if term not in self._halves:
                whole = self.model.assembled(term)
                whole = sparse.csr_array(whole) if sparse.issparse(whole) else whole
                self._halves[term] = whole[:, : len(free)], whole[:, len(free) :]
            of_free, of_prescribed = self._halves[term]
            total += (self._at(of_free @ free) + of_prescribed @ prescribed) * term.factor(points)
        return total

    def _prescribed(self, time: float, stage: Stage) -> tuple[Array, Array]:
        """The values at this time, and their rates in the stage."""
        sampler, points = self.sampler, self.points
        now, last = (sampler.prescribed(sampler.at_time(points, t)) for t in (time, stage.time))
        return now, stage.shift * (last - sampler.known_prescribed(points, stage))

    def state(self, k: int, time: float, free: Array, rate: Array, stage: Stage) -> States:
        """That of one point."""
        one = Observer(self.sampler, self.points[k : k + 1])
        prescribed, rates = one._prescribed(time, stage)
        values, rates = (
            np.vstack([self._at(own, slice(k, k + 1)), others])
            for own, others in ((free, prescribed), (rate, rates))
        )
        points = self.sampler.at_time(one.points, time)
        return States(points, values, values - rates / stage.shift, stage.shift)

    def outputs(self, time: float, free: Array, rate: Array, stage: Stage) -> Array:
        """A row for each output and a column for each point. `rate` is ∂u/∂t in the `stage`."""
        system, sampler = self.system, self.sampler
        if not system.outputs:
            return np.zeros((0, len(self.points)))
        points = sampler.at_time(self.points, time)
        prescribed = sampler.prescribed(points)
        found = self._products(system.outputs, points, free, prescribed)
        if system.rate_outputs:
            rates = self._prescribed(time, stage)[1]
            found += self._products(system.rate_outputs, points, rate, rates)
        found = parallel.total(
            system.comm, found + sampler.vectors(system.offsets, points, len(found))
        )
        for k, point in enumerate(points if system.functionals else ()):
            if not sampler.residual.mass:  # It is then a part of N, and so of a flux.
                sampler.residual.move_to(self.state(k, time, free, rate, stage))
            parts = self._at(free, slice(k, k + 1)), prescribed[:, k : k + 1]
            own, others = system.complete(*parts) if system.complete else parts
            found[list(system.functionals), k] += system.functional_values(
                point, own[:, 0], others[:, 0]
            )
        return np.asarray(found)


class Fit(Observer):
    """It looks at the fitting points of the `rules`, and fits expansions to what it sees there."""

    def __init__(self, sampler: ResidualSampler, rules: SampleRules, *, of_modes: bool) -> None:
        rule, self.basis = rules.fitting, rules.basis
        psi = self.basis(rule.points)
        super().__init__(sampler, rule.points, psi.T if of_modes else None)
        # Takes values at the points to their coefficients.
        self.projector = rules.fit(rule.weights[:, None] * psi)

    def fitted(self, terms: Terms[Array], time: float, length: int) -> Array:
        """The coefficients of a vector's terms at this time."""
        points = self.sampler.at_time(self.points, time)
        found = np.zeros((length, len(self.basis)))
        for term in terms:
            if isinstance(term, Term):
                modes = np.eye(1, len(self.basis))[0] * term.factor(points[:1])
                if term.factor.variables - {points.shape[1] - 1}:
                    modes = term.factor(points) @ self.projector
                found += np.outer(self.model.assembled(term), modes)
                continue
            for first in range(0, len(points), self.sampler.width):
                some = slice(first, first + self.sampler.width)
                found += self.sampler.vectors([term], points[some], length) @ self.projector[some]
        return found

    def coefficients(self, state: Array) -> Array:
        return np.asarray(state @ self.projector) if self.psi is None else state

    def expansion(self, time: float, state: Array, outputs: Array | None = None) -> Expansion:
        """The one that users get. `outputs` are the coefficients of those."""
        system, labelled = self.system, None
        if outputs is not None and len(outputs):
            labelled = Outputs(self.basis, [ONE], outputs[None], labels=system.labels)
        prescribed = self.fitted(system.prescribed, time, system.n_prescribed)
        found = Expansion(self.basis, self.coefficients(state), prescribed, labelled, system.space)
        return completed(system, found)
