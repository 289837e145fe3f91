"""The mean and std of an output from a Gauss loop around Firedrake's own solver."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre

import slspg


def uniform(lower, upper):
    return slspg.law("uniform", lower=lower, upper=upper)


def gauss(law, count):
    """Values and weights for a uniform, a normal or a lognormal law."""
    first, second = law.parameters.values()
    if law.name == "uniform":
        t, weights = legendre.leggauss(count)
        values = first + (second - first) * (t + 1) / 2
    else:
        t, weights = hermite_e.hermegauss(count)
        values = np.exp(first + second * t) if law.name == "lognormal" else first + second * t
    return list(zip(values, weights / weights.sum(), strict=True))


@dataclass
class Plain:
    a: object
    load: object
    bcs: list
    laws: dict
    output: object
    nodes: int = 8

    @cached_property
    def system(self):
        return slspg.from_forms(self.a, self.load, self.bcs, laws=self.laws, outputs=[self.output])

    @cached_property
    def statistics(self):
        u, found = fd.Function(self.a.arguments()[0].function_space()), []
        problem = fd.LinearVariationalProblem(self.a, self.load, u, self.bcs)
        solver = fd.LinearVariationalSolver(problem)
        for point in itertools.product(*(gauss(law, self.nodes) for law in self.laws.values())):
            for constant, (value, _) in zip(self.laws, point, strict=True):
                constant.assign(value)
            u.zero()
            solver.solve()
            found.append((fd.assemble(fd.action(self.output, u)), np.prod(point, axis=0)[1]))
        values, weights = np.transpose(found)
        mean = weights @ values
        return mean, np.sqrt(weights @ (values - mean) ** 2)

    def check(self, method, within=1e-3, **options):
        """The run, whose mean and std are right to this share of the std."""
        run = slspg.solve(self.system, method, **options)
        outputs, (mean, std) = run.expansion.outputs, self.statistics
        assert (outputs.mean[0], outputs.std[0]) == pytest.approx(
            (mean, std), rel=0, abs=within * std
        )
        return run
