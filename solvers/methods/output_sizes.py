"""How large the outputs of some vectors are, on average over ξ."""

from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.methods.problem import Problem
from slspg.solvers.runtime import parallel

# So many samples give the size of a scalar factor to a digit or two, which is all that is needed.
_SAMPLES = 256


def _factor_samples(problem: Problem) -> Array:
    """Return the outputs' factors φ_k, with a row for each of some samples."""
    model, factors = problem.model, tuple(problem.output_terms()[0])
    if not any(factor.variables for factor in factors):
        return evaluate(factors, model.centre)
    points = model.kept(
        _factor_samples, "report", partial(model.system.coordinates.sample, _SAMPLES)
    )
    return evaluate(factors, points)


def output_noise(problem: Problem, nodes: Array) -> Array:
    """Return the round-off of each output, from that of each node."""
    if not problem.system.outputs:
        return np.zeros(0)
    by_term = np.array([abs(matrix) @ nodes for matrix in problem.output_terms()[1]])
    weights = np.abs(_factor_samples(problem)).mean(axis=0)
    return np.asarray(weights @ parallel.total(problem.model.comm, by_term))


def output_squares(problem: Problem, columns: Array) -> Array:
    """Return E[(F·v)²] for each column v, with a row for each output."""
    if not problem.system.outputs:
        return np.zeros((0, columns.shape[1]))
    by_term = np.array([matrix @ columns for matrix in problem.output_terms()[1]])
    by_term, samples = parallel.total(problem.model.comm, by_term), _factor_samples(problem)
    return np.asarray(
        np.einsum("kom,kl,lom->om", by_term, samples.T @ samples / len(samples), by_term)
    )
