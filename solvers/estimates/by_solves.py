"""The errors of the outputs' means and stds, from deterministic solves at samples.

An F(ξ) that does not separate has no terms that could load a dual problem, and sampled equations
have an error of their own that no dual problem on the same samples sees. So the expansion's outputs
q̃, of mean μ, are compared with the exact ones q at other samples. With d = q − q̃,

    E[q] − μ = E[d]        Var[q] − Var[q̃] = E[d·(2(q̃ − μ) + d)] − E[d]².
"""

from collections.abc import Iterator

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampledRules
from slspg.solvers.linalg.norms import relative
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.problem import Problem
from slspg.solvers.runtime.checkpoint import Entry
from slspg.solvers.surrogate.outputs import Outputs

# The 99% interval of Student's t for the eight independent rules on which errors are measured. It
# is so wide because a run stops at the first of many steps whose estimate is low enough.
_STANDARD_ERRORS = 3.5
# A comparison begins with so many solves, or on a large mesh with as many as have so many nodes.
_FIRST_SOLVES, _FEWEST_SOLVES, _NODES_SOLVED = 512, 64, 5e6
# A tensor rule has no sampling error, which is worth a few times more solves.
_LARGEST_TENSOR = 4096
# The finest rules cut a sampling error by about this factor, so a larger one takes more modes.
_MOST_GAIN = 8.0


def _size_and_uncertainty(estimates: Array) -> Array:
    """Return the size of the mean of the rules' estimates, and its sampling error."""
    scatter = estimates.std(axis=0, ddof=min(len(estimates) - 1, 1)) / np.sqrt(len(estimates))
    return np.array([np.abs(estimates.mean(axis=0)), _STANDARD_ERRORS * scatter])


def moment_errors(of_mean: Array, of_square: Array, fitted_std: Array, floors: Array) -> Array:
    """Return relative errors of the shape (size or sampling error, mean or std, outputs…).

    `of_mean` and `of_square` are E[d] and E[d·(2(q̃ − μ) + d)], with a first axis for the rules.
    """
    of_variance = of_square - np.square(of_mean.mean(axis=0))
    std = np.sqrt(np.maximum(np.square(fitted_std) + of_variance.mean(axis=0), 0.0))
    of_std = relative(_size_and_uncertainty(of_variance), std + fitted_std + floors)
    return relative(np.stack([_size_and_uncertainty(of_mean), of_std], axis=1), std + floors)


def affordable_solves(problem: Problem) -> int:
    """Return how many solves, or trajectories, a comparison may take: a power of two."""
    steps = problem.resolution.steps
    nodes = problem.system.n_x * (2 * steps.count if steps else 1)
    return 1 << int(np.log2(np.clip(_NODES_SOLVED / nodes, _FEWEST_SOLVES, _LARGEST_TENSOR)))


def _ever_finer(problem: Problem) -> Iterator[list[Rule]]:
    """Yield a tensor rule if it is cheap enough, or else independent rules of growing size."""
    rules, affordable = problem.resolution.rules, affordable_solves(problem)
    if not isinstance(rules, SampledRules):
        if rules.size <= affordable:
            yield rules.measuring
            return
        rules = SampledRules(rules.basis, _FIRST_SOLVES, problem.model.conditions)
    count = min(affordable, max(_FIRST_SOLVES, rules.count // 8))
    # Beyond this many solves, a larger basis would be the cheaper remedy.
    while count <= 8 * max(rules.count, _FIRST_SOLVES):
        yield rules.scrambles(count)
        count *= 4


def compared_with_solves(
    problem: Problem, outputs: Outputs, floors: Array, margin: Basis | None = None
) -> tuple[Array, Array]:
    """Return, for each output, a bound on the errors of its mean and std, relative to that std.

    Args:
        outputs: The expansion's outputs q̃.
        floors: For each output, what is added to its std so that round-off counts for nothing.
        margin: Modes beyond the basis. Without them, `outputs` has the nonlinear ones too.

    Returns:
        The bounds, and E[d·ψ] of the shape (modes of the margin, outputs).
    """
    evaluator, tolerance = problem.evaluator, problem.tolerance or 0.0

    def sums(part: Rule) -> Entry:
        points, weights = part.points, part.weights[:, None]
        fitted = outputs.at_samples(points)
        d = evaluator.outputs(points, with_functionals=margin is None) - fitted
        return {
            "mean": (weights * d).sum(axis=0),
            "square": (weights * d * (2 * (fitted - outputs.mean) + d)).sum(axis=0),
            "modes": d[:0] if margin is None else margin(points).T @ (weights * d),
        }

    name = "errors of all outputs" if margin is None else "output errors"
    for rules in _ever_finer(problem):
        found = [
            problem.model.checkpoint.total(name, rule, evaluator.width, sums) for rule in rules
        ]
        of_mean, of_square, on_margin = (
            np.array([f[k] for f in found]) for k in ("mean", "square", "modes")
        )
        sizes, uncertainties = moment_errors(of_mean, of_square, outputs.std, floors)
        errors = (sizes + uncertainties).max(axis=0)
        # More samples help only while the tolerance lies within reach of these.
        is_open = (sizes - uncertainties).max() <= tolerance < errors.max()
        if not is_open or uncertainties.max() > _MOST_GAIN * tolerance:
            break
    return errors, on_margin.mean(axis=0)


def sampled_output_errors(
    method: Method,
    basis: Basis,
    coefficients: Array,
    margin: Margin,
    outputs: Outputs,
    floors: Array,
) -> tuple[float, Array]:
    """Return the largest error of a mean or a std, over that std, and the margin's parts."""
    errors, on_margin = compared_with_solves(method.problem, outputs, floors, margin)
    # F(ξ) carries an error of ũ into other modes, so those that the method misses count as much.
    parts = (
        np.square(on_margin[:, errors.argmax()]),
        method.estimate(coefficients, basis, margin)[1],
    )
    return float(errors.max()), np.sum([relative(p, p @ margin.weights) for p in parts], axis=0)
