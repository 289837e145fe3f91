"""Vector and mixed spaces by multigrid and field splits, against Firedrake's direct solves."""

from copy import copy
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner, sym
from mpi4py import MPI
from plain_loop import Plain, uniform
from scipy import sparse

import slspg
from slspg.solvers.model.model import Model
from slspg.solvers.spatial import routes
from slspg.solvers.spatial.defaults import unless_given
from slspg.solvers.spatial.multigrid import Multigrid

WORLD = MPI.COMM_WORLD


def check(problem, method="galerkin", **options):
    """The run, with these options `-spatial_*` and no room for factors."""
    with unless_given("spatial_", {"factor_megabytes": 0, **options}):
        return problem.check(method, within=1e-5, degree=2, check=1)


def schur(velocity=0, pressure=1):
    return {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        f"fieldsplit_{velocity}_ksp_type": "preonly",
        f"fieldsplit_{velocity}_pc_type": "gamg",
        f"fieldsplit_{pressure}_ksp_type": "preonly",
        f"fieldsplit_{pressure}_pc_type": "jacobi",
    }


@cache
def beam(cells, dimension=2, metre=1.0, origin=0.0, rollers=False):
    """A steel cantilever of 1 m by 0.1 m under its own weight. P2 in 2-D, else P1."""
    if dimension == 2:
        mesh = fd.RectangleMesh(10 * cells, cells, 10, 1)
    else:
        mesh = fd.BoxMesh(10 * cells, cells, cells, 10, 1, 1)
    mesh.coordinates.dat.data[:] = origin + 0.1 * metre * mesh.coordinates.dat.data_ro
    space = fd.VectorFunctionSpace(mesh, "CG", 2 if dimension == 2 else 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    shear, lame = fd.Constant(1), fd.Constant(1)
    a = (2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx
    bcs = [fd.DirichletBC(space, 0, 1)]
    if rollers:
        bcs = [fd.DirichletBC(space.sub(0), 0, 1), fd.DirichletBC(space.sub(1), 0, 2)]
    laws = {shear: uniform(7.5e10 / metre**2, 7.9e10 / metre**2)}
    laws[lame] = uniform(1.1e11 / metre**2, 1.2e11 / metre**2)
    return Plain(a, fd.Constant(-7.7e4 / metre**3) * v[1] * dx, bcs, laws, v[1] * dx, nodes=3)


@cache
def channel(names=(None, None), size=1e-3, viscosity=1e-3, closed=False):
    """Stokes flow in half a channel, over a plane of symmetry."""
    mesh = fd.RectangleMesh(8, 4, 2 * size, size)
    velocities = fd.VectorFunctionSpace(mesh, "CG", 2, name=names[0])
    space = velocities * fd.FunctionSpace(mesh, "CG", 1, name=names[1])
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(size)
    slope = fd.Constant(1)
    stress = fd.Constant(2 * viscosity) * (1 + slope * x) * sym(grad(u))
    a = (inner(stress, grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [
        fd.DirichletBC(space.sub(0), fd.as_vector([1 - y**2, 0]), (1, 2) if closed else 1),
        fd.DirichletBC(space.sub(0), 0, 4),
        fd.DirichletBC(space.sub(0).sub(1), 0, 3),
    ]
    return Plain(a, 0, bcs, {slope: uniform(0.95, 1.05)}, q * dx, nodes=3)


def with_modes(problem, basis):
    problem = copy(problem)
    problem.system = slspg.from_forms(
        problem.a,
        problem.load,
        problem.bcs,
        laws=problem.laws,
        outputs=[problem.output],
        near_nullspace=basis,
    )
    return problem


@pytest.mark.parallel([1, 2])
def test_a_cantilever_takes_few_iterations(monkeypatch):
    # The spot check's solves at points would warn if they took more.
    monkeypatch.setattr("slspg.solvers.spatial.multigrid._MOST_ITERATIONS", 46)
    for cells in (1, 2, 3):
        run = check(beam(cells, dimension=3))
        assert f"by {Multigrid.description}" in str(run.summary()["route"])
        assert run.iterations <= 45
        assert run.summary()["check"]["points"] == 1


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "options",
    [{}, {"pc_type": "gamg"}, {"groups": 2}],
    ids=["own cycle", "PETSc", "groups"],
)
def test_rollers_units_and_origin_leave_the_iterations_few(options):
    assert check(beam(3, metre=1e3, origin=5e6, rollers=True), **options).iterations <= 30


def test_the_users_modes_take_the_place_of_rigid_motions():
    def iterations(count):
        problem = beam(3, rollers=True)
        space = problem.a.arguments()[0].function_space()
        x, y = fd.SpatialCoordinate(space.mesh())
        modes = [(0, 1), (1, 0), (-y, x)][:count]
        basis = fd.VectorSpaceBasis(
            [fd.Function(space).interpolate(fd.as_vector(m)) for m in modes]
        )
        return check(with_modes(problem, basis)).iterations

    assert iterations(3) <= 30 < iterations(2)


def test_a_vector_of_species_gets_a_constant_for_each():
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1, dim=3)
    u, v, rate = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1)
    a = (inner(grad(u), grad(v)) + rate * (u[0] - u[2]) * (v[0] - v[2])) * dx
    bcs = [fd.DirichletBC(space.sub(k), k, k + 1) for k in range(3)]
    problem = Plain(a, v[0] * dx, bcs, {rate: uniform(0.95, 1.05)}, v[2] * dx, nodes=3)
    assert check(problem).iterations <= 20
    (field,) = problem.system.layout().fields
    assert (field.block_size, field.modes.shape[1]) == (3, 3)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}], ids=str)
