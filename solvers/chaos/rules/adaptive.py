"""Adaptive quadrature in one variable, for integrands with kinks, jumps and singularities.

E[f] = ∫ f(t(z))·φ(z) dz, over the standard normal coordinate z with the density φ. The range of z
that matters is cut into panels, each with a Gauss–Legendre rule, and those with large errors are
halved.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.errors import LOOSEST_ACCURACY, AccuracyWarning, InputError, require_accuracy

# From n values of the variable, or n samples, to an array with a column for each function.
Integrands = Callable[[Array], Array]

# A window ends where |f|·φ falls to this fraction of its peak, which is well below round-off.
_NEGLIGIBLE_INTEGRAND = 1e-22
# If |f|·φ is still above this fraction of its peak where floating point ends, the tail that is left
# out would show in E[f], which is then taken not to exist.
_UNDECAYED_INTEGRAND = 1e-10
# A tail of less probability may be left out where a problem is not defined, as beyond the zero of
# a normal coefficient. That is done with a warning, unless it is too small for any check to see.
FAR_TAIL = 1e-3
NEGLIGIBLE_TAIL = 1e-7
# A panel is halved while its error is above this fraction of E|f|, some hundred times round-off.
_PANEL_RTOL = 1e-13
# This ends the refinement of a noisy integrand. A jump takes only about 45 bisections.
_MOST_PANELS = 4000
# A high order lets a smooth integrand meet the tolerance on a few wide panels.
_NODES_PER_PANEL = 16
# A rule ends this far short of a pole in z, where the integrands are still smooth.
_DISTANCE_FROM_POLE = 0.15


class Law(Protocol):
    """The part of `laws.base.Law` that quadrature needs. That class itself imports this module."""

    normal_limit: float
    breaks: Array

    @property
    def atoms(self) -> Rule | None:
        """The values of t of a discrete law, with their probabilities."""

    def from_normal(self, z: Array) -> tuple[Array, Array]:
        """Return the standard coordinate t at each normal coordinate z, and the density of z."""

    def physical(self, t: Array) -> Array:
        """Return the variable's own value ξ at each t."""


@dataclass(frozen=True)
class Rule:
    """A quadrature or sampling rule, E[f] ≈ Σ_k weights[k]·f(points[k]).

    Attributes:
        points: The n samples in the standard coordinates, of shape (n, n_ξ).
        weights: Positive weights, of shape (n,).
        error: The estimated relative error for the integrands that the rule was refined on, if any.
    """

    points: Array
    weights: Array
    error: float = 0.0

    def __len__(self) -> int:
        return len(self.weights)

    def parts(self, size: int) -> list[Rule]:
        """Split the rule into runs of at most `size` nodes, whose sums add up to the rule's."""
        runs = (slice(first, first + size) for first in range(0, len(self), size))
        return [Rule(self.points[run], self.weights[run]) for run in runs]


@dataclass(frozen=True)
class Window:
    """The range of the standard normal coordinate z that matters to some expectations.

    Attributes:
        z: An increasing grid of z over that range.
        importance: The largest |f|·φ at each z, with each integrand scaled to a peak of 1.
    """

    z: Array
    importance: Array


class NotIntegrableError(InputError):
    """An integrand is not finite where the law has weight, or has no finite expectation."""


def _require_finite(law: Law, atoms: Rule, integrands: Integrands) -> None:
    for part in atoms.parts(1024):
        with np.errstate(all="ignore"):
            finite = np.isfinite(integrands(part.points[:, 0])).all(axis=1)
        for where in law.physical(part.points[~finite, 0])[:1]:
            raise NotIntegrableError(f"is not finite when the variable is {where:.6g}")


