"""Where to check: typical samples, and far ones at which A(ξ) is most likely to be singular."""

import math

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.chaos.formulas.probe import latin_hypercube
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.linalg.norms import relative
from slspg.solvers.model.model import Model
from slspg.solvers.model.system import Term
from slspg.solvers.runtime import parallel
from slspg.solvers.surrogate.expansion import Expansion

# The standard normal coordinate beyond which lies a probability of 1e-7.
_FAR = 5.2
# Another seed than that of the samples by which formulas are separated.
_SEED = 1
# A direction needs only a digit, which so many samples of so many mixtures of the nodes give.
_SAMPLES, _SKETCH_ROWS = 256, 16


def typical_normals(count: int, dimension: int) -> Array:
    return np.asarray(special.ndtri(latin_hypercube(count, dimension, _SEED)))


def samples_at(variables: Variables, normals: Array) -> Array:
    """Return the samples whose variables have the probabilities Φ(normals)."""
    tails, points = special.ndtr(-np.abs(normals)), np.empty(normals.shape)
    for m, law in enumerate(variables.laws):
        for upper in (False, True):
            rows = (normals[:, m] > 0) == upper
            points[rows, m] = law.quantile(tails[rows, m], upper)
    return points


def _growth_direction(model: Model, expansion: Expansion) -> Array:
    """Return the slope of log ‖ũ‖ in the normal coordinates, which points to a singular A."""
    generator = np.random.default_rng(model.comm.rank)
    mixtures = generator.standard_normal((_SKETCH_ROWS, len(expansion.columns)))
    sketch = expansion.in_modes(parallel.total(model.comm, mixtures @ expansion.columns))
    normals = typical_normals(_SAMPLES, len(model.variables))
    normals = np.vstack([normals, -normals])
    values = expansion.basis(samples_at(model.variables, normals)) @ sketch.T
    return np.asarray(np.log(np.linalg.norm(values, axis=1) + 1e-300) @ normals)


def _weakening_direction(model: Model) -> Array:
    """Return the steepest way towards zero of any diagonal entry, as far as fixed terms give it."""
    variables, comm = model.variables, model.comm
    terms = [term for term in model.system.matrix if isinstance(term, Term)]
    if not terms:
        return np.zeros(len(variables))
    first, steps = int(model.bounds[comm.rank]), np.eye(len(variables))
    diagonals = np.array([model.assembled(term).diagonal(first) for term in terms]).T
    centre, ahead, behind = (
        evaluate([term.factor for term in terms], samples_at(variables, normals)).T
        for normals in (0 * steps[:1], steps, -steps)
    )
    slopes = np.nan_to_num(
        relative(diagonals @ (behind - ahead), diagonals @ centre), False, 0, 0, 0
    )
    steepest = comm.allgather(slopes[np.argsort(np.linalg.norm(slopes, axis=1))[-1:]])
    return np.asarray(max(np.vstack(steepest), key=lambda row: float(row @ row)))


def far_normals(model: Model, expansion: Expansion) -> Array:
    """Return up to two rows. A bounded variable goes to its end, and the others share a ray."""
    variables, found = model.variables, []
    # Any variable moves the Jacobian of a nonlinear system, by way of u.
    matters = np.full(len(variables), model.system.nonlinear is not None)
    for term in model.system.matrix:
        own = frozenset() if isinstance(term, Term) else term.field.variables
        matters[sorted(term.factor.variables | own)] = True
    for slopes in (_growth_direction(model, expansion), _weakening_direction(model)):
        direction = np.where(matters, np.nan_to_num(slopes), 0.0)
        ends = [law.support[int(s > 0)] for law, s in zip(variables.laws, direction, strict=True)]
        bounded = np.array(list(map(math.isfinite, ends)))
        ray = relative(direction, float(np.linalg.norm(direction[~bounded])))
        if direction.any():
            found.append(_FAR * np.where(bounded, np.sign(direction), ray))
    return np.unique(np.round(np.reshape(found, (-1, len(variables))), 2), axis=0)
