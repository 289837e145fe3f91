"""The paper's experiments, as changes to the bundled cases, and how they are run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from slspg.paper.data import ANALYTIC, CASES, OUTPUT_COUNTS, OUTPUT_SCALES, Data, Point, outputs
from slspg.parameters.document import read_parameters
from slspg.parameters.problem import Problem
from slspg.progress import Progress
from slspg.solvers.chaos.basis import Basis, index_set
from slspg.solvers.settings import Settings
from slspg.solvers.stability import stability_constants
from slspg.solvers.study import Study
from slspg.solvers.system import ParameterizedSystem

_AS_IN_THE_PAPER = {"solve.expectations": "quadrature", "solve.minimiser": "minimum-norm"}
_TIMINGS = 3


def _experiments() -> dict[str, tuple[str, dict[str, Any]]]:
    """The case and the changes to it, by the experiment's name."""
    experiments: dict[str, tuple[str, dict[str, Any]]] = {case: (case, {}) for case in CASES}
    experiments[ANALYTIC] = "diffusion-2", {"solve.expectations": "analytic"}
    for scale in OUTPUT_SCALES:
        for count in OUTPUT_COUNTS:
            changes: dict[str, Any] = {"qoi": {"kind": "random", "count": count, "scale": scale}}
            if count != OUTPUT_COUNTS[0]:
                changes["solve.methods"] = ["goal"]
            experiments[outputs(scale, count)] = "diffusion-2", changes
    return experiments


def run_experiments(progress: Progress, overrides: Mapping[str, Any]) -> Data:
    """Everything that the report shows. Collective."""
    experiments, sweeps = _experiments(), {}
    for number, (name, (case, changes)) in enumerate(experiments.items(), 1):
        progress(f"experiment {number} of {len(experiments)}: {name}")
        problem = Problem(read_parameters(case, {**_AS_IN_THE_PAPER, **changes, **overrides}))
        system = problem.system(MPI.COMM_WORLD)
        degrees = sorted(problem.parameters.basis.degree or ())
        bases = [index_set(system.variables, degree) for degree in degrees]
        study = Study(system, problem.settings, bases[-1])
        for method in problem.parameters.solve.methods:
            progress.status(f"{name}: {method}", number - 1, len(experiments))
            sweeps[name, method] = [
                Point(
                    basis.degree,
                    study.solve(method, basis).errors,
                    _time(system, problem.settings, method, basis)
                    if name in (*CASES, ANALYTIC)
                    else None,
                )
                for basis in bases
            ]
    first = Problem(read_parameters("diffusion-1", overrides)).system(MPI.COMM_WORLD)
    return Data(sweeps, stability_constants(first, at=1), MPI.COMM_WORLD.size)


def _time(system: ParameterizedSystem, settings: Settings, method: str, basis: Basis) -> float:
    """The best of a few times of a run alone. In a sweep it would pay for the highest degree."""
    settings = replace(settings, errors="none")
    runs = (Study(system, settings).solve(method, basis) for _ in range(_TIMINGS))
    return min(run.seconds["total"] for run in runs)