def normal_window(law: Law, integrands: Integrands, lenient: bool = False) -> Window:
    """Find the range of z in which the integrands times the density are not negligible.

    With `lenient`, integrands that have no finite expectation are passed over. The window ends
    where an integrand is not defined, as a square root is not, if that is in a `FAR_TAIL`.
    """
    if law.atoms:
        if not lenient:
            _require_finite(law, law.atoms, integrands)
        reach = 0.1 - special.ndtri(law.atoms.weights[[0, -1]].clip(max=0.5))
        return Window(np.linspace(-reach[0], reach[1], 129), np.ones(129))
    half = np.arange(0.0617, law.normal_limit, 0.125)  # Round numbers are where 0/0 happens.
    grid_z, middle = np.concatenate([-half[::-1], half]), len(half)
    t, density = law.from_normal(grid_z)
    with np.errstate(all="ignore"):
        size = np.abs(integrands(t)) * density[:, None]
    is_undefined = np.isnan(size)
    known = np.isfinite(size) & (density > 1e-300)[:, None]
    # Going outwards from the median, nothing counts after the first value that is not known.
    known[middle:] = np.logical_and.accumulate(known[middle:])
    known[:middle] = np.logical_and.accumulate(known[:middle][::-1])[::-1]
    size = np.where(known, size, 0.0)
    size /= np.maximum(size.max(axis=0), 1e-300)
    columns = np.arange(size.shape[1])
    first_known = known.argmax(axis=0)
    last_known = len(grid_z) - 1 - known[::-1].argmax(axis=0)
    ends = np.array([first_known, last_known])
    beyond = np.clip([first_known - 1, last_known + 1], 0, len(grid_z) - 1)
    # An integrand that overflows can give NaN too, but is then still near its largest.
    is_cut = is_undefined[beyond, columns] & (size[ends, columns] < 0.5)
    is_cut &= special.ndtr(-np.abs(grid_z[beyond])) < FAR_TAIL
    open_ended = ((size[ends, columns] > _UNDECAYED_INTEGRAND) & ~is_cut) | ~known[middle]
    bad = open_ended.any(axis=0)
    if bad.any() and not lenient:
        side, column = np.argwhere(open_ended)[0]
        end = ends[side, column] if known[middle, column] else middle
        if abs(grid_z[end]) > 7:
            raise NotIntegrableError("has no finite expectation, as it grows too fast in a tail")
        where = float(law.physical(t[end]))
        raise NotIntegrableError(f"is not finite for some values of the variable, near {where:.3g}")
    importance = size[:, ~bad].max(axis=1, initial=0.0)
    significant = np.flatnonzero((importance > _NEGLIGIBLE_INTEGRAND) | (np.abs(grid_z) < 1))
    low = max(significant[0] - 1, ends[0, ~bad].max(initial=0))
    high = min(significant[-1] + 1, ends[1, ~bad].min(initial=len(grid_z)))
    return Window(grid_z[low : high + 1], importance[low : high + 1])


