"""A few seeded samples of ξ and spatial points x, at which formulas are compared in size."""

from collections.abc import Callable, Hashable
from functools import cache, cached_property

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.rules.adaptive import Rule

# A probe compares only orders of magnitude, and runs at every step of a separation, so it is small.
_PROBE_SAMPLES = 24
# Standard deviations of the normal laws that `wide_rule` mixes. A quarter of its samples follow the
# true laws, and the widest quarter reach far into the tails.
_WIDENINGS = np.array([1.0, 1.5, 2.0, 3.0])
# A tail beyond this standard normal coordinate has a probability of 1e-9.
_FARTHEST_Z = 6.0


def latin_hypercube(count: int, dimension: int, seed: int = 0) -> Array:
    """Return probabilities of shape (count, dimension), one in each stratum of each column."""
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return np.asarray((strata + generator.uniform(0.2, 0.8, strata.shape)) / count)


@cache
def _typical_normals(dimension: int) -> Array:
    return np.asarray(special.ndtri(latin_hypercube(_PROBE_SAMPLES, dimension)))


def typical_points(variables: Variables) -> Array:
    """Return a few samples that cover the bulk of the laws, and avoid round numbers."""
    return variables.from_normal(_typical_normals(len(variables)))


def wide_rule(variables: Variables, active: frozenset[int], count: int) -> Rule:
    """Return a coarse rule with many of its `count` samples in the tails and the corners.

    This is importance sampling: the standard normal coordinates of the `active` variables come from
    a mixture of wider normal laws. The other variables stay at their medians.
    """
    widths = np.resize(_WIDENINGS, count)[:, None]
    drawn = widths * special.ndtri(latin_hypercube(count, len(active)))
    squares = np.square(drawn).sum(axis=1, keepdims=True)
    logs = squares * (1 - _WIDENINGS**-2) / 2 - len(active) * np.log(_WIDENINGS)
    weights = np.exp(-special.logsumexp(logs, axis=1))
    z = np.zeros((count, len(variables)))
    z[:, sorted(active)] = np.clip(drawn, -_FARTHEST_Z, _FARTHEST_Z)
    return Rule(variables.from_normal(z), weights / weights.sum())


class Probe:
    """Evaluates formulas at typical samples of ξ, and at some spatial points if they depend on x.

    Args:
        variables: The random variables.
        leaf_values: Gives the values of a spatial leaf at this rank's spatial points.
        largest: Takes the elementwise maximum of an array over the ranks.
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
        """Return a row for each sample, and a column for each spatial point or one for them all."""
        if not formula.is_spatial:
            return formula(self._points)[:, None]
        assert self._leaf_values is not None
        for leaf in formula.subtrees():
            if leaf.op == "spatial" and leaf.value not in self._leaves:
                self._leaves[leaf.value] = self._leaf_values(leaf)
        return formula(self._points, self._leaves)

    def size(self, values: Array, counted: Array) -> float:
        """Return the mean over ξ of the maximum over x of |values|, where `counted` is True."""
        magnitudes = np.where(counted, np.abs(values), 0.0)
        return float(self._largest(magnitudes.max(axis=1, initial=0.0)).mean())
