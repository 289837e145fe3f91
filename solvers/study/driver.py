"""What the runs on one system share: its model, its checks and its deterministic solves."""

from collections.abc import Sequence

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.chaos.room import limit_memory
from slspg.solvers.equations import EXPECTATIONS
from slspg.solvers.equations.march import TimeSteps
from slspg.solvers.errors import InputError
from slspg.solvers.estimates.check import SpotCheck
from slspg.solvers.linalg.kernels.compiler import library
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.problem import Problem
from slspg.solvers.methods.resolution import Resolution, Truncation
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Store
from slspg.solvers.settings import CHECK_SAMPLES, Choice, Settings
from slspg.solvers.study import checks
from slspg.solvers.study.memory_estimate import Size, expected_bytes
from slspg.solvers.study.plan import choose_rank, plan, sample_rules, samples_needed, steps_taken


class Study:
    """One system with its settings, on which `loop.study` makes runs. Every call is collective.

    Rules and separations are made for a largest basis, and made again if a run exceeds it. A sweep
    therefore gives its `largest` at the start. Only a run on one that large is warned of.
    """

    def __init__(
        self,
        system: ParameterizedSystem,
        settings: Settings | None = None,
        largest: Basis | None = None,
    ) -> None:
        if not system.n_x:
            raise InputError("there are no unknowns: every node is on a Dirichlet boundary", "mesh")
        limit_memory(memory_per_rank(system.comm))
        self.system, self.settings, self.model = system, settings or Settings(), Model(system)
        self.steps = TimeSteps.of(system)
        self.largest = largest or index_set(system.variables, 0)
        self.prepare_for(self.largest.indices)
        # The degrees up to which each method has been checked.
        self._checked: dict[str, Array] = {}
        self.spot_check = SpotCheck(self.model, self.steps, self.settings.check or CHECK_SAMPLES)

    def close(self) -> None:
        """Free the matrices and the factors now, and not when Python next collects its cycles."""
        self.model.release()
        self._store.clear()
        vars(self.separator).pop("store", None)

    def prepare_for(self, indices: Array) -> None:
        """Start on new rules and separations, for bases up to the one with these multi-indices."""
        largest = Basis(self.system.variables, indices)
        self.separator = Separator(self.model, largest, self.settings.solver_rtol)
        self._store: Store = {}

    def cover(self, basis: Basis, spare_degrees: int = 0) -> None:
        """Prepare for this basis, and so many degrees more, if it is beyond the present ones."""
        if (basis.degrees > self.separator.largest.degrees).any():
            degrees = np.maximum(basis.degrees + spare_degrees, self.largest.degrees)
            self.prepare_for(np.vstack([np.diag(degrees), basis.indices, self.largest.indices]))

    def resolution(self, basis: Basis, subspace: Truncation | None = None) -> Resolution:
        rules = sample_rules(self.model, self.settings, basis)
        return Resolution(basis, rules, self.steps, subspace or Truncation.at(self.settings.rtol))

    def method(
        self,
        name: str,
        resolution: Resolution,
        tolerance: float | None = None,
        model: Model | None = None,
        settings: Settings | None = None,
    ) -> Method:
        """Return the method on its plan. A `model` and `settings` may stand in for the study's."""
        kind, settings = METHODS[name], settings or self.settings
        separator, store = self.separator, self._store
        if model is not None:
            separator, store = Separator(model, separator.largest, separator.rtol), {}
        chosen = plan(separator.model, settings, kind, resolution, is_adaptive=bool(tolerance))
        return kind(Problem(separator, settings, resolution, chosen, tolerance, store))

    def check(self, methods: Sequence[str], basis: Basis) -> None:
        """Raise `InputError` for whatever can be seen to be wrong without a solve."""
        self.cover(basis)
        names = [m for m in methods if not (basis.degrees <= self._checked.get(m, -1)).all()]
        if not names:
            return
        model, settings = self.model, self.settings
        checks.require_outputs(self.system, settings, names)
        checks.require_moments(
            model, settings, basis, max(METHODS[m].highest_moment for m in names)
        )
        model.conditions[:] = checks.stated_conditions(model, basis)
        if not self._checked:
            model.warm_up()
            library()
            if self.system.is_linear_and_steady:
                checks.require_regular(model.terms())
        is_coupled = all(METHODS[name].is_coupled for name in (*names, *self._checked))
        needs_solves = not is_coupled or settings.errors == "all"
        model.conditions += checks.implied_conditions(model, basis, needs_solves=needs_solves)
        for name in names:
            # Importing the plan's classes is no part of a run's time either.
            EXPECTATIONS[self.method(name, self.resolution(basis)).problem.plan.expectations.name]
        self._checked |= dict.fromkeys(names, basis.degrees)

    def route(self, method: str, basis: Basis, is_adaptive: bool = False) -> dict[str, Choice]:
        """Return what the run would do at each step, and why."""
        kind, resolution = METHODS[method], self.resolution(basis)
        chosen = plan(self.model, self.settings, kind, resolution, is_adaptive=is_adaptive)
        return steps_taken(chosen, self.settings, kind, resolution)

    @property
    def size(self) -> Size:
        return Size.of(self.model)

    def expected_memory(self, method: str, basis: Basis, size: Size, is_adaptive: bool) -> int:
        """Return roughly the bytes that a run of this size takes, on all the ranks together."""
        run = self.model, self.settings, METHODS[method], self.resolution(basis)
        rank, _ = choose_rank(*run, size, is_adaptive=is_adaptive)
        return expected_bytes(*run, size, samples_needed(*run), is_low_rank=rank.name == "low")