def test_a_rank_may_have_no_rows(options):
    problem = beam(3, rollers=True)
    space = problem.a.arguments()[0].function_space()
    held = fd.DirichletBC(space, 0, 1)
    own, ghosts = np.split(np.arange(space.node_count), [space.dof_dset.size])
    held.nodes = own if WORLD.rank == 1 else ghosts
    problem = replace(problem, bcs=[*problem.bcs, held])
    assert WORLD.allgather(problem.system.n_local)[1] == 0
    check(problem, **options)


@pytest.mark.parallel(2)
def test_the_transpose_has_the_same_modes():
    model = Model(beam(3, rollers=True).system).adjoint()
    matrix = sum(map(model.assembled, model.system.matrix))
    stack = model.stack([matrix])
    with unless_given("spatial_", {"pc_type": "gamg"}):
        solver = model.spatial(stack).solver(stack.values, 1e-4)
    solver.solve(np.ones((matrix.shape[0], 1)))
    assert solver._parts[0][1].ksp.getIterationNumber() <= 20
    solver.destroy()


@pytest.mark.parallel(2)
def test_a_split_solves_with_a_matrix_and_its_transpose():
    system = channel().system
    model = Model(system)
    # Mass balance in other units than the pressure's work makes A nonsymmetric.
    rows = sparse.diags_array(np.where(system.space.field_numbers() == 1, -1e3, 1.0))
    matrix = sparse.csr_array(rows @ sum(map(model.assembled, system.matrix)))
    stack = model.stack([matrix])
    with unless_given("spatial_", schur()):
        solver = model.spatial(stack).solver(stack.values, 1e-13)
    x = np.random.default_rng(0).uniform(1, 2, (system.n_local, 1))
    for steps in "NT":
        b = stack.pattern.times(stack.values, x, transposed=steps == "T")
        assert solver.solve(b, steps=steps) == pytest.approx(x, rel=1e-5)
    solver.destroy()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_stokes_by_a_schur_complement_factorises_nothing(method, monkeypatch):
    kinds, set_up = set(), routes.PetscSolve._set_up

    def recorded(solver, kind):
        set_up(solver, kind)
        velocity = solver.ksp.pc.getFieldSplitSubKSP()[0]
        block = velocity.getOperators()[1]
        modes = len(block.getNearNullSpace().getVecs())
        kinds.add((kind, velocity.pc.getType(), block.getBlockSize(), modes))

    monkeypatch.setattr(routes.PetscSolve, "_set_up", recorded)
    monkeypatch.delattr(routes, "Factor")
    run = check(channel(), method, **schur())
    assert kinds == {("fieldsplit", "gamg", 2, 3)}
    assert run.summary()["check"]["points"] == 1


