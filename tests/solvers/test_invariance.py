"""Units, a datum, the origin and the order of the variables change only what they must."""

from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import slspg

UNITS = st.sampled_from([1.0, 1e-12, 1e12])
LAWS = [
    slspg.law("uniform", lower=0.7, upper=1.3),
    slspg.law("lognormal", sigma=0.2),
    slspg.law("beta", a=2, b=3, lower=0.8, upper=1.4),
    slspg.law("uniform", lower=0.9, upper=1.1),
]


@dataclass(frozen=True)
class Statement:
    """One way to state the same two coupled fields, on an interval."""

    equation_units: tuple = (1.0, 1.0)
    field_units: tuple = (1.0, 1.0)
    length: float = 1.0
    origin: float = 0.0
    datum: float = 0.0
    reverse: bool = False

    def system(self, count, coupled):
        mesh = fd.IntervalMesh(8, self.origin * self.length, (self.origin + 1) * self.length)
        space = fd.FunctionSpace(mesh, "CG", 1)
        mixed = space * space
        length, origin = fd.Constant(self.length), fd.Constant(self.origin)
        x = fd.SpatialCoordinate(mesh)[0] / length
        u, p = map(np.divide, fd.TrialFunctions(mixed), map(fd.Constant, self.field_units))
        v, q = (
            t * fd.Constant(s)
            for t, s in zip(fd.TestFunctions(mixed), self.equation_units, strict=True)
        )
        k = [fd.Constant(1.0) for _ in range(count)]
        first, second, third, fourth = (k[m % count] for m in range(4))
        stiffness = (first + third * (x - origin)) * u.dx(0) * v.dx(0) + second * p.dx(0) * q.dx(0)
        a = (length * stiffness + fd.Constant(coupled) * p * v.dx(0)) * fd.dx(degree=3)
        source = (x - (origin + 0.3 * fourth)) ** 2
        load = (source * v + 2 * q) / length * fd.dx(degree=3)
        values = fd.Constant(self.datum * self.field_units[0]), 0
        bcs = [fd.DirichletBC(mixed.sub(m), values[m], 1) for m in (0, 1)]
        laws = list(zip(k, LAWS, strict=False))
        outputs = [test * fd.ds(2) for test in fd.TestFunctions(mixed)]
        return slspg.from_forms(a, load, bcs, laws=dict(laws[:: self.step]), outputs=outputs)

    @property
    def step(self):
        return -1 if self.reverse else 1

    def statistics(self, count, coupled, method, basis):
        """Means, stds and Sobol indices, in the plain units and order."""
        run = slspg.solve(self.system(count, coupled), method, **dict([basis]))
        outputs = run.expansion.outputs
        mean = outputs.mean / self.field_units - [self.datum, 0]
        return mean, outputs.std / self.field_units, outputs.sobol_total[:, :: self.step]


plain_statistics = cache(Statement().statistics)


@st.composite
def restatements(draw, method):
    # The residual's norm, which `residual` minimises, changes if one equation alone is rescaled.
    rows = (draw(UNITS),) * 2 if method == "residual" else (draw(UNITS), draw(UNITS))
    return Statement(
        equation_units=rows,
        field_units=(draw(UNITS), draw(UNITS)),
        length=draw(UNITS),
        origin=draw(st.sampled_from([0.0, 5e4])),
        datum=draw(st.sampled_from([0.0, 1e6])),
        reverse=draw(st.booleans()),
    )


@pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
@settings(max_examples=settings().max_examples * 2 // 5)
@given(
    st.integers(1, 4),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from(["galerkin", "residual", "pseudospectral", "goal"]),
    st.sampled_from([("degree", 3), ("tolerance", 1e-4)]),
    st.data(),
)
def test_a_restated_problem_has_the_same_statistics(count, coupled, method, basis, data):
    mean, std, sobol = plain_statistics(count, coupled, method, basis)
    found = data.draw(restatements(method)).statistics(count, coupled, method, basis)
    # Two adaptive runs are each within √tolerance of the spread.
    allowed = 1e-5 if basis[0] == "degree" else 2e-2
    assert (np.abs(found[0] - mean) <= allowed * std).all()
    assert (np.abs(found[1] - std) <= allowed * std).all()
    assert found[2] == pytest.approx(sobol, abs=4 * allowed)
