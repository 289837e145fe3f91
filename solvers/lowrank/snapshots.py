"""Low rank for any model: a reduced basis Q from deterministic solves, without hyper-reduction."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.probe import latin_hypercube
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.samples import induced_by
from slspg.solvers.equations.base import Expectations
from slspg.solvers.equations.sampled_weighting import SampledWeighting
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.dense import triangle
from slspg.solvers.linalg.norms import orthonormal, relative
from slspg.solvers.lowrank.subspace import SUBSPACE, Subspace
from slspg.solvers.lowrank.unknowns import LowRank
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import expansion_of
from slspg.solvers.methods.resolution import Truncation
from slspg.solvers.methods.solution import Solution
from slspg.solvers.model.model import Model
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, Projected
from slspg.solvers.settings import EXACT_RTOL, Settings, Weighting
from slspg.solvers.surrogate.expansion import Expansion

# The samples of a round. A trajectory gives snapshots at every step, so fewer of those will do.
_SAMPLES, _TRAJECTORIES = 32, 8
# Q takes directions down to this fraction of the allowed error, so that the next round may pass.
_MARGIN = 0.1
# Stages in time are solved to about this fraction of the std, and Q would fill with their noise.
_FINEST = 1e-6
# A field that varies by less than this fraction of its size varies only by the solves' error.
_LEAST_VARIATION = 1e-5
_ROUNDS = "rounds of snapshots"


class SnapshotRank(LowRank):
    """`method_on` gives the run's method on another model, with other settings."""

    def __init__(self, whole: Method, method_on: Callable[[Model, Settings], Method]) -> None:
        super().__init__(whole)
        self._method_on, self.subspace = method_on, Subspace(whole.problem.model)
        if kept := whole.problem.model.checkpoint.get(SUBSPACE):
            self.subspace.append(kept[ROWS])

    def _snapshots(self, samples: Array) -> Iterator[list[Array]]:
        """Yield u at each time, along with the part of it that the step's last stage knew."""
        evaluator = self.whole.problem.evaluator
        if evaluator.steps is None:
            yield [evaluator(samples, keep=False)]
            return
        for state in evaluator.trajectories(samples, is_kept=False):
            yield [state.values, *([state.known] if state.step and state.known is not None else [])]
            self.subspace.model.checkpoint.poll()

    def _absorb(self, block: Array, scales: Array, allowed: float) -> float:
        """Return how far the columns lie outside Q. If too far, their main directions join it."""
        subspace, norms = self.subspace, self.subspace.model.norms
        outside = block - subspace.vectors @ subspace.coordinates(block)
        error = float(relative(norms(outside), scales).max())
        if error > allowed and (room := self._most_rank() - subspace.rank) > 0:
            weights = np.nan_to_num(relative(np.ones(len(scales)), scales**2), posinf=0.0)
            gram = parallel.total(subspace.comm, outside.T * (weights @ norms.weights) @ outside)
            squares, turn = subspace.comm.bcast(linalg.eigh(gram))
            kept = np.flatnonzero(squares > max((_MARGIN * allowed) ** 2, 1e-14 * squares.max()))
            subspace.extend(outside @ turn[:, kept[-room:]])
        return error

    def _round(self, number: int, allowed: float) -> float:
        """Return the largest error, relative to the std, of fresh samples before they join Q."""
        problem, model = self.whole.problem, self.whole.problem.model
        count = min(_TRAJECTORIES, problem.evaluator.width) if problem.system.time else _SAMPLES
        # These samples reach as far into the tails as polynomials of a moderate degree do.
        axes = np.diag(np.minimum(problem.separator.largest.degrees, 4))
        unit = latin_hypercube(count, len(model.variables) + 1, number)
        rule = induced_by(Basis(model.variables, np.vstack([0 * axes[0], axes])), unit)
        admitted = model.admits(rule.points)
        roots = np.sqrt(rule.weights[admitted] / rule.weights[admitted].sum())
        worst, scales = 0.0, np.zeros(len(model.norms.weights))
        for blocks in self._snapshots(rule.points[admitted]):
            u = blocks[0] * roots
            stds = model.norms(u - np.outer(u @ roots, roots))
            scales = np.maximum(scales, stds + _LEAST_VARIATION * model.norms(u))
            worst = max(worst, *(self._absorb(b * roots, scales, allowed) for b in blocks))
        return worst

    def cover(self) -> None:
        problem, model, subspace = self.whole.problem, self.whole.problem.model, self.subspace
        wanted = problem.resolution.subspace
        allowed = max(min(wanted.fields, wanted.outputs, wanted.own), _FINEST)
        kept = model.checkpoint.get(_ROUNDS) or {"done": 0, "error": np.inf, "rank": -1}
        done, error, rank = int(kept["done"]), float(kept["error"]), int(kept["rank"])
        while error > allowed and subspace.rank > rank:
            rank, done = subspace.rank, done + 1
            error = model.ledger.timed("subspace", partial(self._round, done, allowed))
            model.checkpoint.put(_ROUNDS, {"done": done, "error": error, "rank": rank})
        self.truncation = Truncation(error, error, 0.0)
        if error > allowed:
            self._report_shortfall(wanted)
        if not subspace.rank:
            # There is no load, and any column will do.
            subspace.extend(np.ones((problem.system.n_local, 1)))
        test = self._test_space(problem.expectations())
        self._model = model.projected(subspace.vectors, test, subspace.norms())
        self._model.checkpoint = Projected(model.checkpoint, subspace.rank)
        self.follow(self.whole)

    def _test_space(self, expectations: Expectations) -> Array:
        """Return W. For least squares, ‖Wᵀr‖ is the norm of the part of M·r that Q can lower."""
        problem, trial = self.whole.problem, np.ascontiguousarray(self.subspace.vectors)
        if self.whole.highest_moment == 1:
            solver = expectations.mean_solver(EXACT_RTOL)
            return trial if solver.is_definite else solver.solve(trial, steps="T")
        matrix = (problem.settings.weighting or Weighting()).matrix
        own = Weighting(matrix if self.whole.needs_weighting else "identity")
        weighting = SampledWeighting(problem.model, own, lambda: expectations)
        centres = np.repeat(problem.model.variables.centre[None], trial.shape[1], axis=0)
        images = weighting.apply(centres, expectations.mean().times(trial), "N")
        if (images := orthonormal(self.subspace.comm, images)).shape[1] < trial.shape[1]:
            raise InputError("is singular, so it needs solve.rank = 'full'", "weighting.matrix")
        return weighting.apply(centres, images, "T")

    def follow(self, whole: Method) -> None:
        settings = whole.problem.settings
        # The test space holds the weighting's matrix.
        weighting = settings.weighting and Weighting(scale=settings.weighting.scale)
        self.whole = whole
        self.method = self._method_on(
            self._model, replace(settings, rank="full", weighting=weighting)
        )

    def release(self) -> None:
        self._model.release()

    def expansion(self, solution: Solution) -> Expansion:
        small = expansion_of(self.method.problem, solution.coefficients, solution.history)
        # The rows of the prescribed values span only a few functions of ξ.
        rows = np.vstack(self.subspace.comm.allgather(triangle(small.prescribed[:, 1:])))
        varying = self.subspace.comm.bcast(linalg.orth(rows.T).T if rows.size else rows[:0])
        modes = linalg.block_diag([[1.0]], varying)
        return self._factored(small, small.prescribed @ modes.T, modes)

    def _whole(self, coefficients: Array) -> Array:
        return np.asarray(self.subspace.vectors @ self.subspace.gathered(coefficients))

    def energy(self, coefficients: Array) -> float:
        problem = self.whole.problem
        return problem.energy(self._whole(coefficients), problem.resolution.basis)

    def residual_squares(self, coefficients: Array, *, weighted: bool) -> Array:
        problem = self.whole.problem
        expectations = problem.least_squares(weighted=weighted)
        return expectations.residual_squares(self._whole(coefficients), problem.resolution.basis)
