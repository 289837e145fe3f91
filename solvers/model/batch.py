"""A problem at many samples at once: its residuals, Jacobians and outputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import AssembledSystem, shared
from slspg.solvers.model.field_maps import FieldMap, field_columns
from slspg.solvers.model.matrices import MatrixSampler
from slspg.solvers.model.system import (
    MOST_BATCH_NUMBERS,
    MOST_BATCH_POINTS,
    FieldTerm,
    ParameterizedSystem,
    States,
    Term,
    Terms,
    variables_of,
)
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged

# The kernels are fastest on a multiple of this many samples.
_WIDTH_STEP = 16
# Making a field's map takes as long as a few hundred assemblies, so only a few of them pay.
_MOST_FIELD_MAPS = 2


@dataclass(frozen=True)
class Stage:
    """An implicit stage at `time`, in which ∂u/∂t = shift·(u − known).

    For a prescribed value g, the scheme takes ∂g/∂t as Σ weight·g(time) over the pairs in `rate`.
    """

    time: float
    shift: float
    rate: tuple[tuple[float, float], ...]


def _is_better_whole(system: ParameterizedSystem) -> bool:
    """Whether to assemble A as one form, and not by the maps of its terms."""
    fields = [term for term in system.matrix if isinstance(term, FieldTerm)]
    has_maps = len(fields) <= _MOST_FIELD_MAPS and all(term.by_point for term in fields)
    return system.matrix_entries is not None and not has_maps


class Sampler:
    """The maps from coefficients to entries that all batches share, which hold `width` samples."""

    def __init__(self, model: AssembledSystem) -> None:
        self.model, system = model, model.system
        # With these zeros A, M and ∂N/∂u have one pattern, so their values can be added.
        zeros = [Term(ONE, system.pattern)] if system.pattern else []
        if _is_better_whole(system):
            self.matrix = MatrixSampler(model, zeros, system.matrix_entries)
        else:
            self.matrix = MatrixSampler(
                model, [*zeros * (not system.is_linear_and_steady), *system.matrix]
            )
        self.mass = MatrixSampler(model, [*zeros, *system.mass]) if system.mass else None
        self.matrices_move = len(model.variables) in variables_of([*system.matrix, *system.mass])
        entries = len(self.matrix.pattern.columns) + system.n_local
        self.numbers_per_sample = parallel.longest(model.comm, entries)
        fitting = MOST_BATCH_NUMBERS // self.numbers_per_sample // _WIDTH_STEP * _WIDTH_STEP
        self.width = int(np.clip(fitting, _WIDTH_STEP, MOST_BATCH_POINTS))
        self._load_maps = {
            term: FieldMap(model, term, term.by_point(), 1, np.asarray, system.n_local)
            for term in system.load
            if isinstance(term, FieldTerm) and term.by_point
        }

    def points(self, samples: Array, time: float | None) -> Array:
        """Return the coordinates that formulas take: the samples, and then that of the time."""
        if time is None:
            return samples
        clock = self.model.system.coordinates.laws[-1]
        return np.column_stack([samples, clock.standard(np.full(len(samples), time))])

    def vectors(self, terms: Terms[Array], points: Array, length: int) -> Array:
        """Return the sum of some terms of this length, with a column for each point."""
        found = np.zeros((length, len(points)))
        for term in terms:
            if isinstance(term, Term):
                found += np.outer(self.model.assembled(term), term.factor(points))
            elif term in self._load_maps:
                found += self._load_maps[term](field_columns(term.field, points), points)
            else:
                columns = np.column_stack([term.assemble(c) for c in term.field(points)])
                found += columns * term.factor(points)
        return found

    def start(self, samples: Array) -> Array:
        """Return u at t = 0, or the user's first guess, with a column for each sample."""
        system = self.model.system
        points = self.points(samples, 0.0 if system.time else None)
        found = self.vectors(system.start, points, system.n_local)
        return self.model.finite(found, "time.initial") if system.time else found

    @shared("assemble")
    def output_columns(self, term: Term[Any]) -> tuple[Any, Any]:
        """Return the free and the prescribed columns of a term of F."""
        whole, n_local = self.model.assembled(term), self.model.system.n_local
        whole = sparse.csr_array(whole) if sparse.issparse(whole) else whole
        return whole[:, :n_local], whole[:, n_local:]


