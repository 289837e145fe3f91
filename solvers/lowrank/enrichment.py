"""Grows a subspace, a sketch at a time, until the error that it leaves is small enough."""

from collections.abc import Callable
from dataclasses import astuple
from itertools import count

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.norms import relative, row_squares
from slspg.solvers.lowrank.sketches import Measure, Sketch
from slspg.solvers.lowrank.subspace import SeparatedSubspace
from slspg.solvers.methods.resolution import Truncation
from slspg.solvers.runtime.checkpoint import ROWS

# So many rounds must lower the error by a tenth.
_PATIENCE = 8
# Where the rate is not known yet, or nearly 1, this one is assumed.
_SLOWEST_RATE = 0.9


def _relative_error(measure: Measure | None, rate: float, noise: Array | float = 0.0) -> float:
    """Return the largest relative error that a measure shows.

    A₀⁻¹ understates the error where A(ξ) is far weaker than A₀. The last change shows that: if
    each round leaves a fraction ρ of the error, ρ/(1 − ρ) times that change is still to come.
    """
    if measure is None:
        return 0.0
    errors = np.maximum(measure.error, measure.change * rate / (1 - rate))
    return float(relative(np.maximum(errors - noise, 0.0), measure.whole).max(initial=0.0))


def enrich(
    subspace: SeparatedSubspace,
    sketcher: Sketch,
    allowed: Truncation,
    most_rank: int,
    output_noise: Callable[[Array], Array],
) -> Truncation:
    """Return the error that is left, which is above `allowed` only if Q cannot grow.

    `output_noise` takes the round-off of the nodes to that of the outputs.
    """
    checkpoint, name = subspace.expectations.model.checkpoint, type(sketcher).__name__
    if (kept := checkpoint.get(name)) and "left" in kept:
        return Truncation(*kept["left"].tolist())
    expectations, excesses = subspace.expectations, []
    before, nodes = np.array(np.inf), None
    if kept:
        excesses, before, sketcher.last = kept["excesses"].tolist(), kept["before"], kept["last"]
        nodes = kept[ROWS][:, 0] if ROWS in kept else None
    for seed in count(len(excesses)):
        checkpoint.poll()
        found = sketcher(seed)
        if subspace.rank and (nodes is None or seed == 2):
            # A few columns with the norms of ũ, since a node's size need not be exact.
            sizes = np.sqrt(row_squares(found.solution))
            nodes = expectations.round_off(subspace.vectors * sizes)[:, 0]
        floors: tuple[Array | float, Array | float] = 0.0, 0.0
        if nodes is not None:
            floors = expectations.model.norms(nodes[:, None]), output_noise(nodes)
        errors = np.maximum(found.fields.error - floors[0], 0.0)
        rate = min(float(relative(errors, before).max()), _SLOWEST_RATE) if seed else _SLOWEST_RATE
        left = Truncation(
            _relative_error(found.fields, rate, floors[0]),
            _relative_error(found.outputs, rate, floors[1]),
            _relative_error(found.own, rate) if errors.any() else 0.0,
        )
        before = found.fields.error
        excesses.append(left.excess(allowed))
        stalled = min(excesses[-_PATIENCE:]) > 0.9 * min(excesses[:-_PATIENCE], default=np.inf)
        if excesses[-1] <= 1 or stalled or subspace.rank >= most_rank:
            break
        if not subspace.extend(found.directions, nodes):
            # The solution will not change again, so the sketch has all of the error.
            fields = _relative_error(found.fields, 0.0, floors[0])
            left = Truncation(fields, min(left.outputs, fields), _relative_error(found.own, 0.0))
            break
        entry = {"excesses": np.array(excesses), "before": before, "last": sketcher.last}
        checkpoint.put(name, entry if nodes is None else entry | {ROWS: nodes[:, None]})
    checkpoint.put(name, {"left": np.array(astuple(left))})
    return left
