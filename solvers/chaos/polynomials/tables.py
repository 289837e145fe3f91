"""The one-dimensional expectations E[f·π_i·χ_k], whose products give those in many variables."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.families import Normal
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.recurrences import hermite_triple_products
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.tensor import axis_breaks, axis_rule


@lru_cache(256)
def _on_gauss_rule(law: Law, count: int, degree: int) -> tuple[Array, Array, Array]:
    """Return a Gauss rule and the polynomials on it, cached since variables often share a law."""
    t, weights = law.gauss(count)
    return t, weights, law.polynomials(t, degree)


def _polynomial_table(
    variables: Variables, index: int, factor: Formula, degree: int, rows: int, columns: int
) -> Array:
    """Return E[f·π_i·π_k] for a polynomial f by an exact Gauss rule; 0 if |i − k| > degree."""
    law = variables.laws[index]
    if factor.op == "orthonormal" and isinstance(law, Normal):
        return hermite_triple_products(degree, rows, columns)
    reached = min(columns, rows + degree)
    t, weights, psi = _on_gauss_rule(law, (rows + reached + degree) // 2, max(rows, reached) - 1)
    left = psi[:, :rows].T * (weights * factor(variables.along(index, t)))
    table = np.zeros((rows, columns))
    table[:, :reached] = _without_round_off(left, psi[:, :reached])
    return np.triu(np.tril(table, degree), -degree)


def _without_round_off(left: Array, right: Array) -> Array:
    """Return left @ right, with exact zeros where terms cancel, as zeros cost no work later."""
    table = left @ right
    return np.where(np.abs(table) > 3e-14 * (np.abs(left) @ np.abs(right)), table, 0.0)


def axis_tables(
    variables: Variables, index: int, rows: Mapping[Formula, int], columns: int | None
) -> dict[Formula, Array]:
    """Return the table E[f·π_i·χ_k] of each factor f of the variable `index`, for i < rows[f].

    The χ are the first `columns` orthonormal polynomials. With None, they are as many as the
    polynomial factors reach, followed by other orthonormal functions that complete the span of
    every f·π_i.
    """
    law = variables.laws[index]
    degrees = {factor: polynomial_degree(factor) for factor in rows}
    width = columns or max(count + (degrees[factor] or 0) for factor, count in rows.items())
    tables = {
        factor: _polynomial_table(variables, index, factor, degree, rows[factor], width)
        for factor, degree in degrees.items()
        if degree is not None
    }
    others = [factor for factor in rows if factor not in tables]
    if not others:
        return tables

    def integrands(points: Array) -> Array:
        values = np.column_stack([np.ones(len(points)), evaluate(others, points)])
        with np.errstate(over="ignore"):
            return values if columns else np.hstack([values, values**2])

    top = max(width, *rows.values()) - 1
    rule = axis_rule(variables, index, top, integrands, axis_breaks(variables, index, others))
    # With √weights in its values at the nodes, a function's expectations are dot products.
    psi = np.sqrt(rule.weights)[:, None] * law.polynomials(rule.points[:, index], top)
    products = _products(rule, psi, {factor: rows[factor] for factor in others})
    span = psi[:, :width]
    if columns is None:
        span = np.hstack([span, _completion(span, np.vstack(list(products.values())))])
    padding = ((0, 0), (0, span.shape[1] - width))
    tables = {factor: np.pad(table, padding) for factor, table in tables.items()}
    return tables | {factor: _without_round_off(left, span) for factor, left in products.items()}


def _products(rule: Rule, psi: Array, rows: Mapping[Formula, int]) -> dict[Formula, Array]:
    """Return for each factor f the rows √weights·f·π_i at the rule's nodes, for i < rows[f]."""
    return {factor: psi[:, :count].T * factor(rule.points) for factor, count in rows.items()}


def _completion(span: Array, functions: Array) -> Array:
    """Return orthonormal columns for the part of the functions (rows) that is outside `span`."""
    rest = functions / np.maximum(linalg.norm(functions, axis=1, keepdims=True), 1e-300)
    for _ in range(2):
        rest = rest - rest @ span @ span.T
    _, singular, right = linalg.svd(rest, full_matrices=False, lapack_driver="gesvd")
    extra = right[singular > 1e-12].T
    return np.asarray(np.linalg.qr(extra - span @ (span.T @ extra))[0])
