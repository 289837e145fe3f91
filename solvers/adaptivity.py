"""Which modes to look at next, and which of them to add."""

from collections.abc import Sequence

import numpy as np

from slspg.solvers.chaos.basis import MOST_DEGREE, Basis, downward_closure, graded, index_keys
from slspg.solvers.chaos.common import Array, ConvergenceError, InputError
from slspg.solvers.chaos.formula import ONE
from slspg.solvers.chaos.projection import chaos_support
from slspg.solvers.chaos.structure import polynomial_degree
from slspg.solvers.series import has_closed_form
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


def grown(
    basis: Basis, margin: Basis, indicators: Array, estimates: Sequence[float], tolerance: float
) -> Basis:
    """The basis with the modes that hold most of the residual, or as much as is still needed.

    `estimates` are those of all the steps so far.
    """
    estimate = estimates[-1]
    stalled = min(estimates[-_PATIENCE:]) > 0.95 * min(estimates[:-_PATIENCE], default=np.inf)
    order = np.argsort(
        -np.round(indicators / max(indicators.max(initial=0.0), 1e-300), 10), kind="stable"
    )
    share = min(_MARKED_SHARE, 1 - 0.8 * (tolerance / estimate) ** 2)
    count = np.searchsorted(np.cumsum(indicators[order]), share * indicators.sum()) + 1
    indices = downward_closure(np.concatenate([basis.indices, margin.indices[order[:count]]]))
    if stalled or not len(basis) < len(indices) <= _MOST_MODES or indices.max() > MOST_DEGREE:
        raise ConvergenceError(
            f"the adaptive basis did not converge: with {len(basis)} modes of degree up to "
            f"{basis.degree} the error estimate is {estimate:.2e}, and the tolerance {tolerance:g}"
        )
    return Basis(basis.variables, indices)
