"""Which modes just outside a basis to look at for its error."""

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.chaos.laws.variables import carried_degrees
from slspg.solvers.chaos.polynomials.basis import MOST_DEGREE, Basis, Margin, index_keys
from slspg.solvers.chaos.polynomials.projection import chaos_support
from slspg.solvers.chaos.room import require_room
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.chaos_series import has_closed_form
from slspg.solvers.model.system import FieldTerm

# Of the modes of the factors' own expansions, the first so many are always in the margin.
_MOST_HINTS = 2000
# So many modes of a margin are sampled for each mode of the basis, so that the estimate's cost
# grows only as the solve's does.
_SAMPLED_PER_MODE = 2
# A small basis still gets so many, since a few modes would give a noisy estimate.
_LEAST_SAMPLED = 200
# Predictions are rough, so a mode's chance grows only as this power of its predicted size.
_TRUST = 0.75


def _chances(sizes: Array, count: int) -> Array:
    """Return probabilities min(1, c·size) that add up to `count`, for sizes in falling order."""
    scales = (count - np.arange(count)) / np.cumsum(sizes[::-1])[::-1][:count]
    return np.asarray(np.minimum(1.0, scales[np.argmax(scales * sizes[:count] <= 1)] * sizes))


class Explorer:
    """The margin of a basis, deepened where one step could miss the error.

    An even or rough factor may leave nothing in the next mode and much in later ones.
    """

    def __init__(self, model: Model) -> None:
        self._variables = variables = model.variables
        self._deep: set[int] = set()
        # No formula tells how a nonlinear or transient solution depends on ξ.
        terms = model.system.all_terms if model.system.is_linear_and_steady else ()
        for term in terms:
            if polynomial_degree(term.factor) not in (0, 1):
                self._deep |= term.factor.variables
            if isinstance(term, FieldTerm) and not has_closed_form(variables, term.field):
                self._deep |= term.field.variables
        if len(variables) == 1 or not model.system.is_linear_and_steady:
            self._deep = set(range(len(variables)))
        factors = [term.factor for term in terms if len(term.factor.variables) > 1]
        self._hints = chaos_support(variables, factors or [ONE])[:_MOST_HINTS]

    def candidates(self, basis: Basis) -> Basis:
        """Return the whole margin."""
        steps = np.eye(len(self._variables), dtype=int)
        found = [basis.margin(), self._hints[self._hints.sum(axis=1) <= basis.degree + 6]]
        # Each deep variable adds a copy of the basis, and joining and sorting hold that four times.
        numbers = len(self._deep) * basis.indices.size
        require_room(4 * 8 * numbers, f"the modes two steps from {len(basis)} others")
        for m in sorted(self._deep):
            levels = np.arange(1, min(2 * basis.degrees[m] + 4, MOST_DEGREE + 20) + 1)
            found += [basis.indices + 2 * steps[m], np.outer(levels, steps[m])]
        near = np.concatenate(found)
        keys, distinct = np.unique(index_keys(near), return_index=True)
        near = near[distinct[~np.isin(keys, basis.keys)]]
        limits = carried_degrees(self._variables, near.max(axis=0, initial=0))
        return Basis(self._variables, near[(near <= limits).all(axis=1)])

    def predicted(self, basis: Basis, candidates: Basis, importance: Array) -> Array:
        """Return the candidates' sizes, if a step along a variable scales by its importance."""
        rates = importance @ (basis.indices > 0)
        rates = np.where(rates > 0, rates, rates.min(where=rates > 0, initial=1.0))
        rows, axes = np.nonzero(candidates.indices)
        strides = index_keys(np.eye(len(rates), dtype=int))[axes]
        predicted = np.zeros(len(candidates))
        for length in (1, 2):
            parents = basis.find(candidates.keys[rows] - np.uint64(length) * strides)
            counted = (parents >= 0) & ((length == 1) | np.isin(axes, list(self._deep)))
            predicted += np.bincount(
                rows, counted * importance[parents] * rates[axes], len(predicted)
            )
        return np.asarray(predicted + 1e-12 * predicted.max() + 1e-300)

    def margin(self, basis: Basis, candidates: Basis, importance: Array) -> Margin:
        """Return the modes of one variable, those the factors hint at, and a sample of the rest.

        In many variables the whole margin is far larger than the basis. So the likeliest modes are
        taken, and of the others a few that stand for many. `importance` has a number for each mode
        of the basis.
        """
        indices, weights = candidates.indices, np.ones(len(candidates))
        is_certain = np.count_nonzero(indices, axis=1) == 1
        rest = np.flatnonzero(~(is_certain | np.isin(candidates.keys, index_keys(self._hints))))
        if len(rest) > (count := max(_SAMPLED_PER_MODE * len(basis), _LEAST_SAMPLED)):
            predicted = self.predicted(basis, Basis(self._variables, indices[rest]), importance)
            # Rounding gives every number of ranks the same order.
            logarithms = np.round(_TRUST * np.log(predicted), 2)
            order = np.argsort(-logarithms, kind="stable")
            chances = _chances(np.exp(logarithms[order]), count)
            is_taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
            weights[rest[order]] = is_taken / chances
        taken = np.flatnonzero(weights)
        taken = taken[np.lexsort([*(-indices[taken].T[::-1]), indices[taken].sum(axis=1)])]
        return Margin(self._variables, indices[taken], weights[taken])
