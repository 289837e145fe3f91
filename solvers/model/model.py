"""The one interface through which the methods see a problem."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.linalg.norms import FieldNorms
from slspg.solvers.linalg.sketch import sketch_of
from slspg.solvers.model.adjoint import transposed
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.batch import Batch, Sampler, Stage
from slspg.solvers.model.projection import projected_system
from slspg.solvers.model.separation.separated import Expander, Separated
from slspg.solvers.model.stage_terms import NotSeparatedError, StageTerms
from slspg.solvers.model.system import ParameterizedSystem, Snapshot, Term, Terms


class Model(AssembledSystem):
    """The residual R(u; ξ, t) = M·∂u/∂t + A·u + N(u) − b, and the outputs of u.

    A linear steady problem is the case with no M and no N. Every method is collective.
    """

    @property
    def sampler(self) -> Sampler:
        return self.kept(Sampler, "assemble", partial(Sampler, self))

    def at(self, samples: Array, stage: Stage | None = None, known: Array | None = None) -> Batch:
        """Return the problem at some samples, with nothing separated or expanded.

        Args:
            samples: Shape (N, n_ξ), in the laws' standard coordinates. More than `sampler.width`
                of them may not fit in memory.
            stage: The stage in time, if the problem is transient.
            known: Shape (n_local, N). Within the stage, ∂u/∂t is shift·(u − known).
        """
        self.checkpoint.poll()
        return Batch(self.sampler, samples, stage, known)

    def terms(self, expand: Expander | None = None) -> Separated:
        """Return the form A = Σ θ_l(ξ)·A_l, b = Σ β_j(ξ)·b_j and F = Σ φ_k(ξ)·F_k.

        Args:
            expand: Writes a coefficient that does not separate as such a sum. By default any such
                coefficient keeps the value that it has at `centre`.
        """
        if expand is not None:
            return Separated(self, expand)
        return self.kept(
            Separated, "assemble", lambda: self.terms(lambda f, _: [(ONE, f(self.centre)[0])])
        )

    def stage_terms(self, shift: float) -> tuple[StageTerms, Model] | None:
        """Return that form for a stage in time, and the steady model of A + shift·M.

        There is none unless the problem is linear, and separates in x, ξ and t.
        """

        def make() -> tuple[StageTerms, Model] | None:
            try:
                terms = StageTerms(self, shift)
            except NotSeparatedError:
                return None
            return terms, self.derived(terms.stage_system(), self.norms)

        return self.kept((StageTerms, shift), "assemble", make)

    def adjoint(self) -> Model:
        """Return the model with Aᵀ in the place of A. Its loads are for the caller to give."""
        return self.kept(transposed, "assemble", lambda: self.derived(transposed(self), self.norms))

    def projected(self, trial: Array, test: Array, norms: FieldNorms) -> Model:
        """Return the model Wᵀ·R(Q·y) of r unknowns y, which are shared out evenly among the ranks.

        Args:
            trial: This rank's rows of Q, whose r columns are orthonormal.
            test: This rank's rows of W, of the same shape.
            norms: The norms that y inherits from Q·y.
        """
        system = projected_system(self.sampler, trial, test)
        made = self.derived(system, norms, takes_options=False)
        if system.time:
            made.sketch = made.own_rows(self.comm.allreduce(trial.T @ self.sketch.T)).T
        return made

    def as_stated(self, point: Array) -> Snapshot:
        """Return the linear system at one point, assembled from the user's own statement of it.

        It shares nothing with `at` or `terms` where the system has such a statement. A nonlinear or
        transient one is linearised at the state of the system's last `move_to`.
        """
        system = self.system
        if system.snapshot is None:
            matrix, load = (self._sum_at(terms, point) for terms in (system.matrix, system.load))
            snapshot = Snapshot(matrix, load, np.zeros(0))
        else:
            snapshot = system.snapshot(point)
        if snapshot.outputs is not None:
            return snapshot
        if not system.outputs:
            return replace(snapshot, outputs=np.zeros((0, system.n_local + system.n_prescribed)))
        return replace(snapshot, outputs=self._sum_at(system.outputs, point))

    def _sum_at(self, terms: Terms[Any], point: Array) -> Any:
        """Return Σ θ(ξ)·value over fixed terms. A sparse sum has one pattern for all the points."""
        fixed = (term for term in terms if isinstance(term, Term))
        parts = [float(term.factor(point[None])[0]) * self.assembled(term) for term in fixed]
        if not sparse.issparse(parts[0]):
            return sum(parts)
        entries = [sparse.coo_array(part) for part in parts]
        data, rows, columns = (
            np.concatenate([getattr(part, name) for part in entries])
            for name in ("data", "row", "col")
        )
        return sparse.csr_array((data, (rows, columns)), parts[0].shape)

    def derived(
        self, system: ParameterizedSystem, norms: FieldNorms, *, takes_options: bool = True
    ) -> Model:
        """Return the model of a system that stands in for this one within the same runs."""
        made = Model(system, self.ledger, takes_options and self.takes_options)
        made.conditions, made.checkpoint, made.norms = self.conditions, self.checkpoint, norms
        return made

    def own_rows(self, rows: Array) -> Array:
        """Return this rank's rows of an array that has one for each of the n_x unknowns."""
        return np.array(rows[slice(*self.bounds[self.comm.rank : self.comm.rank + 2])])

    @cached_property
    def sketch(self) -> Array:
        """A few random combinations of each field's values, which stand in for it over time."""
        assert self.system.space is not None
        return sketch_of(self.norms, self.system.space.ordering()[0])
