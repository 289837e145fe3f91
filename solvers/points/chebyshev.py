"""The solution as a function of one variable, by piecewise Chebyshev interpolation of its solves.

Rough scalar factors stay outside the interpolation, so they add quadrature nodes but no solves.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.chaos.rules.adaptive import Window
from slspg.solvers.errors import ConvergenceError, require_accuracy
from slspg.solvers.linalg.norms import relative
from slspg.solvers.points.termwise import TermwiseSolver

# This bounds a panel's last coefficients, relative to u. The paper's smallest errors need it.
_TOLERANCE = 1e-12
# Coefficients that no longer fall are round-off, if they are below this fraction of u.
_NOISE = 1e-8
# A panel this narrow in the standard normal coordinate has no weight, whatever u does in it.
_NARROWEST = 1e-9
# Only a pole of u asks for more panels than this.
_MOST_PANELS = 400


@dataclass(frozen=True)
class _Panel:
    """Chebyshev coefficients of shape (order, groups, length), on the interval `ends` of t."""

    z: tuple[float, float]
    ends: Array
    coefficients: Array


class PiecewiseSolution:
    """An interpolant of u in one variable, whose panels are halved until they resolve it."""

    def __init__(self, solver: TermwiseSolver, window: Window, breaks: Array) -> None:
        self._solver, self._window = solver, window
        self._law = solver.model.variables.laws[0]
        central, size = solver.scaled_parts(solver.centre)
        # Round-off grows with the whole solution, also in a field that is zero.
        whole = solver.part_norms(central[0]).sum(axis=-1, keepdims=True)
        self._relative_noise = relative(solver.noise * size, whole)
        low, high = window.z[[0, -1]]
        waiting = list(pairwise([low, *breaks[(breaks > low) & (breaks < high)], high]))
        self._unresolved = self._typical = 0.0
        panels: list[_Panel] = []
        while waiting:
            if len(panels) + len(waiting) > _MOST_PANELS + len(breaks):
                raise ConvergenceError(
                    "the reference solution did not converge: it is too rough in ξ, as it is "
                    "where A(ξ) is singular"
                )
            low, high = waiting.pop()
            if panel := self._fit(low, high):
                panels.append(panel)
            else:
                waiting += [(low, (low + high) / 2), ((low + high) / 2, high)]
        what = "the reference solution (is A(ξ) singular for some ξ?)"
        require_accuracy(self._unresolved / max(self._typical, 1e-300), what)
        self._panels = sorted(panels, key=lambda panel: panel.z)
        self.edges = np.array([panel.z[0] for panel in self._panels[1:]])

    def _fit(self, low: float, high: float) -> _Panel | None:
        """Return the interpolant on nested interior nodes, or None if 31 of them are too few."""
        ends, density = self._law.from_normal(np.array([low, high]))
        scale = self._law.from_normal(self._window.z)[0], np.sqrt(self._window.importance)
        values = np.empty((0, len(self._solver.factors), self._solver.length))
        for count in (7, 15, 31):
            nodes = -np.cos(np.pi * np.arange(1, count + 1) / (count + 1))
            t = ends[0] + (ends[1] - ends[0]) * (1 + nodes) / 2
            known, values = values, np.empty((count, *values.shape[1:]))
            new = slice(None, None, 2 if len(known) else 1)
            values[new] = self._solver.scaled_parts(t[new, None], keep=False)[0]
            if len(known):
                values[1::2] = known
            coefficients = np.tensordot(
                np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), values, 1
            )
            sizes, norms = self._solver.part_norms(coefficients), self._solver.part_norms(values)
            # Each node needs its own size's worth of digits, less so where it weighs little.
            weight = ndimage.maximum_filter1d(np.interp(t, *scale), 5)[:, None, None] + 1e-7
            unit = (ndimage.maximum_filter1d(norms, 3, axis=0) / weight).min(axis=0)
            tail = sizes[-3:].max(axis=0)
            noise = self._relative_noise * unit.sum(axis=-1, keepdims=True)
            stalled = (
                (count == 31) & (tail <= _NOISE * unit) & (sizes[-12:].max(axis=0) < 10 * tail)
            )
            narrow = high - low < _NARROWEST
            if ((tail <= np.maximum(_TOLERANCE * unit, noise)) | stalled).all() or narrow:
                mass = density.mean() * (high - low)
                self._unresolved += mass * float(tail.max()) ** 2 * narrow
                self._typical += (
                    min(high - low, 1.0) * float(np.median(norms.max(axis=(1, 2)))) ** 2
                )
                return _Panel((low, high), ends, coefficients)
        return None

    def __call__(self, points: Array) -> Array:
        """Return u, with a column for each sample."""
        solver, t = self._solver, points[:, 0]
        weights = evaluate(solver.factors, points) / solver.central.matrices().norm(points)[:, None]
        found = np.empty((solver.length, len(t)))
        starts = np.array([panel.ends[0] for panel in self._panels[1:]])
        which = np.searchsorted(starts, t, side="right")
        for index in np.unique(which):
            panel, own = self._panels[index], which == index
            order, groups, length = panel.coefficients.shape
            local = 2 * (t[own] - panel.ends[0]) / max(np.ptp(panel.ends), 1e-300) - 1
            terms = (
                chebyshev.chebvander(np.clip(local, -1, 1), order - 1)[:, :, None]
                * weights[own, None]
            )
            found[:, own] = (
                panel.coefficients.reshape(order * groups, length).T
                @ terms.reshape(-1, order * groups).T
            )
        return found
