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

FEW_VARIABLES = 3
_MOST_NODES = 100_000
_MOST_NODES_ON_AXIS = 160
_FEW_VALUES = 24
_SCATTERED_NODES = 2**15
_WIDENING = 1.5
# A law with so many moments beyond those of its polynomials has enough for any usual load.
_SPARE_MOMENTS = 12

# The nodes, in t, and the weights of a rule in one variable.
Axis = tuple[Array, Array]


def with_polynomials(law: Law, degree: int, t: Array, values: Array) -> Array:
    """The columns f and f·(π_{p−1} + π_p)² at t, for the `values` f and the `degree` p."""
    top = law.polynomials(t, degree)[:, -2:].sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.hstack([values, values * top**2])


def tempering(variables: Variables, degrees: Sequence[int] | Array, points: Array) -> Array:
    """A column that falls as 1/ψ in heavy tails, for the highest ψ, and is 1 for other laws.

    Rules ask for E[f·ψ·ψ]. A load is needed only against one ψ, and its square against none, so
    they are given times this column and its square. Otherwise they would ask for missing moments.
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
    """Where one variable matters to E[f·ψ·ψ], with the others at their medians.

    A `margin` widens it as that many more degrees would.
    """
    on_axis = _on_axis(variables, index, degree, integrands)

    def widened(t: Array) -> Array:
        values = on_axis(t)
        growth = (1 + np.square(t - variables.centre[index])[:, None]) ** margin
        return np.hstack([values, values * growth]) if margin else values

    return normal_window(variables.laws[index], widened, lenient=lenient)


def axis_breaks(variables: Variables, index: int, formulas: Sequence[Formula]) -> Array:
    """The scores of one variable at which the formulas are rough whatever the others are."""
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
    """An adaptive rule for E[f·ψ·ψ] over one variable, with the others at their medians."""
    on_axis = _on_axis(variables, index, degree, integrands)
    rule = adaptive_rule(variables.laws[index], on_axis, breaks, window)
    return Rule(variables.along(index, rule.points[:, 0]), rule.weights, rule.error)


def _piecewise_gauss(law: Law, breaks: Array, count: int, compressed: bool) -> Axis:
    """`count` Gauss nodes between each pair of breaks, for polynomials in t or in a compressed t.

    The second kind converges for singular end points and heavy tails, where the first does not.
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
        scores, fine_weights = composite_gauss(edges[:-1], edges[1:])
        t, density = law.from_normal(scores)
        mass = fine_weights * density
        if compressed:
            x, w = law.compressed_gauss(scores, mass, count)
        else:
            x, w = recurrences.discrete_gauss(t, mass, count)
        nodes.append(x)
        weights.append(w * mass.sum())
    return np.concatenate(nodes), np.concatenate(weights)


def _tensor_product(axes: Sequence[Axis], formulas: Sequence[Formula]) -> Rule:
    points = np.stack(np.meshgrid(*(axis[0] for axis in axes), indexing="ij"), axis=-1)
    weights = reduce(np.multiply.outer, (axis[1] for axis in axes)).ravel()
    points, kept = points.reshape(-1, len(axes)), weights > 0
    far, doubtful = np.flatnonzero(kept & (weights < FAR_TAIL)), list(filter(is_partial, formulas))
    undefined = far[np.isnan(evaluate(doubtful, points[far])).any(axis=1)]
    if weights[undefined].sum() < FAR_TAIL:
        kept[undefined] = False
    return Rule(points[kept], weights[kept])


def _integrate(rule: Rule, integrands: Integrands) -> Array:
    """E[f] and E|f|, as two rows."""
    values = integrands(rule.points)
    return np.array([rule.weights @ values, rule.weights @ np.abs(values)])


def _relative_difference(one: Array, other: Array) -> float:
    """The largest difference between two results of `_integrate` in E[f], relative to E|f|."""
    (mean, magnitude), (other_mean, other_magnitude) = one, other
    errors = np.abs(mean - other_mean) / np.maximum(np.maximum(magnitude, other_magnitude), 1e-300)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _growing_rules(
    rule_of: Callable[[int], Axis], pieces: int, first: int, most: int
) -> Iterator[Axis]:
    """Rules with ever more nodes: `first` on each piece, and then up to about `most` in all."""
    count, steps = first, 0
    while count * pieces <= most or steps < 2:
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
    """The best rule of either kind, with its error and the coarser rule that it was judged by.

    `room` is this axis's share of the nodes. Discrete values are their own rule if they are few,
    or if no shorter rule gives their sum. If an integrand `is_branching`, two short rules could
    agree and both miss a value, so the values are all taken if they fit, and no node lies between.
    """
    values = (law.atoms.points[:, 0], law.atoms.weights) if law.atoms else None
    if values and len(values[0]) <= max(_FEW_VALUES, is_branching * min(room, _MOST_NODES_ON_AXIS)):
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
    """Sobol points, for jumps that run across the axes. Its error is judged by its first half.

    The scores are drawn wider than normal, and weighted back, so that the tails have points too.
    """
    from scipy.stats import qmc

    unit = qmc.Sobol(len(indices), seed=0, bits=52).random(_SCATTERED_NODES)
    scores = np.zeros((len(unit), len(variables)))
    scores[:, indices] = _WIDENING * special.ndtri(unit)
    weights = np.exp(-0.5 * (1 - _WIDENING**-2) * np.square(scores).sum(axis=1))
    halves = Rule(variables.from_normal(scores), weights / weights.sum()).parts(len(unit) // 2)
    first, second = (_integrate(half, integrands) for half in halves)
    error = _relative_difference(first / halves[0].weights.sum(), first + second)
    require_accuracy(error, "an expectation over correlated data")
    return Rule(variables.from_normal(scores), weights / weights.sum(), error)


def tensor_rule(
    variables: Variables,
    degrees: Sequence[int] | Array,
    integrands: Integrands,
    formulas: Sequence[Formula],
    active: frozenset[int] | None = None,
    tolerance: float = 1e-10,
) -> Rule:
    """A tensor rule for E[f·ψ·ψ], refined axis by axis, and split where the formulas are rough.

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
    """A rule for E[f·ψ·ψ], for ψ up to `degrees` and any f that is like the integrands."""
    if len(variables) == 1:
        breaks = axis_breaks(variables, 0, formulas)
        return axis_rule(variables, 0, int(degrees[0]), integrands, breaks)
    for m, degree in enumerate(degrees):
        axis_window(variables, m, int(degree), integrands)  # It raises if they are not integrable.
    return tensor_rule(variables, degrees, integrands, formulas)
