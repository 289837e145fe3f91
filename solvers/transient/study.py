"""Runs of the methods on a system that depends on time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.equations.sampled_weighting import SampledWeighting
from slspg.solvers.errors import InputError
from slspg.solvers.estimates.check_samples import at_normal_scores, typical_scores
from slspg.solvers.estimates.measures import moment_figures
from slspg.solvers.linalg.kernels.compiler import library
from slspg.solvers.linalg.norms import row_squares
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import CoupledMethod
from slspg.solvers.methods.problem import Problem
from slspg.solvers.model import positivity
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.nonlinear.coupled import CoupledNewton
from slspg.solvers.nonlinear.residuals import ResidualSampler
from slspg.solvers.points.reference import Errors, errors_of_rules
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import Checkpoint
from slspg.solvers.runtime.timing import Cost
from slspg.solvers.settings import Choice, Plan, Settings, Weighting
from slspg.solvers.study import checks
from slspg.solvers.study.driver import Study
from slspg.solvers.study.memory_estimate import Size, expected_bytes
from slspg.solvers.study.plan import choose_route, point_rules, steps_taken
from slspg.solvers.study.run import Run
from slspg.solvers.study.unknowns import Monitor
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.transient.check import TimeCheck, trajectories
from slspg.solvers.transient.kronecker import KroneckerStages, NotSeparatedError, SeparatedInTime
from slspg.solvers.transient.observer import Fit
from slspg.solvers.transient.record import Record
from slspg.solvers.transient.scheme import March, shift_of
from slspg.solvers.transient.stages import CoupledStages

# A std below this share of the size is the solvers' error.
_RESOLUTION = 1e-8
_BY_POINTS = Choice("sampled", "the system is nonlinear, or does not separate in x, ξ and t")


def study_of(system: ParameterizedSystem, settings: Settings, largest: Basis | None) -> Study:
    return (TimeStudy if system.evolution else Study)(system, settings, largest)


class TimeStudy(Study):
    """Its own model is in ξ alone, for the coupled solves. `_timed` assembles in ξ and t."""

    def __init__(
        self, system: ParameterizedSystem, settings: Settings, largest: Basis | None = None
    ) -> None:
        if largest is None:
            raise InputError("a problem in time needs a fixed `degree`", "basis.tolerance")
        if settings.rank == "low":
            raise InputError("a problem in time has the full rank", "solve.rank")
        super().__init__(system, replace(settings, rank="full"), largest)
        assert system.evolution is not None
        self._evolution = system.evolution
        self._timed = Model(system.evolution.system, self._model.ledger)

    def keep_work_in(self, checkpoint: Checkpoint) -> None:
        self._model.checkpoint = self._timed.checkpoint = checkpoint

    def check(self, methods: Sequence[str], basis: Basis) -> None:
        timed, time = self._timed, len(basis.variables)
        checks.require_outputs(timed.system, self.settings, methods)
        checks.require_polynomials(basis)
        at_any_time = Basis(timed.variables, np.pad(basis.indices, ((0, 0), (0, 1))))
        keys = timed.system.positive
        conditions = [positivity.require_positive(timed, at_any_time, key) for key in keys]
        conditions += [positivity.defined_conditions(timed), positivity.sign_conditions(basis)]
        timed.conditions[:] = [
            condition
            for some in conditions
            for condition in some
            if time not in condition.variables
        ]
        if not self._checked:
            timed.system.warm_up()
            library()
        self._checked |= dict.fromkeys(methods, basis.degrees)

    @cached_property
    def _separated(self) -> tuple[SeparatedInTime, Model] | None:
        """The system's separated form, and the model of its stages."""
        with suppress(NotSeparatedError):
            shift = shift_of(self._evolution.end / self._evolution.steps)
            separated = SeparatedInTime(self._timed, shift)
            model = Model(separated.stage_system(self.system), self._timed.ledger)
            model.conditions = self._timed.conditions
            return separated, model
        return None

    def _route(self, name: str, basis: Basis) -> tuple[Plan, Separator]:
        """Its expectations are either 'sampled', or those of the separator's stage system."""
        kind, settings = METHODS[name], self.settings
        points = point_rules(self._timed, settings, basis)
        if kind.is_coupled and not kind.needs_weighting and self._separated:
            separator = Separator(self._separated[1], basis, settings.solver_rtol)
            route = choose_route(separator, settings, kind, basis)
            if route.expectations.name in ("products", "quadrature"):
                return replace(route, points=points), separator
        route = choose_route(
            self._separator, replace(settings, expectations="sampled"), kind, basis
        )
        sampled: dict[str, Any] = dict.fromkeys(
            ("expectations", "weighted_expectations", "reference"), _BY_POINTS
        )
        return replace(route, points=points, **sampled), self._separator

    def route(self, method: str, basis: Basis, is_adaptive: bool = False) -> dict[str, Choice]:
        return steps_taken(self._route(method, basis)[0], self.settings, METHODS[method])

    @property
    def size(self) -> Size:
        return Size.of(self._timed)

    def expected_memory(self, method: str, basis: Basis, size: Size, is_adaptive: bool) -> int:
        route = self._route(method, basis)[0]
        count = route.points.size if route.expectations.name == "sampled" else 0
        of_stages = expected_bytes(self._timed, self.settings, METHODS[method], basis, size, count)
        # The states of a step, the pictures with their copies to save, and ψ at the points.
        columns = 6 * len(basis) + 4 * min(self._evolution.frames, self._evolution.steps)
        return of_stages + 8 * (
            size.n_x * columns + 3 * size.ranks * route.points.size * len(basis)
        )

    def adapt(self, *_: Any, **__: Any) -> Iterator[Run]:
        raise TypeError("a basis does not adapt in time")

    def _march(self, name: str, route: Plan, separator: Separator) -> tuple[March, Fit]:
        kind, settings, evolution = METHODS[name], self.settings, self._evolution
        sampler = ResidualSampler.of(self._timed)
        fit = Fit(sampler, route.points, of_modes=kind.is_coupled)
        if not kind.is_coupled:
            return trajectories(sampler, fit.points, evolution.end, evolution.steps, ""), fit
        stages: KroneckerStages | CoupledStages
        if route.expectations.name == "sampled":
            weighting = partial(SampledWeighting, self._model, settings.weighting or Weighting())
            newton = CoupledNewton(
                self._model,
                sampler,
                route,
                settings.rtol,
                least_squares=kind.highest_moment > 1,
                weighting_of=weighting if kind.needs_weighting else lambda _: None,
            )
            stages = CoupledStages(newton)
        else:
            method = kind(Problem(separator, settings, route))
            assert self._separated is not None and isinstance(method, CoupledMethod)
            stages = KroneckerStages(self._separated[0], method, fit.basis)
        state = fit.fitted(sampler.residual.start, 0.0, self.system.n_local)
        return March(
            stages, self._timed.finite(state, "time.initial"), evolution.end, evolution.steps
        ), fit

    def _time_check(self, basis: Basis) -> TimeCheck | None:
        if not self.settings.check:
            return None
        scores = typical_scores(self.settings.check, len(basis.variables))
        points = at_normal_scores(basis.variables, scores)
        points = points[(evaluate(self._timed.conditions, points) > 0).all(axis=1)]
        return TimeCheck(ResidualSampler.of(self._timed), self._evolution, basis, points)

    def solve(
        self,
        name: str,
        basis: Basis,
        start: Expansion | None = None,
        monitor: Monitor | None = None,
    ) -> Run:
        """The `monitor` gets the number of each step, and the time after it."""
        self.check([name], basis)
        checkpoint, ledger, so_far = self._timed.checkpoint, self._timed.ledger, Cost("solve")
        route, separator = self._route(name, basis)
        with ExitStack() as owned:
            (march, fit), cost = ledger.measure(
                "solve", partial(self._march, name, route, separator)
            )
            so_far.uses.add(cost)
            owned.callback(march.stages.release)
            march.take_up(checkpoint, name)
            record = Record(fit, self._evolution, checkpoint)
            if check := self._time_check(basis):
                owned.callback(check.release)
                check.take_up(checkpoint)
            while march.done < self._evolution.steps:
                checkpoint.poll()
                # A step is saved whole or not at all.
                with checkpoint.iteration():
                    so_far.uses.add(ledger.measure("solve", partial(_step, march, record))[1])
                    if check:
                        check.advance(fit.coefficients(march.state), record.outputs)
                        check.keep(checkpoint)
                march.keep(checkpoint, name)
                record.keep()
                if monitor:
                    monitor(march.done, march.stage.time)
            description = march.stages.description
        expansion = _with_variation(record.expansion(march.stage.time, march.state), record)
        steps = steps_taken(route, self.settings, METHODS[name])
        taken: dict[str, Any] = {step: choice.name for step, choice in steps.items()}
        if route.expectations.name == "sampled":
            taken["points"] = len(fit.points)
        advice = f"Raise basis.degree above {basis.degree} for '{name}', or end earlier"
        names = expansion.outputs.names if expansion.outputs else ()
        is_largest = len(basis) >= len(self._largest)
        return Run(
            name,
            expansion,
            self._evolution.steps,
            self.system.comm.bcast(so_far.summary()),
            *self._errors(route, fit.coefficients(march.state)),
            check=check.conclude(names, advice if is_largest else None) if check else None,
            history=record.history(),
            _frames=record.frames,
            _figures=moment_figures(self.system, expansion)
            | {"route": taken | {"solver": description}},
        )

    def _errors(self, route: Plan, coefficients: Array) -> tuple[Errors, Errors]:
        """η_e at the end, against trajectories with the same steps, if the settings ask for all."""
        if self.settings.errors != "all":
            return {}, {}
        sampler, evolution = ResidualSampler.of(self._timed), self._evolution

        def squares(part: Rule) -> dict[str, Array]:
            march = trajectories(sampler, part.points, evolution.end, evolution.steps)
            while march.done < evolution.steps:
                self._timed.checkpoint.poll()
                march.advance()
            march.stages.release()
            error = march.state - coefficients @ route.points.basis(part.points).T
            own = [row_squares(block.T) @ part.weights for block in (error, march.state)]
            return {"eta_e": parallel.total(self.system.comm, np.array(own))}

        total = partial(self._timed.checkpoint.total, "errors", width=sampler.width, work=squares)
        return errors_of_rules([total(rule) for rule in route.points.measuring])


def _step(march: March, record: Record) -> None:
    before = march.state
    march.advance()
    if march.done == 1:
        # No equation gives ∂u/∂t at the start, so that of the first step stands in.
        record.add_outputs(0.0, before, march.rate, march.stage)
        record.add_pictures(0, 0.0, before)
    record.add_outputs(march.stage.time, march.state, march.rate, march.stage)
    record.add_pictures(march.done, march.stage.time, march.state)


def _with_variation(expansion: Expansion, record: Record) -> Expansion:
    if (outputs := expansion.outputs) is not None:
        sizes = np.abs(record.history()["mean"]).max(axis=0)
        outputs = replace(outputs, varies=outputs.std > _RESOLUTION * sizes)
    varies = expansion.mean_and_variance()[1] > _RESOLUTION**2 * row_squares(expansion.columns)
    return replace(expansion, outputs=outputs, varies=varies)
