"""Problems and outputs as a Firedrake user writes them, against a plain loop over Gauss points."""

import json

import firedrake as fd
import meshio
import numpy as np
import pytest
from firedrake import div, ds, dx, grad, inner
from scipy import stats

import slspg

UNIFORM = stats.uniform(1, 1)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps",
          "mat_type": "aij", "mat_mumps_icntl_24": 1}  # fmt: skip


def moments(constant, solve):
    """The mean and the std of what `solve` returns, for a constant that is uniform on [1, 2]."""
    values = np.array([(constant.assign(1.5 + node / 2), solve())[1] for node in NODES])
    mean = WEIGHTS / 2 @ values
    return mean, np.sqrt(WEIGHTS / 2 @ np.square(values - mean))


@pytest.fixture(scope="module")
def plate():
    space = fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "CG", 2)
    u, v, k = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1)
    x, _ = fd.SpatialCoordinate(space.mesh())
    a, load = (1 + k * x) * inner(grad(u), grad(v)) * dx, k * v * dx
    return space, k, a, load, fd.DirichletBC(space, k / 10, 1)


@pytest.mark.parallel([1, 2])
def test_outputs_of_every_kind(plate):
    space, k, a, load, bc = plate
    u, v, uh = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    outputs = {
        "total": v * dx,
        "centre": (0.53, 0.4),
        "slope": (k * grad(u), (0.3, 0.77)),
        "excess": (uh - k) * ds(2),
        "energy": k * inner(grad(u), grad(u)) * dx,
        "norm": lambda u: float(k) * fd.norm(u),
        "peak": "max",
    }
    problem = fd.LinearVariationalProblem(a, load, uh, bc)
    run = slspg.solve(slspg.from_forms(problem, laws={k: UNIFORM}, outputs=outputs), degree=7)
    assert float(k) == 1
    solver, slope = (
        fd.LinearVariationalSolver(problem),
        fd.Function(fd.VectorFunctionSpace(space.mesh(), "DG", 1)),
    )

    def plain():
        solver.solve()
        centre = fd.PointEvaluator(space.mesh(), [(0.53, 0.4)]).evaluate(uh)[0]
        slopes = fd.PointEvaluator(space.mesh(), [(0.3, 0.77)]).evaluate(
            slope.interpolate(k * grad(uh))
        )[0]
        forms = uh * dx, outputs["excess"], k * inner(grad(uh), grad(uh)) * dx
        total, excess, energy = map(fd.assemble, forms)
        peak = max(space.comm.allgather(uh.dat.data_ro.max()))
        return [total, centre, *slopes, excess, energy, outputs["norm"](uh), peak]

    mean, std = moments(k, plain)
    k.assign(1)
    assert run.outputs.names == ["total", "centre", "slope[0]", "slope[1]", *list(outputs)[3:]]
    assert run.outputs.mean == pytest.approx(mean, rel=1e-6)
    assert run.outputs.std == pytest.approx(std, rel=1e-5)
    assert len(run.check["qoi"]) == 8 and max(run.check["qoi"]) < 1e-5


def test_an_equation_is_taken_as_solve_takes_it(plate):
    space, k, a, load, bc = plate
    uh, laws = fd.Function(space), {k: UNIFORM}
    expansions = [
        slspg.solve(system, degree=6).expansion
        for system in (
            slspg.from_forms(a == load, bcs=bc, laws=laws),
            slspg.from_forms(a == load, [bc], laws=laws),
            slspg.from_forms(a == load, uh, bc, laws=laws),
        )
    ]
    fd.solve(a == load, uh, bc)
    assert [fd.errornorm(uh, u({k: 1.0})) for u in expansions] == pytest.approx([0] * 3, abs=1e-6)
    with pytest.raises(slspg.InputError, match="from_residual"):
        slspg.from_forms(fd.action(a, uh) - load == 0, bcs=bc, laws=laws)


def test_the_spot_check_sees_a_nonlinear_output(plate):
    _, k, a, load, bc = plate
    outputs = {"wave": lambda u: np.sin(300 * u.dat.data_ro.max())}
    system = slspg.from_forms(a == load, bcs=bc, laws={k: UNIFORM}, outputs=outputs)
    with pytest.warns(slspg.AccuracyWarning, match="output 'wave'"):
        assert slspg.solve(system, degree=1).check["solution"] < 0.2


@pytest.mark.parallel(2)
def test_a_function_that_sees_only_one_rank_is_refused(plate):
    _, k, a, load, bc = plate
    outputs = [lambda u: u.dat.data_ro.sum()]
    with pytest.raises(slspg.InputError, match=r"outputs\[0\]: gives each rank another number"):
        slspg.solve(slspg.from_forms(a == load, bcs=bc, laws={k: UNIFORM}, outputs=outputs))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_a_pure_neumann_problem(plate, method):
    space, k, a, _, _ = plate
    v, uh = fd.TestFunction(space), fd.Function(space)
    load, null = k * v * dx - k * v * ds(2), fd.VectorSpaceBasis(constant=True, comm=space.comm)
    system = slspg.from_forms(a == load, laws={k: UNIFORM}, nullspace=null, outputs=[v * ds(2)])
    run = slspg.solve(system, method, degree=8)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, load, uh),
        nullspace=null,
        solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    )
    mean, std = moments(k, lambda: (solver.solve(), uh.dat.data_ro.copy())[1])
    assert run.expansion.mean.dat.data_ro == pytest.approx(mean, abs=1e-8)
    assert run.expansion.std.dat.data_ro == pytest.approx(std, abs=1e-8)
    assert run.outputs.mean == pytest.approx([fd.assemble(run.expansion.mean * ds(2))])
    assert not run.warnings
    k.assign(1)


