"""A chaos expansion of costly functions that may not be smooth, by least squares at samples."""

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

# The first few bases share one set of samples of this size, a power of two as Sobol points need.
_LEAST_SAMPLES = 256
# A few weighted samples for each mode make the least-squares problem well conditioned.
_SAMPLES_PER_MODE = 4
# A function that needs more than this degree in one variable is not smooth, and gains little.
_MOST_DEGREE = 30
# This bounds the work of a step, in which every candidate mode is evaluated at every sample.
_MOST_CANDIDATES = 20_000
# Below this error, relative to the standard deviation, a fit ends if twice the modes do not halve
# the error. Such slow convergence comes from a kink, which more modes do not cure.
_STALLED_ERROR = 0.02
# A misfit below this fraction of the function's norm counts as zero, so that a constant function
# does not seem to have a large relative error.
_ROUND_OFF = 1e-12


def _candidates(basis: Basis) -> Basis:
    """Return the modes up to two steps outside, as an even function has none in the first."""
    variables, near = basis.variables, basis.margin()
    if len(near) * len(variables) <= _MOST_CANDIDATES:
        near = np.vstack([near, basis.followed_by(Basis(variables, near)).margin()])
    limits = carried_degrees(variables, np.minimum(near.max(axis=0), _MOST_DEGREE))
    return Basis(variables, graded(near[(near <= limits).all(axis=1)])[:_MOST_CANDIDATES])


def _rule(basis: Basis, count: int, conditions: Sequence[Formula]) -> Rule:
    """Return a rule for the fit. In few variables it also suits the larger bases that reuse it."""
    variables = basis.variables
    if len(variables) <= FEW_VARIABLES:
        degree = min(
            int((_LEAST_SAMPLES / _SAMPLES_PER_MODE) ** (1 / len(variables))), _MOST_DEGREE
        )
        basis = basis.joined(np.diag(carried_degrees(variables, np.full(len(variables), degree))))
    rule = SampledRules(basis, count, conditions).fitting
    return Rule(rule.points, rule.weights / rule.weights.sum())


def _least_squares(basis: Basis, rule: Rule, values: Array) -> tuple[Array, Array, Array]:
    """Fit the values: return the coefficients, and the errors and misfits relative to each std."""
    roots, psi = np.sqrt(rule.weights)[:, None], basis(rule.points)
    coefficients = np.linalg.lstsq(roots * psi, roots * values, rcond=None)[0].T
    misfit = values - psi @ coefficients.T
    # A fit of n_ψ modes to N samples absorbs the fraction n_ψ/N of the squared error.
    squares = rule.weights @ np.square(misfit) / (1 - len(basis) / len(rule))
    squares[squares <= _ROUND_OFF**2 * (rule.weights @ np.square(values))] = 0
    stds = np.sqrt(np.maximum(variance(coefficients) + squares, 1e-300))
    return coefficients, np.sqrt(squares) / stds, misfit / stds * (squares > 0)


def _grown(basis: Basis, rule: Rule, misfit: Array, count: int) -> Basis:
    """Add to the basis the `count` nearby modes that hold most of the misfit."""
    candidates, weighted = _candidates(basis), rule.weights[:, None] * misfit
    runs = np.array_split(np.arange(len(rule)), -(-len(rule) // _LEAST_SAMPLES))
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
    """Expand functions of ξ by weighted least squares, doubling the basis until they are resolved.

    Args:
        variables: The random variables.
        functions: Takes samples of shape (n, n_ξ) to values of shape (n, n_f).
        conditions: Positivity conditions. Samples that violate one are left out.
        tolerance: The target for each function's error, relative to its standard deviation.
        most_points: The most samples that a fit may use.

    Returns:
        The basis, the coefficients of shape (n_f, n_ψ), and the n_f estimated relative errors.
    """
    basis, before, count = index_set(variables, 1), np.inf, 0
    while True:
        if (wanted := max(_SAMPLES_PER_MODE * len(basis), _LEAST_SAMPLES)) > count:
            count = 2 ** math.ceil(math.log2(wanted))
            values = functions((rule := _rule(basis, count, conditions)).points)
        coefficients, errors, misfit = _least_squares(basis, rule, values)
        if errors.max() <= tolerance:
            return basis, coefficients, errors
        room = most_points // _SAMPLES_PER_MODE - len(basis)
        has_stalled = count > _LEAST_SAMPLES and before / 2 < errors.max() < _STALLED_ERROR
        if has_stalled or room < len(basis) / 4:
            break
        if len(larger := _grown(basis, rule, misfit, min(len(basis), room // 2 + 1))) == len(basis):
            break
        basis, before = larger, errors.max()
    if errors.max() > _STALLED_ERROR / 10 and 2 * count <= most_points:
        # What is left adds noise to the coefficients, which only more points take away.
        rule = _rule(basis, most_points, conditions)
        coefficients, errors, _ = _least_squares(basis, rule, functions(rule.points))
    return basis, coefficients, errors
