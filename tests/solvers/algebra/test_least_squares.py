"""The preconditioners of least squares, on mild problems and on ill-conditioned ones."""

import firedrake as fd
import pytest
from plain_loop import Plain, uniform

import slspg


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("diffusivity", "expectations"),
    [
        ("1.1 + tanh(g)", "sampled"),
        ("exp(g)", "exponential"),
        ("1 + 0.3 * xi[0] * cos(5 * x) + 0.2 * xi[1] * cos(4 * y)", "products"),
    ],
)
def test_a_scale_for_each_row_gives_the_same_answer_in_fewer_iterations(diffusivity, expectations):
    law = {"distribution": "uniform", "lower": -1.8, "upper": 1.8, "count": 4}
    changes = {"variables.xi": law, "fields.g.correlation_length": 1, "qoi": {"kind": "integral"}}
    system = slspg.from_file("diffusion-1", changes | {"pde.diffusivity": diffusivity})
    whole, by_rows = (
        slspg.solve(system, "residual", degree=2, rtol=1e-9, preconditioner=name, check=0)
        for name in ("kronecker", "rows")
    )
    assert by_rows.summary()["route"]["expectations"] == expectations
    assert by_rows.expansion.coefficients == pytest.approx(whole.expansion.coefficients, abs=1e-7)
    assert by_rows.iterations < 0.7 * whole.iterations


def cantilever():
    space = fd.VectorFunctionSpace(fd.RectangleMesh(16, 2, 1.0, 0.1), "CG", 2)
    u, v, e, nu = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1), fd.Constant(0)
    shear = fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
    a = e / (1 + nu) * (shear + nu / (1 - 2 * nu) * fd.div(u) * fd.div(v)) * fd.dx
    laws, tip = {e: uniform(1.8e11, 2.2e11), nu: uniform(0.25, 0.35)}, v[1] * fd.ds(2)
    return Plain(a, -1e6 * tip, [fd.DirichletBC(space, 0, 1)], laws, tip, nodes=5)


class Pin(fd.DirichletBC):
    @property
    def nodes(self):
        space = self.function_space()
        points = fd.Function(space).interpolate(sum(fd.SpatialCoordinate(space.mesh())))
        return (points.dat.data_ro_with_halos < 1e-9).nonzero()[0].astype("int32")


def cavity():
    mesh = fd.UnitSquareMesh(6, 6)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    (x, y), mu, speed = fd.SpatialCoordinate(mesh), fd.Constant(1), fd.Constant(1)
    a = (mu * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx
    lid = fd.DirichletBC(space.sub(0), fd.as_vector([speed * x * (1 - x), 0]), 4)
    bcs = [lid, fd.DirichletBC(space.sub(0), 0, [1, 2, 3]), Pin(space.sub(1), 0, 1)]
    laws = {mu: uniform(5, 15), speed: uniform(0.1, 1)}
    return Plain(a, 0, bcs, laws, (v[0] * y + q * x) * fd.dx, nodes=3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("problem", [cantilever, cavity])
def test_a_solve_that_stalls_goes_on_with_a_factor_of_the_whole(problem):
    run = problem().check("residual", degree=4)
    assert "preconditioner direct" in run.summary()["route"]["solver"]


def test_galerkin_has_no_such_factor():
    with pytest.raises(slspg.InputError, match="'direct' needs a least-squares method"):
        slspg.solve(slspg.from_file("diffusion-1"), degree=1, preconditioner="direct")