def test_a_null_space_that_does_not_fit_the_problem(plate):
    space, k, a, load, bc = plate
    given = {"laws": {k: UNIFORM}, "nullspace": fd.VectorSpaceBasis(constant=True, comm=space.comm)}
    with pytest.warns(slspg.AccuracyWarning, match="balance"):
        slspg.solve(slspg.from_forms(a == load, **given))
    with pytest.raises(slspg.InputError, match="nullspace: is not zero on the Dirichlet"):
        slspg.from_forms(a == load, bcs=bc, **given)
    reacting = a + 1e-3 * fd.TrialFunction(space) * fd.TestFunction(space) * dx
    with pytest.raises(slspg.InputError, match="no null space"):
        slspg.from_forms(reacting == load, **given)


@pytest.mark.parallel([1, 2])
def test_a_closed_cavity_is_solved_saved_and_loaded(shared_tmp_path):
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2, name="w") * fd.FunctionSpace(
        mesh, "CG", 1, name="p"
    )
    (w, p), (v, q), nu = (
        fd.TrialFunctions(space),
        fd.TestFunctions(space),
        fd.Constant(1, name="nu"),
    )
    x, y = fd.SpatialCoordinate(mesh)
    a = ((1 + nu * y) * inner(grad(w), grad(v)) - p * div(v) - div(w) * q) * dx
    lid = fd.DirichletBC(space.sub(0), fd.as_vector([x * (1 - x) * y, 0]), "on_boundary")
    null = fd.MixedVectorSpaceBasis(
        space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]
    )
    outputs = {"p": (p, (0.9, 0.9)), "speed": inner(w, w) * dx}
    system = slspg.from_forms(a == 0, bcs=lid, laws={nu: UNIFORM}, nullspace=null, outputs=outputs)
    run, plain = slspg.solve(system, degree=6), fd.Function(space)
    nu.assign(1.3)
    fd.solve(a == fd.Constant(0) * q * dx, plain, lid, nullspace=null, solver_parameters=DIRECT)

    folder = run.save(shared_tmp_path / "cavity")
    loaded = slspg.load(folder, space=space)
    for u in (run.expansion, loaded):
        assert fd.errornorm(plain, u({nu: 1.3})) < 1e-6 * fd.norm(plain)
    assert slspg.load(folder).outputs["speed"].std == run.outputs["speed"].std
    assert json.loads((folder / "summary.json").read_text())["runs"][0]["qoi"]["names"] == [
        "p",
        "speed",
    ]
    fields = meshio.read(folder / "galerkin.vtu")
    top = np.isclose(fields.points[:, 1], 1)
    along = fields.points[top, 0]
    assert fields.point_data["w_mean"][top, 0] == pytest.approx(along * (1 - along))
    corner = np.isclose(fields.points, 0).all(axis=1)
    std = fd.PointEvaluator(mesh, [(0, 0)]).evaluate(run.expansion.std.sub(1))
    assert fields.point_data["p_std"][corner] == pytest.approx(std)
    assert "w[1] by galerkin" in (folder / "index.html").read_text()
    with pytest.raises(slspg.InputError, match="force=True"):
        run.save(folder)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("family", ["CG", "RT"])
def test_a_saved_field_comes_back_on_another_partition(shared_tmp_path, family):
    def posed(comm, length=1):
        space = fd.FunctionSpace(fd.RectangleMesh(3, 3, length, 1, comm=comm), family, 1)
        x = fd.SpatialCoordinate(space.mesh())
        return space, x if family == "RT" else x[0] - 2 * x[1]

    (space, exact), k = posed(fd.COMM_WORLD), fd.Constant(1, name="k")
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    bc = fd.DirichletBC(space, k * exact, 2)
    system = slspg.from_forms(
        inner(u, v) * dx == k * inner(exact, v) * dx, bcs=bc, laws={k: UNIFORM}
    )
    folder = slspg.solve(system, degree=1).save(shared_tmp_path / "saved")
    alone, exact = posed(fd.COMM_SELF)
    assert fd.errornorm(1.5 * exact, slspg.load(folder, space=alone).mean) < 1e-10
    other = fd.FunctionSpace(fd.RectangleMesh(3, 3, 2, 1), family, 1)
    with pytest.raises(slspg.InputError, match="space: its nodes are not the stored ones"):
        slspg.load(folder, space=other)


def test_a_random_field_counts_as_one_input(plate):
    space, k, *_ = plate
    xi, v = [fd.Constant(0), fd.Constant(0)], fd.TestFunction(space)
    g, _ = slspg.random_field(space.mesh(), xi, "separable-exponential", 1.0)
    laws = {xi[0]: stats.norm(), k: UNIFORM, xi[1]: stats.norm()}
    system = slspg.from_forms(
        fd.TrialFunction(space) * v * dx, (g + k) * v * dx, laws=laws, outputs=[(0.1, 0.2)]
    )
    outputs = slspg.solve(system, degree=1).outputs
    shares, grouped = outputs.sobol_first[0], outputs.sobol_grouped()
    assert grouped["inputs"] == ["field", "xi[1]"]
    assert grouped["first"][0] == pytest.approx(
        [shares[0] + shares[2], 1 / 12 / outputs.std[0] ** 2]
    )
