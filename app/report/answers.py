"""What a run says of each output, in words and in digits that hold, for reports and terminals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from slspg.results.reader import Results, StoredRun
from slspg.solvers.arrays import Array
from slspg.solvers.surrogate.digits import rounded, uncertainty_of
from slspg.text import visible

# Samples of the surrogate times its modes.
_MOST_WORK = 2**25
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**12, 2**17
# The error at points that is assumed where nothing has checked it.
_UNCHECKED = 1e-2
_LEAST_SHARE = 0.005
_MOST_INPUTS = 6


@dataclass(frozen=True)
class Input:
    name: str
    first: float
    total: float


@dataclass(frozen=True, eq=False)
class Answer:
    """One output. `error` is the spot check's at `points`, and `estimate` that of its moments.

    Both are shares of the std. `inputs` are those that matter most to it. A sample within
    `tie` of the limit equals it, as an output of a discrete input can.
    """

    name: str
    mean: float
    std: float
    varies: bool
    samples: Array
    limit: float | None
    inputs: list[Input]
    error: float | None
    points: int
    estimate: float | None
    tie: float = 0.0

    def _rounded(self, value: float, error: float) -> str:
        return rounded(value, uncertainty_of(self.std, error))

    @property
    def _error_at_points(self) -> float:
        return _UNCHECKED if self.error is None else self.error

    @property
    def moments(self) -> tuple[str, str]:
        if not self.varies:
            return rounded(self.mean, max(10 * self.std, 1e-7 * abs(self.mean))), "0"
        error = min(self._error_at_points, self.estimate or np.inf)
        return self._rounded(self.mean, error), self._rounded(self.std, error)

    @property
    def ends(self) -> Array:
        """Those of the central 90%."""
        return np.asarray(np.quantile(self.samples, [0.05, 0.95]))

    @property
    def interval(self) -> str:
        if not self.varies:
            return "–"
        error = max(self._error_at_points, 2 / np.sqrt(len(self.samples)))
        return " to ".join(self._rounded(end, error) for end in self.ends)

    @property
    def exceedance(self) -> str | None:
        """The chance of being above the limit, with what the samples and the error leave open."""
        if self.limit is None:
            return None
        count, shift = len(self.samples), self._error_at_points * self.std * self.varies
        limit = self.limit + self.tie
        most, chance, least = (np.mean(self.samples > limit + s) for s in (-shift, 0, shift))
        if min(chance, 1 - chance) * count < 10:
            bound = f"{max(min(most, 1 - least), 20 / count):.0e}"
            return f"below {bound}" if chance < 0.5 else f"above 1 − {bound}"
        doubt = max((most - least) / 2, np.sqrt(chance * (1 - chance) / count))
        return f"{rounded(100 * chance, 100 * min(doubt, chance / 2))}%"

    @property
    def trust(self) -> str:
        if self.error is None:
            return "It was not checked against deterministic solves."
        size = "std" if self.varies else "size"
        error = "below 1e-06 ×" if self.error < 1e-6 else f"{self.error:.0e} ×"
        words = f"Its error is {error} {size}, checked against {self.points} deterministic solves."
        if self.estimate is not None and self.varies:
            words += (
                f" Its mean and std are estimated to be within {percent(self.estimate)} of the std."
            )
        return words


def percent(share: float) -> str:
    return f"{rounded(100 * share, 20 * share)}%" if share < 10 else f"{share:.0e} times"


def answers_of(results: Results, run: StoredRun, most: int) -> list[Answer]:
    """Those of the first `most` outputs."""
    if (outputs := run.rows(results.variables, slice(0), slice(0)).outputs) is None:
        return []
    qoi, check, names = run.summary["qoi"], run.summary.get("check", {}), outputs.names[:most]
    count = np.clip(
        2 ** int(np.log2(_MOST_WORK / len(outputs.basis))), _FEWEST_SAMPLES, _MOST_SAMPLES
    )
    samples = outputs.only(range(len(names))).at_points(results.variables.sample(int(count)))
    indices = qoi.get("grouped") or {**qoi, "inputs": results.variables.names}

    def inputs(k: int) -> list[Input]:
        labels = map(visible, indices["inputs"])
        found = map(Input, labels, indices["sobol_first"][k], indices["sobol_total"][k])
        kept = (share for share in found if share.total >= _LEAST_SHARE)
        return sorted(kept, key=lambda share: -share.total)[:_MOST_INPUTS]

    return [
        Answer(
            name=visible(name),
            mean=qoi["mean"][k],
            std=qoi["std"][k],
            varies=bool(
                np.ptp(samples[:, k]) > 0 and (outputs.varies is None or outputs.varies[k])
            ),
            samples=samples[:, k],
            limit=outputs.labels.limits.get(name),
            inputs=inputs(k),
            error=check["qoi"][k] if "qoi" in check else None,
            points=check.get("points", 0),
            estimate=run.summary.get("qoi_estimate") or None,
            tie=outputs.ties[k] if name in outputs.labels.limits else 0.0,
        )
        for k, name in enumerate(names)
    ]


def sentences(notes: Mapping[str, Any]) -> Iterator[str]:
    """A system's notes, for people."""
    for name, share in notes.get("variance_share", {}).items():
        kept = f"{100 * share:.3g}%"
        yield f"The modes of the field {name} keep {kept} of its variance."
    for name, note in notes.items():
        if name != "variance_share":
            yield f"{name.replace('_', ' ')}: {note}"
