"""A few seeded values of ξ and places x, at which the sizes of formulas are compared."""

from collections.abc import Callable, Hashable
from functools import cache, cached_property

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.rules.adaptive import Rule

_POINTS = 24
# A quarter of the points follow the laws, and the widest quarter reach probabilities of 1e-9.
_WIDENINGS = np.array([1.0, 1.5, 2.0, 3.0])
_FARTHEST_SCORE = 6.0


def latin_hypercube(count: int, dimension: int, seed: int = 0) -> Array:
    """Probabilities, with one row in each of `count` equal strata of each column."""
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return np.asarray((strata + generator.uniform(0.2, 0.8, strata.shape)) / count)


@cache
def _typical_scores(dimension: int) -> Array:
    return np.asarray(special.ndtri(latin_hypercube(_POINTS, dimension)))


def typical_points(variables: Variables) -> Array:
    """Points that spread over the bulk of the laws, and avoid round numbers."""
    return variables.from_normal(_typical_scores(len(variables)))


def wide_rule(variables: Variables, active: frozenset[int], count: int) -> Rule:
    """A rough rule with many of its `count` points in the tails, and in the corners.

    The scores of the `active` variables come from a mixture of wider normal laws, and the weights
    undo that. The other variables stay at their medians.
    """
    widths = np.resize(_WIDENINGS, count)[:, None]
    drawn = widths * special.ndtri(latin_hypercube(count, len(active)))
    squares = np.square(drawn).sum(axis=1, keepdims=True)
    logs = squares * (1 - _WIDENINGS**-2) / 2 - len(active) * np.log(_WIDENINGS)
    weights = np.exp(-special.logsumexp(logs, axis=1))
    scores = np.zeros((count, len(variables)))
    scores[:, sorted(active)] = np.clip(drawn, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    return Rule(variables.from_normal(scores), weights / weights.sum())


class Probe:
    """Formulas at the typical points, and at some places if they depend on x.

    `leaf_values` gives a spatial leaf at this rank's share of the places, and `largest` takes the
    maximum of an array over the ranks.
    """

    def __init__(
        self,
        variables: Variables,
        leaf_values: Callable[[Formula], Array] | None = None,
        largest: Callable[[Array], Array] = np.asarray,
    ) -> None:
        self._variables, self._leaf_values, self._largest = variables, leaf_values, largest
        self._leaves: dict[Hashable, Array] = {}

    @cached_property
    def _points(self) -> Array:
        return typical_points(self._variables)

    def values(self, formula: Formula) -> Array:
        """A row for each point, and a column for each place or a single one for them all."""
        if not formula.is_spatial:
            return formula(self._points)[:, None]
        assert self._leaf_values is not None
        for leaf in formula.subtrees():
            if leaf.op == "spatial" and leaf.value not in self._leaves:
                self._leaves[leaf.value] = self._leaf_values(leaf)
        return formula(self._points, self._leaves)

    def size(self, values: Array, counted: Array) -> float:
        """The mean over the points of the largest value over the places, of those `counted`."""
        magnitudes = np.where(counted, np.abs(values), 0.0)
        return float(self._largest(magnitudes.max(axis=1, initial=0.0)).mean())
