"""Deterministic solves at the samples that a user gives."""

import warnings

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.march import TimeSteps
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.model.model import Model
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.points.evaluator import Evaluator


def outputs_at_samples(system: ParameterizedSystem, samples: Array) -> Array:
    """Return a row of outputs for each row of standard coordinates. It is collective."""
    if not len(samples):
        raise InputError("expected at least one row", "values")
    if not system.comm.allreduce(np.array_equal(samples, system.comm.bcast(samples)), op=min):
        raise InputError("must be the same on every rank", "values")
    model = Model(system)
    evaluator = Evaluator(model, TimeSteps.of(system), is_exacting=True)
    try:
        found = evaluator.outputs(samples)
        if system.diagnose and not system.time:
            first = samples[:1]
            free, prescribed = evaluator(first)[:, 0], model.at(first).prescribed[:, 0]
            if finding := system.diagnose(first[0], free, prescribed):
                warnings.warn(finding, AccuracyWarning, stacklevel=4)
    finally:
        evaluator.nearby.release()
        model.release()
    if not (is_finite := np.isfinite(found).all(axis=1)).all():
        where = system.variables.describe(samples[is_finite.argmin()])
        raise InputError(f"an output is not finite at {where}", "values")
    return found
