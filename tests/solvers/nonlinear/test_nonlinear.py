"""Steady nonlinear problems, against dense solves, closed forms and Firedrake's own Newton."""

import signal

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dot, ds, dx, grad, inner
from scipy import optimize

import slspg
from slspg.forms.assembly.batched.forms import BatchedForms
from slspg.forms.symbolic.symbols import NoFormulaError
from slspg.jobs.interruption import Stopped
from slspg.jobs.saved_work import SavedWork
from slspg.solvers.model.system import States

CONDUCTIVITY = """
[mesh]
cells = [6, 6]
[pde]
diffusivity = "exp(0.8*a*x) * (1 + 4*u**2)"
source = "10 + 4*b"
[[boundary]]
dirichlet = 0
[qoi]
kind = "integral"
"""
# By dense Newton and Gauss–Newton on a tensor rule: η_r, η_e, Σ Var[u], and the output's moments.
DENSE = {
    ("galerkin", 1): [0.0024549813, 0.00053970061, 0.23516896, 0.27350601, 0.065022138],
    ("residual", 1): [0.0023243997, 0.00062557226, 0.22488001, 0.27379201, 0.063541746],
    ("pseudospectral", 1): [0.0028105858, 0.00052026029, 0.23925197, 0.27333949, 0.065628794],
    ("galerkin", 3): [1.5362598e-06, 1.6442028e-07, 0.24147852, 0.27333963, 0.065904698],
    ("residual", 3): [1.4612119e-06, 2.058215e-07, 0.24143708, 0.27334064, 0.065898999],
    ("pseudospectral", 3): [1.6820114e-06, 1.5826059e-07, 0.24148589, 0.27333949, 0.065905682],
}
BRATU = """
[mesh]
cells = [6]
[pde]
source = "({} + a) * exp(u)"
[[boundary]]
dirichlet = 0
"""


@pytest.mark.parallel([1, 2])
def test_each_method_has_the_dense_minimiser(case):
    system = slspg.from_file(case(CONDUCTIVITY))
    for (method, degree), expected in DENSE.items():
        found = slspg.solve(system, method, degree=degree, errors="all").summary()
        moments = [found["qoi"][name][0] for name in ("mean", "std")]
        errors = [found["errors"][name] for name in ("eta_r", "eta_e")]
        assert [*errors, found["variance_sum"], *moments] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", ["galerkin", "residual", "goal"])
def test_a_basis_adapts(case, method):
    system = slspg.from_file(case(CONDUCTIVITY))
    run = slspg.solve(system, method, qoi_tolerance=1e-4)
    assert run.outputs.mean[0] == pytest.approx(0.2733394929, abs=1e-4 * 0.066)
    assert run.outputs.std[0] == pytest.approx(0.0659057, rel=1e-4)


def test_a_stopped_run_goes_on_from_its_iterate(case, tmp_path, monkeypatch):
    source, steps, poll_with = case(CONDUCTIVITY), [], SavedWork.poll_with

    def polling(self, name, make):
        steps.append(name)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGUSR1)
        poll_with(self, name, make)

    monkeypatch.setattr(SavedWork, "poll_with", polling)
    with pytest.raises(Stopped):
        slspg.run(source, output=tmp_path / "out")
    outputs = slspg.load(slspg.run(source, output=tmp_path / "out", resume=True)).outputs
    assert [*outputs.mean, *outputs.std] == pytest.approx(DENSE["galerkin", 3][-2:], rel=1e-6)
    assert len(steps) - 3 < slspg.solve(slspg.from_file(source), degree=3).iterations


def test_snes_takes_its_options(case, capfd):
    system = slspg.from_file(case(CONDUCTIVITY))
    run = slspg.solve(system, degree=1, solver_parameters={"snes_monitor": None})
    assert capfd.readouterr().out.count("SNES Function norm") == run.iterations + 1 > 3
    with pytest.raises(slspg.ConvergenceError, match="DIVERGED_MAX_IT"):
        slspg.solve(system, degree=1, solver_parameters={"snes_max_it": 1})
    with pytest.raises(slspg.ConvergenceError, match="DIVERGED_FUNCTION_COUNT"):
        slspg.solve(system, degree=1, solver_parameters={"snes_max_funcs": 2})


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "nleqerr"},
        {"snes_linesearch_type": "bt"},
        {"snes_linesearch_type": "cp"},
        {"snes_type": "newtontr"},
        {"snes_lag_jacobian": 2},
        {"snes_ksp_ew": None},
        {"snes_rtol": 1e-10},
        {"snes_atol": 1e-12},
    ],
    ids=str,
)
def test_any_way_of_snes_leads_to_the_same_solution(case, method, options):
    run = slspg.solve(
        slspg.from_file(case(CONDUCTIVITY)), method, degree=1, solver_parameters=options
    )
    assert [*run.outputs.mean, *run.outputs.std] == pytest.approx(DENSE[method, 1][-2:], rel=1e-5)


