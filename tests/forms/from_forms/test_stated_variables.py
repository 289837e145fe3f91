"""Correlated and discrete variables in forms, against plain solves."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import slspg
from slspg.forms.pde.stabilisation import at_mean
from slspg.solvers.chaos.laws.variables import Variables

PAIR = [[1, 0.5], [0.5, 1]]


class Rod:
    """−(κ·u')' = f, with κ = diffusivity(k, x), and the output ∫u."""

    def __init__(self, diffusivity):
        space = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        u, v, (x,) = (
            fd.TrialFunction(space),
            fd.TestFunction(space),
            fd.SpatialCoordinate(space.mesh()),
        )
        self.k, self.f, dx = fd.Constant(1.0), fd.Constant(1.0), fd.dx(degree=3)
        self.a, self.load = diffusivity(self.k, x) * u.dx(0) * v.dx(0) * dx, self.f * v * dx
        self.bc, self.output, self.u = (
            fd.DirichletBC(space, 0, "on_boundary"),
            v * dx,
            fd.Function(space),
        )

    def system(self, laws, correlation=None):
        laws = dict(zip((self.k, self.f), laws, strict=False))
        return slspg.from_forms(
            self.a, self.load, self.bc, laws=laws, outputs=self.output, correlation=correlation
        )

    def plain(self, k):
        self.k.assign(k)
        fd.solve(self.a == self.load, self.u, self.bc)
        return fd.assemble(self.u * fd.dx)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
@pytest.mark.parametrize(
    "diffusivity",
    [lambda k, x: k + x, lambda k, x: fd.sqrt(k + x)],
    ids=["sum", "root"],
)
def test_correlated_variables_with_no_closed_form(method, diffusivity):
    rod = Rod(diffusivity)
    system = rod.system(
        [slspg.law("beta", a=4, b=5, lower=4, upper=8), slspg.law("normal", mean=2)], PAIR
    )
    q = slspg.solve(system, method, degree=8).expansion.outputs
    z, weights = np.polynomial.hermite_e.hermegauss(16)
    weights /= weights.sum()
    unit = np.array([rod.plain(k) for k in stats.beta(4, 5, 4, 4).ppf(stats.norm.cdf(z))])
    # Given the score z of k, f is normal with the mean 2 + z/2 and the variance 3/4.
    mean, square = weights @ (unit * (2 + z / 2)), weights @ (unit**2 * ((2 + z / 2) ** 2 + 0.75))
    assert (q.mean[0], q.std[0]) == pytest.approx((mean, np.sqrt(square - mean**2)), rel=1e-6)
    assert q([[6, 3]])[0, 0] == pytest.approx(3 * rod.plain(6), rel=1e-4)


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
@pytest.mark.parametrize(
    "diffusivity",
    [lambda k, x: 2 + fd.sin(k * x), lambda k, x: fd.exp(k * x / 4)],
    ids=["sin", "exp"],
)
def test_a_field_is_right_at_a_rare_value(method, diffusivity):
    rod, values = Rod(diffusivity), [1.0, 4.0, 9.0, 11.0]
    system = rod.system([slspg.law("data", values=values, weights=[1, 1e-3, 1, 1])])
    q = slspg.solve(system, method, degree=3).expansion.outputs
    assert q(np.c_[values])[:, 0] == pytest.approx(list(map(rod.plain, values)), rel=1e-6)


def test_a_frozen_parameter_takes_each_correlated_variable_at_its_own_mean():
    laws = [slspg.law("lognormal", mean=2, std=1), slspg.law("gamma", shape=3)]
    variables = Variables(["a", "b"], laws).correlated(PAIR)
    frozen = [at_mean(variables.formula(m), variables, 2).value for m in (0, 1)]
    assert frozen == pytest.approx([2, 3], rel=1e-12)
