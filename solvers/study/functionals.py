"""The nonlinear outputs of a steady expansion, which get expansions of their own."""

import warnings
from dataclasses import replace

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.chaos.polynomials.fitting import fitted
from slspg.solvers.errors import AccuracyWarning
from slspg.solvers.estimates.check import MOST_MISSED
from slspg.solvers.model.model import Model
from slspg.solvers.runtime.checkpoint import digest, digest_of_rows, of_step
from slspg.solvers.surrogate.expansion import Expansion

# The fit may miss this fraction of what the solution itself does, within these bounds.
_FRACTION_OF_THE_ERROR = 0.3
_TIGHTEST, _LOOSEST = 1e-6, 1e-2
# This bounds the samples of the last fit times the nodes, to a few seconds of assembly.
_MOST_WORK = 2e8
# The fit's limit stays in this range, so a large mesh still gets a fit and a small one ends soon.
_FEWEST_SAMPLES, _MOST_SAMPLES = 256, 4096
# A job can stop after so many samples.
_SAMPLES_AT_A_TIME = 16


def _values(model: Model, expansion: Expansion, points: Array) -> Array:
    """Return J(ũ(ξ), ξ), with a row for each sample and a column for each functional J."""
    system, checkpoint, found = model.system, model.checkpoint, []
    run = digest_of_rows(system.comm, expansion.columns)
    for some in np.array_split(points, -(-len(points) // _SAMPLES_AT_A_TIME)):
        name = of_step(f"functionals of {run} at {digest(some)}")
        if (entry := checkpoint.get(name)) is None:
            checkpoint.poll()
            multipliers = expansion.multipliers(some).T
            fields = multipliers @ expansion.columns.T, multipliers @ expansion.prescribed.T
            rows = list(map(system.functional_values, some, *fields))
            checkpoint.put(name, entry := {"values": np.array(rows)})
        found.append(entry["values"])
    return np.vstack(found)


def with_functionals(model: Model, expansion: Expansion, error: float) -> Expansion:
    """Return the expansion with its nonlinear outputs fitted, given ũ's own `error` × std."""
    system, outputs = model.system, expansion.outputs
    assert outputs is not None
    own, coefficients, missed = fitted(
        system.variables,
        lambda points: _values(model, expansion, points),
        model.conditions,
        tolerance=float(np.clip(_FRACTION_OF_THE_ERROR * error, _TIGHTEST, _LOOSEST)),
        most_points=2
        ** int(np.log2(np.clip(_MOST_WORK / system.n_x, _FEWEST_SAMPLES, _MOST_SAMPLES))),
    )
    rows = list(system.functionals)
    if missed.max() > MOST_MISSED:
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
