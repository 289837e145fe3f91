"""Rules with positive weights for a few variables: adaptive for one, tensor products for more.

They serve expectations E[f·ψ_i·ψ_j], such as those in T₁ and T₂ of Lee, Carlberg and Elman, section
5. A rule is refined on some `integrands` f, alone and times the highest polynomials. `formulas`
tell where f has kinks or jumps, and the rule is split there.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.formulas.structure import branching_variables, is_partial, switches
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.data import Data
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials import recurrences
from slspg.solvers.chaos.rules.adaptive import (
    FAR_TAIL,
    Integrands,
    Rule,
    Window,
    adaptive_rule,
    break_points,
    composite_gauss,
    normal_window,
    panel_edges,
)
from slspg.solvers.errors import InputError, require_accuracy

# Up to this many variables a tensor rule is affordable: `_MOST_NODES` leaves 46 nodes an axis.
FEW_VARIABLES = 3
# This bounds the work and memory of a tensor rule, at whose nodes every polynomial is evaluated.
_MOST_NODES = 100_000
# Gauss rules that have not converged by this size face an unknown kink, and gain only slowly.
_MOST_NODES_ON_AXIS = 160
# A discrete law with at most this many values is summed exactly, as a Gauss rule would save little.
_FEW_DISCRETE_VALUES = 24
# This is a power of two, as Sobol points need, within the budget of `_MOST_NODES`.
_SOBOL_SAMPLES = 2**15
# Sobol samples of z have this standard deviation, so that the tails get samples too.
_SOBOL_NORMAL_STD = 1.5
# A law with this many moments beyond those of its polynomials has enough for any usual load.
_SPARE_MOMENTS = 12

# The nodes, in t, and the weights of a rule in one variable.
Axis = tuple[Array, Array]


def with_polynomials(law: Law, degree: int, t: Array, values: Array) -> Array:
    """Return the columns f and f·(π_{p−1} + π_p)² at t, for the `values` f and `degree` p."""
    top = law.polynomials(t, degree)[:, -2:].sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.hstack([values, values * top**2])


def tempering(variables: Variables, degrees: Sequence[int] | Array, points: Array) -> Array:
    """Return a column that falls as 1/ψ in heavy tails, for the highest ψ, and is otherwise 1.

    A rule is refined on E[f·ψ·ψ]. But a load is needed against only one ψ, and its square against
    none. So they are multiplied by this column and by its square, lest the rule ask for moments
    that the law lacks.
    """
    column = np.ones(len(points))
    for m, law in enumerate(variables.laws):
        if law.tail_index < 2 * degrees[m] + _SPARE_MOMENTS:
            column *= np.hypot(1, points[:, m] - variables.centre[m]) ** -float(degrees[m])
    return column[:, None]


def _on_axis(variables: Variables, index: int, degree: int, integrands: Integrands) -> Integrands:
    law = variables.laws[index]
    return lambda t: with_polynomials(law, degree, t, integrands(variables.along(index, t)))


def axis_window(
    variables: Variables,
    index: int,
    degree: int,
    integrands: Integrands,
    lenient: bool = False,
    margin: int = 0,
) -> Window:
    """Find the range of one variable that matters to E[f·ψ·ψ], the others at their medians.

    A `margin` widens the range as that many more degrees would.
    """
    on_axis = _on_axis(variables, index, degree, integrands)

    def widened(t: Array) -> Array:
        values = on_axis(t)
        growth = (1 + np.square(t - variables.centre[index])[:, None]) ** margin
        return np.hstack([values, values * growth]) if margin else values

    return normal_window(variables.laws[index], widened, lenient=lenient)


def axis_breaks(variables: Variables, index: int, formulas: Sequence[Formula]) -> Array:
    """Return the z of one variable at which the formulas have kinks or jumps in it alone."""
    own = [switch for switch in switches(formulas) if switch.variables == {index}]
    if not own:
        return np.zeros(0)
    return break_points(variables.laws[index], lambda t: evaluate(own, variables.along(index, t)))


def axis_rule(
    variables: Variables,
    index: int,
    degree: int,
    integrands: Integrands,
    breaks: Array,
    window: Window | None = None,
) -> Rule:
    """Return an adaptive rule for E[f·ψ·ψ] over one variable, with the others at their medians."""
    on_axis = _on_axis(variables, index, degree, integrands)
    rule = adaptive_rule(variables.laws[index], on_axis, breaks, window)
    return Rule(variables.along(index, rule.points[:, 0]), rule.weights, rule.error)


def _piecewise_gauss(law: Law, breaks: Array, count: int, compressed: bool) -> Axis:
    """Return `count` Gauss nodes between each pair of breaks, for polynomials in t.

    If `compressed`, they are for polynomials in a coordinate with light tails. That rule converges
    for singular end points and heavy tails, where the other does not.
    """
    if not compressed:
        law.recurrence(count)  # It raises if the moments do not exist.
        if not len(breaks):
            return law.gauss(count)
    limit = min(law.normal_limit, 10 + 2 * np.sqrt(count))
    corners = [-limit, *breaks[np.abs(breaks) < 7], limit]
    nodes, weights = [], []
    for low, high in pairwise(corners):
        edges = panel_edges(low, high, law.breaks, min(0.25, (high - low) * 4 / count))
        z, fine_weights = composite_gauss(edges[:-1], edges[1:])
        t, density = law.from_normal(z)
        mass = fine_weights * density
        if compressed:
            x, w = law.compressed_gauss(z, mass, count)
        else:
            x, w = recurrences.discrete_gauss(t, mass, count)
        nodes.append(x)
        weights.append(w * mass.sum())
    return np.concatenate(nodes), np.concatenate(weights)


def _tensor_product(axes: Sequence[Axis], formulas: Sequence[Formula]) -> Rule:
    points = np.stack(np.meshgrid(*(axis[0] for axis in axes), indexing="ij"), axis=-1)
    weights = reduce(np.multiply.outer, (axis[1] for axis in axes)).ravel()
    points, kept = points.reshape(-1, len(axes)), weights > 0
    far, partial_formulas = (
        np.flatnonzero(kept & (weights < FAR_TAIL)),
        list(filter(is_partial, formulas)),
    )
    undefined = far[np.isnan(evaluate(partial_formulas, points[far])).any(axis=1)]
    if weights[undefined].sum() < FAR_TAIL:
        kept[undefined] = False
    return Rule(points[kept], weights[kept])


def _integrate(rule: Rule, integrands: Integrands) -> Array:
    """Return E[f] and E|f|, as two rows."""
    values = integrands(rule.points)
    return np.array([rule.weights @ values, rule.weights @ np.abs(values)])


def _relative_difference(one: Array, other: Array) -> float:
    """Return the largest difference in E[f] of two results of `_integrate`, relative to E|f|."""
    (mean, magnitude), (other_mean, other_magnitude) = one, other
    errors = np.abs(mean - other_mean) / np.maximum(np.maximum(magnitude, other_magnitude), 1e-300)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _growing_rules(
    rule_of: Callable[[int], Axis], intervals: int, first: int, most: int
) -> Iterator[Axis]:
    """Yield ever larger rules, from `first` nodes on each interval up to about `most` in all."""
    count, steps = first, 0
    while count * intervals <= most or steps < 2:
        try:
            yield rule_of(count)
        except InputError:
            return
        count, steps = count + max(2, count // 4), steps + 1


def _refine_axis(
    law: Law,
    breaks: Array,
    degree: int,
    room: int,
    integrate: Callable[[Axis], Array],
    tolerance: float,
    *,
    is_branching: bool,
) -> tuple[float, Axis, Axis]:
    """Return the error of the best rule for one axis, that rule, and the one that it refined.

    `room` is the number of nodes that this axis may have. Discrete values are their own rule if
    they are few, or if no shorter rule gives their sum. If an integrand `is_branching`, two short
    rules could agree and both miss a value. So the values are then all taken if they fit, and no
    node lies between them.
    """
    values = (law.atoms.points[:, 0], law.atoms.weights) if law.atoms else None
    if values and len(values[0]) <= max(
        _FEW_DISCRETE_VALUES, is_branching * min(room, _MOST_NODES_ON_AXIS)
    ):
        return 0.0, values, values
    found, most = [], min(_MOST_NODES_ON_AXIS, room)
    kinds = [partial(_piecewise_gauss, law, breaks, compressed=flag) for flag in (False, True)]
    if isinstance(law, Data):
        kinds = [partial(law.piecewise_gauss, breaks, on_values=is_branching)]
    for rule_of in kinds:
        previous: tuple[Axis, Array] | None = None  # The last rule, and its integrals.
        best = None
        for axis in _growing_rules(rule_of, len(breaks) + 1, degree + 2, most):
            value = integrate(axis)
            if previous:
                coarser, coarser_value = previous
                error = _relative_difference(value, coarser_value)
                best = error, axis, coarser
                if error <= tolerance:
                    return best
            previous = axis, value
        if best:
            found.append(best)
    if values and len(values[0]) <= 2 * room:
        return 0.0, values, values
    return min(found, key=lambda candidate: candidate[0])


def _scattered_rule(variables: Variables, indices: Sequence[int], integrands: Integrands) -> Rule:
    """Return a rule of Sobol samples, for jumps that run across the axes.

    The samples come from a wider normal law and are weighted back, so that the tails have some too.
    The error is estimated by comparing the rule with its first half.
    """
    from scipy.stats import qmc

    unit = qmc.Sobol(len(indices), seed=0, bits=52).random(_SOBOL_SAMPLES)
    z = np.zeros((len(unit), len(variables)))
    z[:, indices] = _SOBOL_NORMAL_STD * special.ndtri(unit)
    weights = np.exp(-0.5 * (1 - _SOBOL_NORMAL_STD**-2) * np.square(z).sum(axis=1))
    halves = Rule(variables.from_normal(z), weights / weights.sum()).parts(len(unit) // 2)
    first, second = (_integrate(half, integrands) for half in halves)
    error = _relative_difference(first / halves[0].weights.sum(), first + second)
    require_accuracy(error, "an expectation over correlated data")
    return Rule(variables.from_normal(z), weights / weights.sum(), error)


def tensor_rule(
    variables: Variables,
    degrees: Sequence[int] | Array,
    integrands: Integrands,
    formulas: Sequence[Formula],
    active: frozenset[int] | None = None,
    tolerance: float = 1e-10,
) -> Rule:
    """Return a tensor rule for E[f·ψ·ψ], refined axis by axis and split at the formulas' kinks.

    Variables that are not `active` stay at their medians. Nodes at which a formula is not defined
    are left out, if they lie in a `FAR_TAIL`.
    """
    indices = sorted(range(len(variables)) if active is None else active)
    if variables.has_jumps:
        return _scattered_rule(variables, indices, integrands)
    # While one axis is refined, the other active ones have three nodes each.
    coarse = [(t[None], np.ones(1)) for t in variables.centre]
    for m in indices:
        t, density = variables.laws[m].from_normal(np.array([-1.6, 0.1, 1.8]))
        coarse[m] = t, density / density.sum()
    chosen, previous, errors = list(coarse), list(coarse), []
    budget = float(_MOST_NODES)
    breaks = {m: axis_breaks(variables, m, formulas) for m in indices}
    branching = branching_variables(formulas)
    # Smooth axes go first, and leave the rough ones what they do not need.
    for done, m in enumerate(sorted(indices, key=lambda m: len(breaks[m]))):
        law, degree = variables.laws[m], int(degrees[m])

        def integrate(axis: Axis, m: int = m, law: Law = law, degree: int = degree) -> Array:
            rule = _tensor_product([*coarse[:m], axis, *coarse[m + 1 :]], formulas)
            return _integrate(rule, lambda p: with_polynomials(law, degree, p[:, m], integrands(p)))

        room = int(budget ** (1 / (len(indices) - done)))
        error, chosen[m], previous[m] = _refine_axis(
            law, breaks[m], degree, room, integrate, tolerance, is_branching=m in branching
        )
        if error <= tolerance:
            chosen[m] = previous[m]
        errors.append(error)
        budget /= len(chosen[m][0])
    rule, error = _tensor_product(chosen, formulas), max(errors)
    if error > tolerance:
        # The whole rule averages over a slanted kink, and does better than its axes suggest.
        whole = _relative_difference(
            *(_integrate(r, integrands) for r in (rule, _tensor_product(previous, formulas)))
        )
        error = min(error, 4 * whole)
    require_accuracy(error, "an expectation (tensor quadrature)")
    return Rule(rule.points, rule.weights, error)


def expectation_rule(
    variables: Variables,
    degrees: Sequence[int] | Array,
    integrands: Integrands,
    formulas: Sequence[Formula],
) -> Rule:
    """Return a rule for E[f·ψ_i·ψ_j], for any f that is like the integrands.

    Args:
        variables: The random variables, of which there are few.
        degrees: The highest degree of ψ in each variable.
        integrands: Takes samples of shape (n, n_ξ) to the values of some f, of shape (n, n_f).
        formulas: Formulas whose kinks and jumps the f share. The rule is split there.
    """
    if len(variables) == 1:
        breaks = axis_breaks(variables, 0, formulas)
        return axis_rule(variables, 0, int(degrees[0]), integrands, breaks)
    for m, degree in enumerate(degrees):
        axis_window(variables, m, int(degree), integrands)  # It raises if they are not integrable.
    return tensor_rule(variables, degrees, integrands, formulas)
