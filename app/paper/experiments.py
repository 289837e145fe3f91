"""The paper's experiments, as changes to the bundled cases, and how they are run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from slspg.paper.data import ANALYTIC, CASES, OUTPUT_COUNTS, OUTPUT_SCALES, Data, Point, outputs
from slspg.parameters.document import read_parameters
from slspg.parameters.problem import Problem
from slspg.progress import Progress
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.settings import Settings
from slspg.solvers.study.driver import Study
from slspg.solvers.study.loop import study
from slspg.solvers.study.stability import stability_constants

_AS_IN_THE_PAPER = {
    "solve.expectations": "quadrature",
    "solve.minimiser": "minimum-norm",
    "solve.check": 0,
}
# Each run's best time of so many is reported, since a busy machine can only slow a run down.
_TIMING_ROUNDS = 5


def _experiments() -> dict[str, tuple[str, dict[str, Any]]]:
    """Return the case and the changes to it, by the experiment's name."""
    experiments: dict[str, tuple[str, dict[str, Any]]] = {case: (case, {}) for case in CASES}
    experiments[ANALYTIC] = "diffusion-2", {"solve.expectations": "analytic"}
    for scale in OUTPUT_SCALES:
        for count in OUTPUT_COUNTS:
            changes: dict[str, Any] = {"qoi": {"kind": "random", "count": count, "scale": scale}}
            if count != OUTPUT_COUNTS[0]:
                changes["solve.methods"] = ["goal"]
            experiments[outputs(scale, count)] = "diffusion-2", changes
    return experiments


@dataclass(frozen=True)
class _Sweep:
    system: ParameterizedSystem
    settings: Settings
    methods: Sequence[str]
    bases: Sequence[Basis]

    @classmethod
    def of(cls, case: str, changes: Mapping[str, Any]) -> _Sweep:
        problem = Problem(read_parameters(case, {**_AS_IN_THE_PAPER, **changes}))
        system, given = problem.system(MPI.COMM_WORLD), problem.parameters
        bases = [index_set(system.variables, p) for p in sorted(given.basis.degree or ())]
        return cls(system, problem.settings(system.comm), given.solve.methods, bases)


def run_experiments(progress: Progress, overrides: Mapping[str, Any]) -> Data:
    """Run the experiments, and return everything that the report shows. Collective."""
    experiments, sweeps, errors = _experiments(), {}, {}
    for number, (name, (case, changes)) in enumerate(experiments.items(), 1):
        progress(f"experiment {number} of {len(experiments)}: {name}")
        sweep = sweeps[name] = _Sweep.of(case, {**changes, **overrides})
        shared = Study(sweep.system, sweep.settings, sweep.bases[-1])
        for method in sweep.methods:
            progress.status(f"{name}: {method}", number - 1, len(experiments))
            errors[name, method] = {
                b.degree: next(study(shared, method, b)).errors for b in sweep.bases
            }
    seconds = _time({name: sweeps[name] for name in (*CASES, ANALYTIC)}, progress)
    points = {
        key: [Point(p, found, seconds.get((*key, p))) for p, found in by_degree.items()]
        for key, by_degree in errors.items()
    }
    constants = stability_constants(sweeps["diffusion-1"].system, at=1)
    return Data(points, constants, MPI.COMM_WORLD.size)


def _time(sweeps: Mapping[str, _Sweep], progress: Progress) -> dict[tuple[str, str, int], float]:
    """Return each run's best time in a study of its own.

    In a sweep, a run would pay for the highest degree. Each round times every run once, so that a
    busy spell of the machine spoils no run for good.
    """
    runs = [
        (name, m, b) for name, sweep in sweeps.items() for b in sweep.bases for m in sweep.methods
    ]
    best: dict[tuple[str, str, int], float] = {}
    for number in range(1, _TIMING_ROUNDS + 1):
        progress(f"timing, round {number} of {_TIMING_ROUNDS}")
        for done, (name, method, basis) in enumerate(runs):
            progress.status(f"timing {name}", done, len(runs))
            shared = Study(sweeps[name].system, replace(sweeps[name].settings, errors="none"))
            key = name, method, basis.degree
            best[key] = min(
                next(study(shared, method, basis)).seconds["total"], best.get(key, math.inf)
            )
    return best
