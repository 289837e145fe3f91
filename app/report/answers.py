"""Describes each output of a run for reports and terminals, rounded to its reliable digits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from slspg.results.reader import Results, StoredRun
from slspg.solvers.arrays import Array
from slspg.solvers.surrogate.digits import rounded, uncertainty_of
from slspg.text import visible

# This bounds the samples of the surrogate times its modes, so that a large basis reports quickly.
_MOST_WORK = 2**25
# Sobol samples come in powers of two. The fewest leave 200 in each 5% tail, and the most are as
# many as `Outputs.quantiles` takes.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**12, 2**17
# With no spot check, this error relative to the std is assumed, so that about two digits are shown.
_ASSUMED_ERROR = 1e-2
# A smaller Sobol index would be printed as 0.00.
_LEAST_SOBOL_INDEX = 0.005
# This keeps the table of Sobol indices short, as the report shows it beside a small drawing.
_MOST_INPUTS = 6


@dataclass(frozen=True)
class Input:
    """A variable or a random field, with its Sobol indices for one output."""

    name: str
    first: float
    total: float


@dataclass(frozen=True, eq=False)
class Answer:
    """The statistics of one output, and their accuracy.

    `error` is the spot check's error against `n_solves` deterministic solves, and `estimate` is the
    estimated error of the mean and the std. Both are relative to the std. `inputs` are the inputs
    with the largest Sobol indices. A sample within `tie` of the limit counts as equal to it, which
    can happen if an input is discrete.
    """

    name: str
    mean: float
    std: float
    varies: bool
    samples: Array
    limit: float | None
    inputs: list[Input]
    error: float | None
    n_solves: int
    estimate: float | None
    tie: float = 0.0

    def _rounded(self, value: float, error: float) -> str:
        return rounded(value, uncertainty_of(self.std, error))

    @property
    def _error_at_samples(self) -> float:
        return _ASSUMED_ERROR if self.error is None else self.error

    @property
    def moments(self) -> tuple[str, str]:
        """The mean and the std as text, rounded to their accuracy."""
        if not self.varies:
            return rounded(self.mean, max(10 * self.std, 1e-7 * abs(self.mean))), "0"
        error = min(self._error_at_samples, self.estimate or np.inf)
        return self._rounded(self.mean, error), self._rounded(self.std, error)

    @property
    def ends(self) -> Array:
        """The 5% and the 95% quantile."""
        return np.asarray(np.quantile(self.samples, [0.05, 0.95]))

    @property
    def interval(self) -> str:
        if not self.varies:
            return "–"
        error = max(self._error_at_samples, 2 / np.sqrt(len(self.samples)))
        return " to ".join(self._rounded(end, error) for end in self.ends)

    @property
    def exceedance(self) -> str | None:
        """The probability of exceeding the limit, rounded for the sampling error and `error`."""
        if self.limit is None:
            return None
        count, shift = len(self.samples), self._error_at_samples * self.std * self.varies
        limit = self.limit + self.tie
        most, probability, least = (np.mean(self.samples > limit + s) for s in (-shift, 0, shift))
        if min(probability, 1 - probability) * count < 10:
            bound = f"{max(min(most, 1 - least), 20 / count):.0e}"
            return f"below {bound}" if probability < 0.5 else f"above 1 − {bound}"
        uncertainty = max((most - least) / 2, np.sqrt(probability * (1 - probability) / count))
        return f"{rounded(100 * probability, 100 * min(uncertainty, probability / 2))}%"

    @property
    def trust(self) -> str:
        """One or two sentences on how accurate the output is."""
        if self.error is None:
            return "It was not checked against deterministic solves."
        size = "std" if self.varies else "size"
        error = "below 1e-06 ×" if self.error < 1e-6 else f"{self.error:.0e} ×"
        solves = f"{self.n_solves} deterministic solves"
        words = f"Its error is {error} {size}, checked against {solves}."
        if self.estimate is not None and self.varies:
            words += (
                f" Its mean and std are estimated to be within {percent(self.estimate)} of the std."
            )
        return words


def percent(fraction: float) -> str:
    return (
        f"{rounded(100 * fraction, 20 * fraction)}%" if fraction < 10 else f"{fraction:.0e} times"
    )


def answers_of(results: Results, run: StoredRun, most: int) -> list[Answer]:
    """Return an `Answer` for each of the run's first `most` outputs."""
    if (outputs := run.rows(results.variables, slice(0), slice(0)).outputs) is None:
        return []
    qoi, check, names = run.summary["qoi"], run.summary.get("check", {}), outputs.names[:most]
    count = np.clip(
        2 ** int(np.log2(_MOST_WORK / len(outputs.basis))), _FEWEST_SAMPLES, _MOST_SAMPLES
    )
    samples = outputs.only(range(len(names))).at_samples(results.variables.sample(int(count)))
    indices = qoi.get("grouped") or {**qoi, "inputs": results.variables.names}

    def inputs(k: int) -> list[Input]:
        labels = map(visible, indices["inputs"])
        found = map(Input, labels, indices["sobol_first"][k], indices["sobol_total"][k])
        kept = (each for each in found if each.total >= _LEAST_SOBOL_INDEX)
        return sorted(kept, key=lambda each: -each.total)[:_MOST_INPUTS]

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
            n_solves=check.get("points", 0),
            estimate=run.summary.get("qoi_estimate") or None,
            tie=outputs.ties[k] if name in outputs.labels.limits else 0.0,
        )
        for k, name in enumerate(names)
    ]


def sentences(notes: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each of a system's notes."""
    for name, fraction in notes.get("variance_share", {}).items():
        kept = f"{100 * fraction:.3g}%"
        yield f"The modes of the field {name} keep {kept} of its variance."
    for name, note in notes.items():
        if name != "variance_share":
            yield f"{name.replace('_', ' ')}: {note}"
