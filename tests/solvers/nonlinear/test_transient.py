"""Problems in time, against Radau's method, closed forms and balances."""

import json
import signal
from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
from firedrake import Constant, dx
from mpi4py import MPI

import slspg
from slspg import sweep
from slspg.jobs.interruption import Stopped
from slspg.progress import Progress
from slspg.solvers.methods import history as recording

HEATING = """
[mesh]
cells = [6, 6]
[pde]
diffusivity = "1 + 0.5*a*cos(pi*x)"
source = "(10 + 3*b) * sin(20*t)"
[[boundary]]
dirichlet = 0
[qoi]
kind = "integral"
[time]
end = 0.2
steps = 200
"""
# By Radau's method, with the consistent mass matrix.
TIMES = [0.05, 0.1, 0.2]
MEAN = [0.119168368, 0.253200674, -0.019377097]
STD = [0.020652047, 0.043959902, 0.004701456]
# With no flux, u is the same everywhere, and solves capacity·u′ = source − reaction·u.
LUMPED = """
[mesh]
cells = [3]
[pde]
{}
[qoi]
kind = "integral"
[time]
end = {}
steps = 20
initial = "2 + a"
"""


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
def test_heating_has_radaus_history(case, method):
    history = slspg.solve(slspg.from_file(case(HEATING)), method, degree=3, check=0).history
    rows = np.searchsorted(history["times"], np.subtract(TIMES, 1e-9))
    assert history["mean"][rows, 0] == pytest.approx(MEAN, abs=1e-4 * max(MEAN))
    assert history["std"][rows, 0] == pytest.approx(STD, abs=3e-4 * max(STD))


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ('reaction = 1\nsource = "t"', lambda u: (u + 1) / np.e),
        ('reaction = "2 * t"', lambda u: u / np.e),
        ('reaction = "u"', lambda u: u / (1 + u)),
    ],
)
@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_the_scheme_is_of_second_order(case, equation, exact, method):
    def error(steps):
        system = slspg.from_file(case(LUMPED.format(equation, 1), "a"), {"time.steps": steps})
        run = slspg.solve(system, method, degree=8, check=0)
        return run.outputs([0.5])[0, 0] - exact(2.5)

    assert error(20) / error(40) == pytest.approx(4, rel=0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rank", ["full", "low"])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_a_basis_adapts_to_the_whole_history(case, method, rank):
    """u = e^{−(3 + 2a)·t} varies most early on, and is all but gone at the end."""
    changes = {"time.initial": "1", "time.steps": 40}
    system = slspg.from_file(case(LUMPED.format('reaction = "3 + 2*a"', 4), "a"), changes)
    run = slspg.solve(system, method, qoi_tolerance=1e-3, rank=rank, check=0)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    z, gamma = -(3 + 2 * nodes) / 10, 1 - 0.5**0.5
    u = ((1 + (1 - 2 * gamma) * z) / (1 - gamma * z) ** 2) ** np.arange(41)[:, None]
    mean = u @ weights / 2
    std = np.sqrt(np.square(u - mean[:, None]) @ weights / 2)
    errors = np.abs([run.history["mean"][:, 0] - mean, run.history["std"][:, 0] - std])
    assert errors.max() / std.max() <= run.qoi_estimate <= 1e-3


def test_a_stiff_mode_is_damped_at_once(case):
    system = slspg.from_file(case(LUMPED.format("reaction = 1e9", 1), "a"))
    assert abs(slspg.solve(system, degree=1).history["mean"][1, 0]) < 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("capacity", ["4 + b", "4 + b + u / 2"])
def test_fluxes_hold_what_the_sides_store(case, capacity):
    """u = (2 + a)·t everywhere, so all that is made is stored, and no heat leaves."""
    text = f"""
[mesh]
cells = [4]
[pde]
source = "({capacity.replace("u", "(2 + a) * t")}) * (2 + a)"
[[boundary]]
dirichlet = "(2 + a) * t"
[[qoi]]
kind = "flux"
[[qoi]]
kind = "max"
[time]
end = 3
steps = 3
capacity = "{capacity}"
"""
    run = slspg.solve(slspg.from_file(case(text)), degree=1)
    history = run.history
    assert not run.warnings
    assert history["mean"][1:] == pytest.approx(np.array([[0, 2], [0, 4], [0, 6]]), abs=1e-4)
    assert history["std"][:, 1] == pytest.approx(np.arange(4) / 3**0.5, abs=1e-4)


def test_a_blow_up_names_its_step_and_point(case):
    system = slspg.from_file(case(LUMPED.format('source = "u**2"', 1), "a"))
    with pytest.raises(slspg.ConvergenceError, match=r"in step [67] of 20, .* at a = 0\.9"):
        slspg.solve(system, "pseudospectral", degree=2, check=0)
    with pytest.raises(slspg.ConvergenceError, match=r"in step [678] of 20, .*coupled"):
        slspg.solve(system, degree=2, check=0)


def test_too_few_steps_are_warned_of(case):
    system = slspg.from_file(case(HEATING), {"time.steps": 2})
    with pytest.warns(slspg.AccuracyWarning, match="with 2 steps, .* Raise time.steps"):
        slspg.solve(system, degree=3)


@pytest.mark.parallel([1, 2])
def test_an_uncertain_frequency_outruns_the_basis(shared_tmp_path):
    """u = (cos ωt, sin ωt), whose mean decays as sin(t)/t, and a basis only follows for a while."""
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v, omega = fd.TrialFunction(space), fd.TestFunction(space), Constant(1)
    a, laws = (
        omega * (u[1] * v[0] - u[0] * v[1]) * dx,
        {omega: slspg.law("uniform", lower=1, upper=3)},
    )

    def solved(end):
        time = slspg.Time(fd.inner(u, v) * dx, end, 20 * end, initial=(1, 0), frames=2)
        system = slspg.from_forms(a, 0, laws=laws, outputs=[v[0] * dx], time=time)
        return slspg.solve(system, degree=4, errors="all")

    run = solved(1)
    assert run.outputs.mean[0] == pytest.approx(np.cos(2) * np.sin(1), abs=1e-3)
    assert run.errors["eta_e"] < 1e-6 and not run.warnings
    frame = meshio.read(run.save(shared_tmp_path / "out") / "galerkin-frame-0001.vtu")
    expected = np.array([np.cos(1), np.sin(1), 0]) * np.sin(0.5) / 0.5
    assert frame.point_data["mean"][2] == pytest.approx(expected, abs=1e-3)
    with pytest.warns(slspg.AccuracyWarning, match=r"loses accuracy from t = [34]"):
        solved(6)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("rank", ["full", "low"])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_a_run_resumes_from_its_last_step_on_other_ranks(
    case, shared_tmp_path, monkeypatch, method, rank
):
    world, source, steps = MPI.COMM_WORLD, case(HEATING), []
    settings = {"time.steps": 10, "time.frames": 5, "solve.methods": [method], "solve.rank": rank}
    whole, parts, observe = (
        shared_tmp_path / "whole",
        shared_tmp_path / "parts",
        recording._observed,
    )
    monkeypatch.setattr(sweep, "write_report", lambda folder: None)
    slspg.run(source, settings, whole)

    def counting(problem, state):
        steps.append(state.step)
        if state.step == 5:
            signal.raise_signal(signal.SIGUSR1)
        return observe(problem, state)

    monkeypatch.setattr(recording, "_observed", counting)
    with pytest.raises(Stopped):
        slspg.run(source, settings, parts)
    if world.rank == 0:
        sweep.run_sweep(source, settings, parts, True, False, MPI.COMM_SELF, Progress())
        assert steps == list(range(11))
        one, other = (
            json.loads((f / "summary.json").read_text())["runs"][0] for f in (whole, parts)
        )
        for key in ("mean", "std"):
            assert np.array(other["history"][key]) == pytest.approx(np.array(one["history"][key]))
        assert other["check"]["history"] == pytest.approx(one["check"]["history"], rel=1e-4)
        for name in (f"{method}-frame-0001.vtu", f"{method}-frame-0005.vtu"):
            one, other = (meshio.read(f / name).point_data["std"] for f in (whole, parts))
            assert other == pytest.approx(one, abs=1e-9)


def test_the_results_have_a_series_and_a_plot(case, tmp_path):
    folder = slspg.run(
        case(LUMPED.format("reaction = 1", 1), "a"), {"time.frames": 4}, tmp_path / "out"
    )
    entries = ElementTree.parse(folder / "galerkin.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.25, 0.5, 0.75, 1]
    for entry in entries:
        fields, decay = (
            meshio.read(folder / entry.get("file")).point_data,
            np.exp(-float(entry.get("timestep"))),
        )
        assert fields["mean"] == pytest.approx(2 * decay, rel=1e-3)
        assert fields["std"] == pytest.approx(decay / 3**0.5, rel=1e-3)
    assert "Outputs over time" in (folder / "index.html").read_text()
    assert slspg.load(folder).outputs.mean[0] == pytest.approx(2 / np.e, rel=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"time.capacity": -1}, "time.capacity: must be positive"),
        ({"time.initial": "u"}, "cannot depend on the solution"),
        ({"time.initial": "log(a)"}, "not finite"),
        ({"weighting.scale": "t"}, "the same at all times"),
    ],
)
def test_bad_times_are_refused(case, overrides, message):
    with pytest.raises(slspg.InputError, match=message):
        slspg.solve(
            slspg.from_file(case(LUMPED.format("reaction = 1", 1), "a"), overrides), degree=1
        )