@pytest.mark.parallel(2)
def test_splits_have_the_names_of_the_spaces_in_any_units():
    mantle = channel(("u", "p"), size=1e5, viscosity=1e21)
    # An option under a name that is not the split's would be ignored.
    with pytest.raises(slspg.InputError, match="nonesuch"):
        check(mantle, **schur("u", "p") | {"fieldsplit_p_pc_type": "nonesuch"})
    check(mantle, **schur("u", "p"), groups=WORLD.size)


@pytest.mark.parametrize("options", [{}, {"pc_type": "fieldsplit"}], ids=str)
def test_a_saddle_point_needs_no_options(options):
    assert "fieldsplit" in str(check(channel(), **options).summary()["route"])


def test_a_pressure_without_a_level_is_refused():
    with pytest.raises(slspg.InputError, match=r"singular.*pressure"):
        check(channel(closed=True), **schur())


def test_three_fields_are_refused_with_options_that_work():
    mesh = fd.UnitSquareMesh(6, 6)
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    space = fd.FunctionSpace(mesh, "RT", 1) * scalars * fd.FunctionSpace(mesh, "DG", 0)
    (w, t, p), (v, s, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    drag = fd.Constant(1)
    a = (drag * inner(w, v) - p * div(v) - q * div(w) + inner(grad(t), grad(s)) + p * s) * dx
    bcs = [fd.DirichletBC(space.sub(1), 0, 1)]
    problem = Plain(a, q * dx, bcs, {drag: uniform(1, 2)}, s * dx, nodes=3)
    given = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    problem = with_modes(
        problem, fd.MixedVectorSpaceBasis(space, [space.sub(0), given, space.sub(2)])
    )
    with pytest.raises(slspg.InputError, match=r"too large.*pc_type lu.*0_fields 0,1 .*1_fields 2"):
        check(problem)
    check(problem, pc_type="lu")
    groups = {"pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": "2"}
    nested = {"fieldsplit_0_pc_type": "fieldsplit", "fieldsplit_0_fieldsplit_1_pc_type": "gamg"}
    check(problem, **schur() | groups | nested)


@pytest.mark.parallel(2)
def test_the_users_modes_reach_their_field_of_a_mixed_space():
    problem = channel()
    space = problem.a.arguments()[0].function_space()
    along = fd.Function(space.sub(0)).interpolate(fd.as_vector([3, 0]))
    basis = fd.MixedVectorSpaceBasis(space, [fd.VectorSpaceBasis([along]), space[1]])
    problem = with_modes(problem, basis)
    along.zero()
    layout = problem.system.layout()
    (mode,) = layout.fields[0].modes.T
    expected = np.resize([1.0, 0.0], len(mode)) * layout.is_free[layout.numbers == 0]
    assert mode == pytest.approx(expected / np.sqrt(WORLD.allreduce(expected.sum())))


@pytest.mark.parallel(2)
def test_a_wrong_near_nullspace_says_what_to_pass():
    solid, flow = beam(3, rollers=True), channel()
    space, mixed = (problem.a.arguments()[0].function_space() for problem in (solid, flow))
    own, pressure = fd.Function(space).assign(1), fd.Function(mixed.sub(1)).assign(1)
    misplaced = fd.MixedVectorSpaceBasis(mixed, [fd.VectorSpaceBasis([pressure]), mixed.sub(1)])
    for problem, basis, message in [
        (solid, [own], "expected a VectorSpaceBasis of Functions.*got list"),
        (solid, misplaced, "expected a VectorSpaceBasis"),
        (solid, fd.VectorSpaceBasis([pressure]), "not of this space: pass a VectorSpaceBasis"),
        (solid, fd.VectorSpaceBasis([own, fd.Function(space)]), "zero or not finite"),
        (flow, fd.VectorSpaceBasis([pressure]), "pass a MixedVectorSpaceBasis"),
        (flow, misplaced, r"\[0\]: has a vector that is not of this space"),
    ]:
        with pytest.raises(slspg.InputError, match=f"near_nullspace.*{message}"):
            with_modes(problem, basis)


def test_a_single_field_cannot_be_split():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, k = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1)
    problem = Plain(k * u * v * dx, v * dx, [], {k: uniform(1, 2)}, v * dx)
    with pytest.raises(slspg.InputError, match="two fields"):
        check(problem, pc_type="fieldsplit")
