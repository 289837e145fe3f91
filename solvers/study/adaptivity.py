"""Which modes to look at next, and which of them to add."""

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import MOST_DEGREE, Basis, downward_closure, graded, index_keys
from slspg.solvers.chaos.formula import ONE
from slspg.solvers.chaos.projection import chaos_support
from slspg.solvers.chaos.structure import polynomial_degree
from slspg.solvers.errors import InputError
from slspg.solvers.separation.chaos_series import has_closed_form
from slspg.solvers.system import FieldTerm
from slspg.solvers.workspace import Workspace

_MARKED_SHARE = 0.6
_MOST_MODES = 20_000
_MOST_HINTS = 2000
_PATIENCE = 10


class Explorer:
    """The margin of a basis, deepened where one step could miss the error.

    An even or rough factor may leave nothing in the next mode and much in later ones.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._variables = variables = workspace.variables
        self._deep: set[int] = set()
        for term in workspace.terms:
            if polynomial_degree(term.factor) not in (0, 1):
                self._deep |= term.factor.variables
            if isinstance(term, FieldTerm) and not has_closed_form(variables, term.field):
                self._deep |= term.field.variables
        if len(variables) == 1:
            self._deep = {0}
        factors = [term.factor for term in workspace.terms if len(term.factor.variables) > 1]
        self._hints = chaos_support(variables, factors or [ONE])[:_MOST_HINTS]

    def margin(self, basis: Basis) -> Basis:
        steps = np.eye(len(self._variables), dtype=int)
        found = [basis.margin(), self._hints[self._hints.sum(axis=1) <= basis.degree + 6]]
        for m in sorted(self._deep):
            levels = np.arange(1, min(2 * basis.degrees[m] + 4, MOST_DEGREE + 20) + 1)
            found += [basis.indices + 2 * steps[m], np.outer(levels, steps[m])]
        near = graded(np.concatenate(found))
        near = near[(near <= self._limits(near.max(axis=0))).all(axis=1)]
        return Basis(self._variables, near[~np.isin(index_keys(near), basis.keys)])

    def _limits(self, degrees: Array) -> Array:
        """The degrees, lowered to what each law's moments allow."""
        limits = degrees.copy()
        for m, law in enumerate(self._variables.laws):
            while limits[m]:
                try:
                    law.recurrence(int(limits[m]))
                    break
                except InputError:
                    limits[m] -= 1
        return limits


class Target:
    """A tolerance for one estimate of the error, which keeps the estimates of the steps so far."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._estimates: list[float] = []

    def grown(
        self, basis: Basis, margin: Basis, indicators: Array, estimate: float
    ) -> Basis | None:
        """The basis with the modes that hold most of the error, or as much as is still needed.

        It is None if the tolerance is met, and also if it is out of reach.
        """
        if estimate <= self.tolerance:
            return None
        self._estimates.append(estimate)
        recent, earlier = self._estimates[-_PATIENCE:], self._estimates[:-_PATIENCE]
        stalled = min(recent) > 0.95 * min(earlier, default=np.inf)
        ranks = np.round(indicators / max(indicators.max(initial=0.0), 1e-300), 10)
        order = np.argsort(-ranks, kind="stable")
        share = min(_MARKED_SHARE, 1 - 0.8 * (self.tolerance / estimate) ** 2)
        count = np.searchsorted(np.cumsum(indicators[order]), share * indicators.sum()) + 1
        indices = downward_closure(np.concatenate([basis.indices, margin.indices[order[:count]]]))
        if stalled or not len(basis) < len(indices) <= _MOST_MODES or indices.max() > MOST_DEGREE:
            return None
        return Basis(basis.variables, indices)
