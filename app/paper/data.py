"""The measurements of the paper's experiments."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from slspg.solvers.study.stability import StabilityConstants

CASES = ("diffusion-1", "diffusion-2", "diffusion-3", "convection-diffusion")
ANALYTIC = "diffusion-2 with analytic expectations"
OUTPUT_COUNTS = (100, 150, 200, 225)
OUTPUT_SCALES = {"sin(xi)": "sin ξ", "xi": "ξ"}
# The error measure that each method minimises.
TARGETS = {"galerkin": "eta_A", "residual": "eta_r", "pseudospectral": "eta_e", "goal": "eta_Q"}

# The stability constants of diffusion-1 as the paper prints them, laid out as our table.
NORMS = ("energy", "residual", "solution", "output")
PUBLISHED_CONSTANTS = {
    minimised: dict(zip(NORMS, row, strict=True))
    for minimised, row in {
        "energy": (1, 26.43, 2.06, 11644.22),
        "residual": (2.06, 1, 4.25, 24013.48),
        "solution": (26.43, 698.53, 1, 5646.32),
        "output": (math.inf, math.inf, math.inf, 1),
    }.items()
}


def outputs(scale: str, count: int = OUTPUT_COUNTS[0]) -> str:
    """Name the experiment on diffusion-2 with `count` random outputs times `scale`."""
    return f"diffusion-2 with n_o = {count} and g = {OUTPUT_SCALES[scale]}"


@dataclass(frozen=True)
class Point:
    """The errors of one run, and its time if that was measured."""

    degree: int
    errors: Mapping[str, float]
    seconds: float | None = None


@dataclass(frozen=True)
class Data:
    """All the measurements.

    `sweeps[experiment, method]` has a run for each degree, lowest first.
    """

    sweeps: Mapping[tuple[str, str], Sequence[Point]]
    constants: StabilityConstants
    ranks: int

    def measures(self, experiment: str) -> list[str]:
        """Return the error measures that apply. A nonsymmetric problem has no energy norm."""
        return [m for m in TARGETS.values() if m in self.sweeps[experiment, "goal"][0].errors]

    def errors(self, experiment: str, method: str, measure: str) -> dict[int, float]:
        return {point.degree: point.errors[measure] for point in self.sweeps[experiment, method]}

    def seconds(self, experiment: str, method: str) -> dict[int, float]:
        points = self.sweeps[experiment, method]
        return {point.degree: point.seconds for point in points if point.seconds is not None}

    def front(self, experiment: str, measure: str) -> list[tuple[str, Point]]:
        """Return the runs that no other beats in both time and error, the fastest first."""
        runs = [(method, point) for method in TARGETS for point in self.sweeps[experiment, method]]
        front: list[tuple[str, Point]] = []
        for method, point in sorted(runs, key=lambda run: (run[1].seconds, run[1].errors[measure])):
            if not front or point.errors[measure] < front[-1][1].errors[measure]:
                front.append((method, point))
        return front