@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_the_absolute_tolerance_is_that_of_the_residual(case, method):
    """Here the residual is about 1e-7 at first, and the gradient of least squares 1e-14."""
    scaled = CONDUCTIVITY.replace('"exp', '"1e-7 * exp').replace(
        '"10 + 4*b"', '"1e-7 * (10 + 4*b)"'
    )
    system = slspg.from_file(case(scaled))
    tight, loose = (
        slspg.solve(system, method, degree=1, check=0, solver_parameters={"snes_atol": atol})
        for atol in (1e-13, 1e-5)
    )
    assert tight.outputs.std[0] == pytest.approx(DENSE[method, 1][-1], rel=1e-5)
    assert loose.iterations == 0


def test_one_linear_solve_is_all_that_ksponly_takes(case):
    options = {"snes_type": "ksponly"}
    system = slspg.from_file(case(CONDUCTIVITY))
    assert slspg.solve(system, degree=1, check=0, solver_parameters=options).iterations == 1


@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_where_there_is_no_solution_the_point_is_named(case, method):
    """Bratu's problem has none above about 3.5."""
    with pytest.raises(slspg.ConvergenceError, match=r"did not converge at a = 0\.[5-9]"):
        slspg.solve(slspg.from_file(case(BRATU.format(3), "a")), method, degree=3)
    with pytest.raises(slspg.ConvergenceError, match="at the medians, a = 0"):
        slspg.solve(slspg.from_file(case(BRATU.format(9), "a")), method, degree=3)


def test_a_tail_with_no_solution_is_warned_of(case):
    system = slspg.from_file(case(BRATU.format(1.7) + "[variables.a]\nstd = 0.4\n", names=""))
    with pytest.warns(slspg.AccuracyWarning, match=r"no solution in a tail .* at a = 2\.0"):
        slspg.solve(system, degree=1)


@pytest.mark.parallel([1, 2])
def test_a_wall_that_radiates_in_si_units(case):
    """Its temperature is linear, and the flux is what leaves its surface at T."""
    text = """
[mesh]
upper = [0.2]
cells = [4]
[pde]
diffusivity = "1.5 + 0.3*a"
[[boundary]]
ids = [1]
dirichlet = 900
[[boundary]]
ids = [2]
neumann = "-0.8 * 5.67e-8 * (u**4 - 290**4)"
[[qoi]]
kind = "flux"
ids = [2]
"""
    run = slspg.solve(slspg.from_file(case(text, "a")), degree=6)
    surface = optimize.brentq(lambda t: 9 * (900 - t) - 0.8 * 5.67e-8 * (t**4 - 290**4), 290, 900)
    assert run.outputs([1.0])[0] == pytest.approx(9 * (900 - surface), rel=1e-6)
    assert run.check["qoi"][0] < 1e-5


def test_a_file_keeps_its_own_u_and_t(case):
    text = '[constants]\nt = 2\n[mesh]\ncells = [2]\n[pde]\nsource = "t * (3 + u)"\n'
    text += '[[boundary]]\ndirichlet = 0\n[qoi]\nkind = "points"\nat = [[0.5]]\n'
    for time in ("", "[time]\nend = 100\nsteps = 30\n"):
        run = slspg.solve(slspg.from_file(case(text + time, "u")), degree=1)
        assert run.outputs([0.5])[0] == pytest.approx(2 * 3.5 / 8)


def test_a_negative_diffusivity_is_warned_of(case):
    text = BRATU.format(1).replace("[pde]", '[pde]\ndiffusivity = "-3 - u**2"')
    with pytest.warns(slspg.AccuracyWarning, match="pde.diffusivity is negative"):
        slspg.solve(slspg.from_file(case(text, "a")), degree=2)


def square():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    k = Constant(1, name="k")
    laws = {k: slspg.law("uniform", lower=1, upper=2)}
    return fd.Function(space), fd.TestFunction(space), k, fd.DirichletBC(space, k, 1), laws