class Batch:
    """The problem at N `samples`, and in time at a `stage`. `Model.at` makes one.

    Each part is assembled when it is first needed. Arrays of u have this rank's free rows and a
    column for each sample. Every method is collective.
    """

    def __init__(
        self, sampler: Sampler, samples: Array, stage: Stage | None, known: Array | None
    ) -> None:
        self.sampler, self.samples, self.stage, self.known = sampler, samples, stage, known
        self._system = sampler.model.system
        self.points = sampler.points(samples, stage.time if stage else None)
        self._matrices: dict[Any, Any] = {}

    def at_stage(self, stage: Stage, known: Array) -> Batch:
        """Return the batch at another stage. It keeps A and M unless they depend on the time."""
        later = Batch(self.sampler, self.samples, stage, known)
        if not self.sampler.matrices_move:
            later._matrices = self._matrices
        return later

    def only(self, some: slice) -> Batch:
        """Return the batch of some of the samples."""
        known = None if self.known is None else self.known[:, some]
        return Batch(self.sampler, self.samples[some], self.stage, known)

    def _matrix(self, sampler: MatrixSampler, terms: Terms[Any]) -> tuple[MatrixStack, Array]:
        """Return the free columns and the other entries. One matrix may serve all the samples."""
        if sampler not in self._matrices:
            varies = any(m < self.samples.shape[1] for m in variables_of(terms))
            assemble = partial(sampler.at, self.points if varies else self.points[:1])
            self._matrices[sampler] = self.sampler.model.ledger.timed("assemble", assemble)
            self._require_finite(self._matrices[sampler][0].values)
        found: tuple[MatrixStack, Array] = self._matrices[sampler]
        return found

    def _require_finite(self, block: Array) -> None:
        sums = parallel.total(self._system.comm, np.ones(len(block)) @ block)
        if not np.isfinite(sums).all():
            where = self._system.coordinates.describe(self.points[np.isfinite(sums).argmin()])
            raise InputError(f"A or b is not finite (it has a NaN or an infinity) at {where}")

    def _prescribed_at(self, points: Array) -> Array:
        return self.sampler.vectors(self._system.prescribed, points, self._system.n_prescribed)

    @cached_property
    def prescribed(self) -> Array:
        """The values at this rank's Dirichlet nodes."""
        return self._prescribed_at(self.points)

    @cached_property
    def _prescribed_rates(self) -> Array:
        if not self.stage or self.samples.shape[1] not in variables_of(self._system.prescribed):
            return np.zeros_like(self.prescribed)
        at = partial(self.sampler.points, self.samples)
        return np.asarray(sum(w * self._prescribed_at(at(time)) for w, time in self.stage.rate))

    @cached_property
    @logged("Sample")
    def loads(self) -> Array:
        """b, less what the prescribed values add through A and M."""
        sampler, system = self.sampler, self._system
        found = sampler.vectors(system.load, self.points, system.n_local)
        if system.matrix and system.prescribed:
            lifts = self._matrix(sampler.matrix, system.matrix)[1]
            found -= sampler.matrix.lifted(lifts, self.prescribed)
        if sampler.mass and system.prescribed:
            lifts = self._matrix(sampler.mass, system.mass)[1]
            found -= sampler.mass.lifted(lifts, self._prescribed_rates)
        self._require_finite(found)
        return found

    def states(self, free: Array) -> States:
        """Return u with its prescribed values, as the nonlinear terms take it."""
        values = np.vstack([free, self.prescribed])
        if not self.stage or self.known is None:
            return States(self.points, values)
        known = self.prescribed - self._prescribed_rates / self.stage.shift
        return States(self.points, values, np.vstack([self.known, known]), self.stage.shift)

    @logged("Residual")
    def residuals(self, free: Array) -> Array:
        """Return −R(u), which for a linear steady problem is b − A·u."""
        sampler, system, found = self.sampler, self._system, self.loads.copy()
        if system.matrix:
            found -= self._matrix(sampler.matrix, system.matrix)[0].each_times(free)
        if sampler.mass and self.stage:
            rates = self.stage.shift * (free - self.known)
            found -= self._matrix(sampler.mass, system.mass)[0].each_times(rates)
        if system.nonlinear:
            found -= system.nonlinear.vectors(self.states(free))
        return found

    @logged("Jacobian")
    def jacobians(self, free: Array | None = None) -> MatrixStack:
        """Return ∂R/∂u: a matrix for each sample, or one for them all. Only N needs to know u."""
        sampler, system, parts = self.sampler, self._system, []
        if system.is_linear_and_steady:
            return self._matrix(sampler.matrix, system.matrix)[0]
        if system.nonlinear:
            assert free is not None
            parts.append(system.nonlinear.jacobians(self.states(free)))
        if system.matrix:
            parts.append(self._matrix(sampler.matrix, system.matrix)[0].values)
        if sampler.mass and self.stage:
            parts.append(self.stage.shift * self._matrix(sampler.mass, system.mass)[0].values)
        return MatrixStack(sampler.matrix.pattern, sum(parts[1:], parts[0]))

    def _products(
        self, terms: Terms[Any], free: Array, prescribed: Array, psi: Array | None
    ) -> Any:
        """Return this rank's part of F·u. A fixed F meets the modes before ψ does."""
        total: Any = 0.0
        for term in terms:
            if isinstance(term, Term):
                of_free, of_prescribed = self.sampler.output_columns(term)
                product = _at_samples(of_free @ free, psi) + of_prescribed @ prescribed
            else:
                values = np.vstack([_at_samples(free, psi), prescribed])
                pairs = zip(term.field(self.points), values.T, strict=True)
                product = np.column_stack([term.assemble(c) @ column for c, column in pairs])
            total += product * term.factor(self.points)
        return total

    def linear_outputs(self, free: Array) -> Array:
        """Return F·u over the free nodes alone, of shape (n_o, N), on every rank."""
        own = self._products(self._system.outputs, free, np.zeros_like(self.prescribed), None)
        return parallel.total(self._system.comm, own)

    def rate_outputs(self, rate: Array | None, psi: Array | None = None) -> Array | float:
        """Return what ∂u/∂t adds to the `outputs`, as it does to a flux."""
        if rate is None or not self._system.rate_outputs:
            return 0.0
        own = self._products(self._system.rate_outputs, rate, self._prescribed_rates, psi)
        return parallel.total(self._system.comm, own)

    def outputs(
        self,
        free: Array,
        rate: Array | None = None,
        psi: Array | None = None,
        *,
        with_functionals: bool = True,
    ) -> Array:
        """Return the outputs, of shape (n_o, N), on every rank.

        Args:
            free: u at the free nodes.
            rate: ∂u/∂t there, in a transient problem.
            psi: Shape (N, n_ψ). If it is given, `free` and `rate` are coefficients of these modes.
            with_functionals: Whether to evaluate the nonlinear outputs, or leave them at zero.
        """
        system = self._system
        if not system.outputs:
            return np.zeros((0, len(self.samples)))
        own = self._products(system.outputs, free, self.prescribed, psi)
        own += self.sampler.vectors(system.offsets, self.points, len(own))
        found = parallel.total(system.comm, own) + self.rate_outputs(rate, psi)
        if not (system.functionals and with_functionals):
            return found
        free, states = _at_samples(free, psi), None
        if self.stage and rate is not None and not system.mass:
            # A capacity that holds u is a part of N, and so of a flux.
            known = free - _at_samples(rate, psi) / self.stage.shift
            states = self.at_stage(self.stage, known).states(free)
        free, prescribed = system.completed(free, self.prescribed)
        for k, point in enumerate(self.points):
            if states:
                system.move_to(states.column(k))
            values = system.functional_values(point, free[:, k], prescribed[:, k])
            found[list(system.functionals), k] += values
        return found


def _at_samples(block: Array, psi: Array | None) -> Array:
    return block if psi is None else np.asarray(block @ psi.T)