def bisect(
    function: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """Halve brackets `steps` times. Entry k of `function` changes sign from low[k] to high[k].

    SciPy's root finders would not do, since a switch may jump or be flat.
    """
    signs = np.sign(function(low))
    for _ in range(steps):
        middle = (low + high) / 2
        same = np.sign(function(middle)) == signs
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low, high


def break_points(law: Law, switches: Integrands, limit: float = 20.0) -> Array:
    """Return the standard normal coordinates at which any of the switches changes sign."""
    grid = np.arange(-limit, limit, 1 / 64) + 1e-3 / np.pi
    found = np.zeros(0)
    # A second pass from the first roots finds narrow features, such as abs(ξ − a) < ε.
    for _ in range(2):
        cell_edges = np.union1d(grid, found)
        signs = np.sign(switches(law.from_normal(cell_edges)[0]))
        cell, column = np.nonzero(np.abs(np.diff(signs, axis=0)) > 0)
        if not len(cell):
            break

        def own_switch(z: Array, column: Array = column) -> Array:
            return switches(law.from_normal(z)[0])[np.arange(len(z)), column]

        found = np.sort(bisect(own_switch, cell_edges[cell], cell_edges[cell + 1], steps=48)[1])
        found = found[np.append(True, np.diff(found) > 1e-13)]
    return found


def _panel_rules() -> tuple[Array, Array]:
    """Return nodes on [−1, 1], the Gauss weights, and their difference from a check rule's.

    The check rule is Lobatto's, drawn in slightly. It sees a jump that hides between the last Gauss
    node and the panel's end, and never touches a singularity at the end itself.
    """
    nodes, weights = legendre.leggauss(_NODES_PER_PANEL)
    inner = legendre.Legendre.basis(_NODES_PER_PANEL).deriv().roots().real
    check = np.concatenate([[-1], inner, [1]]) * (1 - 1e-7)
    check_weights = np.linalg.solve(
        legendre.legvander(check, _NODES_PER_PANEL).T, 2 * np.eye(_NODES_PER_PANEL + 1)[0]
    )
    rows = [np.append(weights, 0 * check), np.append(weights, -check_weights)]
    return np.append(nodes, check), np.array(rows)


_NODES, _WEIGHTS = _panel_rules()


def panel_edges(low: float, high: float, breaks: Sequence[float] | Array, panel: float) -> Array:
    """Return edges from `low` to `high` that include the breaks and are at most `panel` apart."""
    corners = np.unique([low, high, *(b for b in breaks if low < b < high)])
    runs = [
        np.linspace(a, b, int(np.ceil((b - a) / panel)), endpoint=False)
        for a, b in zip(corners[:-1], corners[1:], strict=True)  # noqa: RUF007
    ]
    return np.concatenate([*runs, [high]])


def composite_gauss(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the Gauss–Legendre nodes and weights on the panels from low[k] to high[k]."""
    half = (high - low)[:, None] / 2
    nodes = low[:, None] + half * (1 + _NODES[:_NODES_PER_PANEL])
    return nodes.ravel(), (half * _WEIGHTS[0, :_NODES_PER_PANEL]).ravel()


def _short_of_pole(law: Law, window: Window, pole: float) -> Window:
    """Cut from the window the tail beyond the pole at z = `pole`, and warn if that matters."""
    if (probability := special.ndtr(-abs(pole))) >= NEGLIGIBLE_TAIL:
        where = float(law.physical(law.from_normal(np.array([pole]))[0])[0])
        warnings.warn(
            f"a term has a pole where its variable is {where:.3g}, and so no finite expectation. "
            f"The result leaves out the tail from there on, of probability {probability:.1e}",
            AccuracyWarning,
            stacklevel=2,
        )
    kept = np.sign(pole) * window.z < abs(pole) - _DISTANCE_FROM_POLE
    return Window(window.z[kept], window.importance[kept])


def adaptive_rule(
    law: Law,
    integrands: Integrands,
    breaks: Sequence[float] | Array = (),
    window: Window | None = None,
    panel: float = 2.0,
) -> Rule:
    """Return a composite Gauss rule that gives each E[f] to about 1e-13 of E|f|.

    One rule serves every integrand of the same kind, which is why SciPy's routines, that return
    only integrals, are not used. For a discrete law the rule is the exact sum. It ends short of a
    pole in a `FAR_TAIL`, such as 1/ξ has for any normal ξ.

    Args:
        law: The law of the variable.
        integrands: Takes n values of t to an array of shape (n, n_f).
        breaks: Known kinks and jumps, in z. They save work, and bisection finds the others.
        window: The range of z, by default from `normal_window`.
        panel: The largest width of the first panels, in z.

    Returns:
        A rule whose points have the shape (n, 1).

    Raises:
        NotIntegrableError: If an integrand is not finite, or has no finite expectation.
    """
    if law.atoms:
        _require_finite(law, law.atoms, integrands)
        return law.atoms
    window, breaks = window or normal_window(law, integrands), np.union1d(breaks, law.breaks)
    edges = panel_edges(window.z[0], window.z[-1], breaks, panel)

    def measure(low: Array, high: Array) -> Array:
        """Return ∫|f|·φ and the error of ∫f·φ on each panel, of shape (panels, 2, n_f)."""
        half = (high - low)[:, None] / 2
        t, density = law.from_normal((low[:, None] + half * (1 + _NODES)).ravel())
        with np.errstate(all="ignore"):
            f = (integrands(t) * density[:, None]).reshape(len(low), len(_NODES), -1)
        # An isolated infinity, or 0 times it, is a node that has rounded onto a singularity.
        f[np.isinf(f).any(axis=2) & (half < 1e-6)] = 0
        if not np.isfinite(f).all():
            where = float(law.physical(t[np.isfinite(f).all(axis=2).argmin()]))
            raise NotIntegrableError(f"is not finite when the variable is {where:.6g}")
        gauss, gauss_less_check = _WEIGHTS
        return np.stack([gauss @ np.abs(f) * half, np.abs(gauss_less_check @ f) * half], axis=1)

    low, high = edges[:-1], edges[1:]
    measured = measure(low, high)
    while True:
        mean_magnitudes = np.maximum(measured[:, 0].sum(axis=0), 1e-300)
        errors = (measured[:, 1] / mean_magnitudes).max(axis=1)
        split = (errors > max(_PANEL_RTOL, errors.max() / 1e3)) & (high - low > 1e-13)
        if not split.any() or len(low) > _MOST_PANELS + len(breaks):
            break
        middle = (low + high)[split] / 2
        new_low, new_high = np.append(low[split], middle), np.append(middle, high[split])
        low, high = np.append(low[~split], new_low), np.append(high[~split], new_high)
        measured = np.concatenate([measured[~split], measure(new_low, new_high)])
    worst = errors.argmax()
    tail = special.ndtr(-abs(low[worst]))
    # Leaving a tail out must cost less than the error that it avoids.
    is_worth_it = tail < (FAR_TAIL if errors.sum() > LOOSEST_ACCURACY else NEGLIGIBLE_TAIL)
    if is_worth_it and errors.sum() > NEGLIGIBLE_TAIL and high[worst] - low[worst] < 1e-6:
        return adaptive_rule(
            law, integrands, breaks, _short_of_pole(law, window, low[worst]), panel
        )
    require_accuracy(errors.sum(), "an expectation (adaptive quadrature)")
    order = np.argsort(low)
    nodes, weights = composite_gauss(low[order], high[order])
    t, density = law.from_normal(nodes)
    weights *= density
    if (high - low).min() < 1e-6:
        with np.errstate(all="ignore"):
            weights[~np.isfinite(integrands(t)).all(axis=1)] = 0
    return Rule(t[weights > 0, None], weights[weights > 0], errors.sum())
