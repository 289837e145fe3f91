"""A chaos expansion of functions that are costly and may be rough, by least squares at points."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.variables import Variables, carried_degrees
from slspg.solvers.chaos.polynomials.basis import Basis, graded, index_set
from slspg.solvers.chaos.polynomials.sobol import variance
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampledRules
from slspg.solvers.chaos.rules.tensor import FEW_VARIABLES

_LEAST_POINTS = 256
_POINTS_PER_MODE = 4
_MOST_DEGREE = 30
_MOST_CANDIDATES = 20_000
# A fit that misses less of the std than this ends if twice the modes do not halve the miss.
_ROUGH_ENOUGH = 0.02
_ROUND_OFF = 1e-12


def _candidates(basis: Basis) -> Basis:
    """The modes up to two steps outside, since an even function leaves nothing in the first."""
    variables, near = basis.variables, basis.margin()
    if len(near) * len(variables) <= _MOST_CANDIDATES:
        near = np.vstack([near, basis.followed_by(Basis(variables, near)).margin()])
    limits = carried_degrees(variables, np.minimum(near.max(axis=0), _MOST_DEGREE))
    return Basis(variables, graded(near[(near <= limits).all(axis=1)])[:_MOST_CANDIDATES])


def _rule(basis: Basis, count: int, conditions: Sequence[Formula]) -> Rule:
    """In a few variables, its points also suit the larger bases that will share them."""
    variables = basis.variables
    if len(variables) <= FEW_VARIABLES:
        degree = min(int((_LEAST_POINTS / _POINTS_PER_MODE) ** (1 / len(variables))), _MOST_DEGREE)
        basis = basis.joined(np.diag(carried_degrees(variables, np.full(len(variables), degree))))
    rule = SampledRules(basis, count, conditions).fitting
    return Rule(rule.points, rule.weights / rule.weights.sum())


def _least_squares(basis: Basis, rule: Rule, values: Array) -> tuple[Array, Array, Array]:
    """The coefficients, the share of each std that they miss, and the misfit as such a share."""
    roots, psi = np.sqrt(rule.weights)[:, None], basis(rule.points)
    coefficients = np.linalg.lstsq(roots * psi, roots * values, rcond=None)[0].T
    misfit = values - psi @ coefficients.T
    # The fit has absorbed a share of the error that is that of its modes among the points.
    squares = rule.weights @ np.square(misfit) / (1 - len(basis) / len(rule))
    squares[squares <= _ROUND_OFF**2 * (rule.weights @ np.square(values))] = 0
    spreads = np.sqrt(np.maximum(variance(coefficients) + squares, 1e-300))
    return coefficients, np.sqrt(squares) / spreads, misfit / spreads * (squares > 0)


def _grown(basis: Basis, rule: Rule, misfit: Array, count: int) -> Basis:
    """The basis with so many of the nearby modes, those that hold most of the misfit."""
    candidates, weighted = _candidates(basis), rule.weights[:, None] * misfit
    runs = np.array_split(np.arange(len(rule)), -(-len(rule) // _LEAST_POINTS))
    found = sum(candidates(rule.points[rows]).T @ weighted[rows] for rows in runs)
    best = np.argsort(-np.square(found).sum(axis=1), kind="stable")[:count]
    return basis.joined(candidates.indices[best])


def fitted(
    variables: Variables,
    functions: Callable[[Array], Array],
    conditions: Sequence[Formula],
    tolerance: float,
    most_points: int,
) -> tuple[Basis, Array, Array]:
    """A basis, a row of coefficients for each function, and the share of each std that is missed.

    `functions` gives a row of values for each point. The basis doubles until that share is below
    `tolerance`, or the points would be too many.
    """
    basis, before, count = index_set(variables, 1), np.inf, 0
    while True:
        if (wanted := max(_POINTS_PER_MODE * len(basis), _LEAST_POINTS)) > count:
            count = 2 ** math.ceil(math.log2(wanted))
            values = functions((rule := _rule(basis, count, conditions)).points)
        coefficients, missed, misfit = _least_squares(basis, rule, values)
        if missed.max() <= tolerance:
            return basis, coefficients, missed
        room = most_points // _POINTS_PER_MODE - len(basis)
        has_stalled = count > _LEAST_POINTS and before / 2 < missed.max() < _ROUGH_ENOUGH
        if has_stalled or room < len(basis) / 4:
            break
        if len(larger := _grown(basis, rule, misfit, min(len(basis), room // 2 + 1))) == len(basis):
            break
        basis, before = larger, missed.max()
    if missed.max() > _ROUGH_ENOUGH / 10 and 2 * count <= most_points:
        # What is left adds noise to the coefficients, which only more points take away.
        rule = _rule(basis, most_points, conditions)
        coefficients, missed, _ = _least_squares(basis, rule, functions(rule.points))
    return basis, coefficients, missed