@pytest.mark.parametrize("method", ["galerkin", "residual", "weighted"])
def test_a_linear_residual_has_the_linear_answer(method):
    u, v, k, bc, laws = square()
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]

    def residual(w, hidden=1):
        return (hidden * (1 + k * x) * dot(grad(w), grad(v)) - v) * dx(degree=2) + w * v * ds(2)

    def solved(system):
        weighting = slspg.Weighting("jacobi", "k") if method == "weighted" else None
        return slspg.solve(system, method, degree=2, weighting=weighting, check=0).expansion

    linear = residual(fd.TrialFunction(u.function_space()))
    expected = solved(slspg.from_forms(fd.lhs(linear) == fd.rhs(linear), bc, laws=laws))
    # The second goes by way of Newton's method.
    for form in (residual(u), residual(u, fd.conditional(u < 1e9, 1, 0))):
        found = solved(slspg.from_residual(form == 0, u, bc, laws=laws))
        assert found.coefficients == pytest.approx(expected.coefficients, abs=1e-7)


@pytest.mark.parallel([1, 2])
def test_hyperelasticity_agrees_with_firedrake():
    space = fd.VectorFunctionSpace(fd.RectangleMesh(6, 2, 0.1, 0.02), "CG", 1)
    u, v, mu = fd.Function(space), fd.TestFunction(space), Constant(4e5)
    strain = fd.Identity(2) + grad(u)
    volume = fd.ln(fd.det(strain))
    energy = mu / 2 * (inner(strain, strain) - 2) - mu * volume + 1e6 * volume**2
    form = fd.derivative(energy * dx(degree=1), u, v) + 1e4 * v[1] * ds(2)
    problem = fd.NonlinearVariationalProblem(form, u, fd.DirichletBC(space, 0, 1))
    laws = {mu: slspg.law("uniform", lower=3e5, upper=5e5)}
    run = slspg.solve(slspg.from_residual(problem, laws=laws), degree=6)
    assert not u.dat.data_ro.any()
    mu.assign(3.3e5)
    fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-11}).solve()
    assert fd.errornorm(u, run.expansion([3.3e5])) < 1e-6 * fd.norm(u)


MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(4),
    "triangle": lambda: fd.UnitSquareMesh(2, 3),
    "quadrilateral": lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitCubeMesh(2, 1, 1),
    "hexahedron": lambda: fd.UnitCubeMesh(2, 1, 1, hexahedral=True),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("shape", MESHES)
def test_many_points_at_once_give_firedrakes_entries(shape, monkeypatch):
    mesh = MESHES[shape]()
    places = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    places *= 1 + places.sum(axis=1, keepdims=True) ** 2 / 20
    space, x, k = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), Constant(1)
    u, v = fd.Function(space), fd.TestFunction(space)
    c = fd.exp(k * u * x[0])
    form = c * u.dx(0) * v.dx(0) * dx(degree=2) + c * v * ds(2, degree=3)

    def entries():
        system = slspg.from_residual(form, u, laws={k: slspg.law("normal")})
        values = np.random.default_rng(mesh.comm.rank).random((system.n_local, 2))
        at, nonlinear = States(np.array([[0.3], [-1.0]]), values), system.nonlinear
        return np.vstack([nonlinear.vectors(at), nonlinear.jacobians(at)])

    def refused(*_):
        raise NoFormulaError

    with monkeypatch.context() as patch:
        patch.setattr(BatchedForms, "_in_turn", refused)
        at_once = entries()
    monkeypatch.setattr(BatchedForms, "_at_once", refused)
    assert at_once == pytest.approx(entries(), abs=1e-12)


def test_bad_residuals_are_refused():
    u, v, k, bc, laws = square()
    form, trial = k * u**2 * v * dx, fd.TrialFunction(u.function_space())
    for arguments, message in [
        ((form,), "u: expected the Function"),
        ((form, u.copy(deepcopy=True)), "F: does not hold"),
        ((trial * v * dx, u), "F: expected a form in the Function"),
        ((trial * v * dx == k * v * dx, u), "use slspg.from_forms"),
    ]:
        with pytest.raises(slspg.InputError, match=message):
            slspg.from_residual(*arguments, laws=laws)
    with pytest.raises(slspg.InputError, match="from_residual"):
        slspg.from_forms(form == 0, u, bc, laws=laws)
    with pytest.raises(slspg.InputError, match="linear, steady"):
        slspg.stability_constants(slspg.from_residual(form, u, laws=laws), np.ones(1))
