"""A user's weighting M(ξ), folded into the system: `weighted` is `residual` for M·A and M·b."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, number
from slspg.solvers.equations.base import Expectations
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.from_matrices import rows_of, shape_of
from slspg.solvers.model.separation.separated import Matrices, Separated
from slspg.solvers.model.system import FieldTerm, SampledField, Term, Terms
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch, inverse
from slspg.solvers.settings import Weighting

_KEY = "weighting.matrix"


def scale_formula(model: AssembledSystem, weighting: Weighting) -> Formula:
    scale = weighting.scale
    if isinstance(scale, Formula):
        return scale
    return model.variables.function(scale) if callable(scale) else number(scale)


def _reader(model: AssembledSystem) -> Callable[[Any], sparse.csr_array]:
    """Return a function from a user's matrix to this rank's rows, with the solver's columns."""
    system, comm = model.system, model.comm
    own = np.arange(*model.bounds[comm.rank : comm.rank + 2])
    own = own if system.space is None else system.space.ordering()[0]
    solver_numbers = inverse(comm, own)

    def read(matrix: Any) -> sparse.csr_array:
        height, width = shape_of(matrix, _KEY)
        if width != system.n_x:
            raise InputError(f"has {width} columns, but there are {system.n_x} unknowns", _KEY)
        even = np.arange(*parallel.even_ranges(height, comm.size)[comm.rank : comm.rank + 2])
        rows = rows_of(matrix, own if height == width else even, _KEY)
        columns = fetch(comm, solver_numbers, rows.indices)
        rows = sparse.csr_array((rows.data, columns, rows.indptr), rows.shape)
        rows.sum_duplicates()
        return model.finite(rows, _KEY)

    return read


def _sampled_term(
    model: AssembledSystem, function: Callable[[Array], Any]
) -> FieldTerm[sparse.csr_array]:
    """Return the term of a matrix-valued function, on the union of a few samples' patterns."""
    variables, read = model.variables, _reader(model)

    def at(point: Array) -> sparse.csr_array:
        return read(function(variables.physical(point[: len(variables)])))

    normals = np.random.default_rng(0).uniform(-2, 2, (6, len(variables)))
    pattern = sparse.coo_array(sum(abs(at(point)) for point in variables.from_normal(normals)))
    keys = np.unique(pattern.row.astype(np.int64) * pattern.shape[1] + pattern.col)

    def entries(point: Array) -> Array:
        matrix = at(point).tocoo()
        found = matrix.row.astype(np.int64) * pattern.shape[1] + matrix.col
        known = np.isin(found, keys)
        strays = np.abs(matrix.data[~known]) > 1e-13 * np.abs(matrix.data).max(initial=0.0)
        if not parallel.everywhere(model.comm, not strays.any()):
            raise InputError("its pattern of nonzeros must not change with ξ", _KEY)
        return np.bincount(np.searchsorted(keys, found[known]), matrix.data[known], len(keys))

    def assemble(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, np.divmod(keys, pattern.shape[1])), pattern.shape)

    return FieldTerm(ONE, SampledField(entries, frozenset(range(len(variables)))), assemble, _KEY)


def depends_on_variables(weighting: Weighting) -> bool:
    # A PETSc matrix can be called too.
    return callable(weighting.matrix) and not hasattr(weighting.matrix, "getValuesCSR")


def is_mean_inverse(weighting: Weighting) -> bool:
    return isinstance(weighting.matrix, str) and weighting.matrix == "mean-inverse"


def nest_cannot_take_it() -> InputError:
    cause = "'nest' needs sparse blocks, and those of 'mean-inverse' are dense"
    return InputError(f"{cause}. Use 'kronecker'", "solve.operator")


def matrix_terms(
    model: AssembledSystem, weighting: Weighting, plain: Callable[[], Expectations]
) -> Terms[sparse.csr_array]:
    """Return the terms of the weighting's matrix.

    The identity has no terms, and nor has the dense `mean-inverse`.
    """
    matrix = weighting.matrix
    if depends_on_variables(weighting):
        return [_sampled_term(model, matrix)]
    if not isinstance(matrix, str):
        return [Term(ONE, _reader(model)(matrix).copy, _KEY)]
    if matrix != "jacobi":
        return []
    mean = plain().mean()
    diagonal = mean.pattern.diagonal(mean.values[:, 0])
    if not parallel.everywhere(model.comm, diagonal.all()):
        raise InputError("'jacobi' needs a mean matrix with no zero on its diagonal", _KEY)
    first, shape = model.bounds[model.comm.rank], (len(diagonal), model.system.n_x)
    rows = np.arange(len(diagonal))
    return [Term(ONE, sparse.csr_array((1 / diagonal, (rows, first + rows)), shape).copy, _KEY)]


def weighted_system(
    separated: Separated, weighting: Weighting, plain: Callable[[], Expectations]
) -> tuple[Matrices, list[Formula], Array]:
    """Return M·A, and the factors and vectors of M·b, from M = Σ μ_k(ξ)·M_k.

    Their terms are all the products M_k·A_l and M_k·b_j. The inverse of the mean is dense, so it is
    left out, to be applied by solves.
    """
    model = separated.model
    scale, matrices, loads = (
        scale_formula(model, weighting),
        separated.matrices(),
        separated.loads(),
    )
    if not (parts := separated.parts(matrix_terms(model, weighting, plain))):
        scaled = replace(matrices, factors=[scale * theta for theta in matrices.factors])
        return scaled, [scale * beta for beta in loads.factors], loads.columns
    weights = MatrixStack.of(model.comm, model.bounds, [part.value for part in parts])
    each = [MatrixStack(weights.pattern, values[:, None]) for values in weights.values.T]
    products = [weight.each_product(matrices.stack) for weight in each]
    stack = MatrixStack(products[0].pattern, np.hstack([product.values for product in products]))
    vectors = [weight.times(loads.columns) for weight in each]
    factors = [scale * part.factor * theta for part in parts for theta in matrices.factors]
    load_factors = [scale * part.factor * beta for part in parts for beta in loads.factors]
    weighted = Matrices(model.variables, factors, stack)
    return weighted, load_factors, np.hstack(vectors)
