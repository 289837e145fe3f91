"""From the solved expansion to the one that users get: completed, with its nonlinear outputs."""

import warnings
from dataclasses import replace

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.chaos.polynomials.fitting import fitted
from slspg.solvers.errors import AccuracyWarning
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime.checkpoint import digest, digest_of_rows, of_step
from slspg.solvers.surrogate.expansion import Expansion

# The fit may miss this share of what the solution itself does, within these bounds.
_SHARE_OF_THE_ERROR = 0.3
_TIGHTEST, _LOOSEST = 1e-6, 1e-2
_MOST_MISSED = 0.2
# The points of the last fit, times the nodes.
_MOST_WORK = 2e8
_FEWEST_POINTS, _MOST_POINTS = 256, 4096
_POINTS_AT_A_TIME = 16


def completed(system: ParameterizedSystem, expansion: Expansion) -> Expansion:
    if system.complete is None:
        return expansion
    columns, prescribed = system.complete(expansion.columns, expansion.prescribed)
    return replace(expansion, columns=columns, prescribed=prescribed)


def _values(model: Model, expansion: Expansion, points: Array) -> Array:
    """J(ũ(ξ), ξ), with a row for each point and a column for each functional J."""
    system, checkpoint, found = model.system, model.checkpoint, []
    run = digest_of_rows(system.comm, expansion.columns)
    for some in np.array_split(points, -(-len(points) // _POINTS_AT_A_TIME)):
        name = of_step(f"functionals of {run} at {digest(some)}")
        if (piece := checkpoint.get(name)) is None:
            checkpoint.poll()
            multipliers = expansion.multipliers(some).T
            fields = multipliers @ expansion.columns.T, multipliers @ expansion.prescribed.T
            rows = list(map(system.functional_values, some, *fields))
            checkpoint.put(name, piece := {"values": np.array(rows)})
        found.append(piece["values"])
    return np.vstack(found)


def with_functionals(model: Model, expansion: Expansion, error: float) -> Expansion:
    """The nonlinear outputs get expansions of their own. ũ misses the share `error` of its std."""
    system, outputs = model.system, expansion.outputs
    if outputs is None:
        return expansion
    outputs = replace(outputs, labels=system.labels)
    if not system.functionals:
        return replace(expansion, outputs=outputs)
    own, coefficients, missed = fitted(
        system.variables,
        lambda points: _values(model, expansion, points),
        model.conditions,
        tolerance=float(np.clip(_SHARE_OF_THE_ERROR * error, _TIGHTEST, _LOOSEST)),
        most_points=2
        ** int(np.log2(np.clip(_MOST_WORK / system.n_x, _FEWEST_POINTS, _MOST_POINTS))),
    )
    rows = list(system.functionals)
    if missed.max() > _MOST_MISSED:
        warnings.warn(
            f"polynomials miss {missed.max():.2g} of the std of the output "
            f"{outputs.names[rows[missed.argmax()]]}, which is too rough in the variables",
            AccuracyWarning,
            stacklevel=2,
        )
    basis, factors = outputs.basis.joined(own.indices), list(dict.fromkeys([*outputs.factors, ONE]))
    terms = np.zeros((len(factors), len(outputs.names), len(basis)))
    terms[: len(outputs.factors)] = basis.adopt(outputs.coefficients, outputs.basis)
    terms[factors.index(ONE), rows] = basis.adopt(coefficients, own)
    return replace(
        expansion, outputs=replace(outputs, basis=basis, factors=factors, coefficients=terms)
    )
