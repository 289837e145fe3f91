"""All that Firedrake honours in a form, measure, condition or problem is honoured or refused.

Each case states a problem in the constant k, and is compared with Firedrake's own solver on it.
"""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake import DirichletBC, conditional, dS, ds, dx, grad, inner, interpolate
from firedrake import LinearVariationalProblem as Linear
from firedrake import NonlinearVariationalProblem as Nonlinear
from plain_loop import uniform

import slspg
from slspg.forms import firedrake_internals as internals
from slspg.forms.spaces.numbering import owned_values

AT = 1.07
EXACT = {
    "snes_rtol": 1e-12,
    "snes_linesearch_type": "basic",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
OWN_RULE = QuadratureRule(PointSet([[0.2, 0.1], [0.3, 0.6]]), [0.3, 0.2])
OWN_RULE.ufl_signature = repr(OWN_RULE)  # UFL warns of a rule without one.
CASES, REFUSED = {}, {}


def plate(mesh=None):
    """Heat from a well that the mesh does not resolve, so that each quadrature rule tells."""
    if mesh is None:
        mesh = fd.UnitSquareMesh(3, 3)
        left = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        mesh = fd.RelabeledMesh(
            mesh, [left.interpolate(conditional(fd.SpatialCoordinate(mesh)[0] < 0.6, 1, 0))], [7]
        )
    p = SimpleNamespace(mesh=mesh, V=fd.FunctionSpace(mesh, "CG", 1), k=fd.Constant(1, name="k"))
    p.u, p.v, p.w = fd.TrialFunction(p.V), fd.TestFunction(p.V), fd.Function(p.V)
    p.x, p.y = fd.SpatialCoordinate(mesh)
    p.well = conditional((p.x - 0.4) ** 2 + (p.y - 0.45) ** 2 < 0.05, 1.0, 0.0)
    p.stiffness = p.k * inner(grad(p.u), grad(p.v))
    p.a, p.L, p.bc = p.stiffness * dx, p.well * p.v * dx, DirichletBC(p.V, 0, 1)
    p.F = (p.k + p.w**2) * inner(grad(p.w), grad(p.v)) * dx - p.L
    p.laws, p.cells = {p.k: uniform(0.9, 1.1)}, fd.FunctionSpace(mesh, "DG", 0)
    return p


def case(function):
    CASES[function.__name__] = function


def refused(words):
    return lambda function: REFUSED.update({function.__name__: (function, words)})


def system_of(problem, **given):
    return (slspg.from_forms if isinstance(problem, Linear) else slspg.from_residual)(
        problem, **given
    )


def solved_by_firedrake(problem):
    is_linear = isinstance(problem, Linear)
    solver = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
    solver(problem, solver_parameters=EXACT).solve()
    return problem.u


@case
def values_set_after_a_condition_was_made(p):
    bcs = [DirichletBC(p.V, fd.Constant(20), side) for side in (1, 2, 3, 4)]
    bcs[0].function_arg = p.k * p.y
    bcs[1].set_value(fd.Function(p.V).interpolate(p.y))
    bcs[2].homogenize()
    bcs[3].function_arg = 5
    bcs[3].restore()
    return Linear(p.a, p.L, p.w, bcs)


@case
def a_subclass_with_its_own_nodes(p):
    class AtOneNode(DirichletBC):
        nodes = np.array([3])

    return Linear(p.a, p.L, p.w, AtOneNode(p.V, p.k, 1))


@case
def compiler_parameters(p):
    load = p.L + p.well * p.x * p.v * dx(degree=2)
    return Linear(p.a, load, p.w, p.bc, form_compiler_parameters={"quadrature_degree": 9})


@case
def a_lumped_rule_and_a_highest_degree_for_a_residual(p):
    given = {"quadrature_rule": "KMV", "max_quadrature_degree": 1}
    capacity = fd.Function(p.cells).interpolate(1 + 9 * p.x)
    return Nonlinear(
        p.F + capacity * fd.exp(p.w) * p.v * dx, p.w, p.bc, form_compiler_parameters=given
    )


@case
def a_restricted_problem(p):
    bcs = [DirichletBC(p.V, p.k * p.y, 1), DirichletBC(p.V, fd.Function(p.V).assign(2), 2)]
    return Linear(p.a, p.L, p.w, bcs, restrict=True)


@case
def a_restricted_residual_with_an_inexact_jacobian(p):
    return Nonlinear(p.F, p.w, p.bc, J=p.a, Jp=2 * p.a, restrict=True)


@case
def a_load_that_holds_the_last_solution(p):
    p.w.interpolate(p.x)
    source = fd.assemble(p.y * p.v * dx)
    return Linear(p.a + (1 + p.w) * p.u * p.v * dx, p.w * p.v * dx + source, p.w, p.bc)


@case
def a_load_that_holds_a_field_of_the_last_solution(p):
    W = p.V * p.V
    w, v = fd.Function(W).assign(3), fd.TestFunction(W)
    a = (p.k * inner(fd.TrialFunction(W), v) + fd.TrialFunction(W)[0] * v[1]) * dx
    return Linear(a, w.subfunctions[1] * p.x * v[0] * dx, w)


@case
def a_residual_that_holds_a_component_of_its_solution(p):
    W = fd.VectorFunctionSpace(p.mesh, "CG", 1)
    w, v = fd.Function(W), fd.TestFunction(W)
    return Nonlinear((p.k * inner(w, v) - p.x * v[0] - w.sub(0) ** 2 * v[1]) * dx, w)


@case
def a_load_on_subdomain_data(p):
    return Linear(
        p.a, p.k**2 * p.v * dx(subdomain_data=fd.SubDomainData(p.x > 0.6)) + p.v * ds(2), p.w, p.bc
    )


@case
def a_rule_of_ones_own(p):
    own = dx(scheme=OWN_RULE)
    return Linear(p.a + fd.exp(p.k * p.x) * p.u * p.v * own, p.well * p.v * own, p.w, p.bc)


@case
def a_rule_of_ones_own_in_a_residual(p):
    return Nonlinear(p.F + p.w**3 * p.v * dx(scheme=OWN_RULE), p.w, p.bc)


@case
def a_degree_for_each_axis(p):
    vars(p).update(vars(plate(fd.UnitSquareMesh(3, 3, quadrilateral=True))))
    return Linear(p.a, p.well * p.v * dx(degree=(1, 5)), p.w, p.bc)


@case
def interpolated_coefficients(p):
    fixed, uncertain = interpolate(1 + p.x**3, p.cells), interpolate(fd.exp(p.k * p.y), p.cells)
    return Linear(fixed * p.stiffness * dx, uncertain * p.v * dx, p.w, p.bc)


@case
def a_load_that_takes_the_degree_of_the_bilinear_form(p):
    return Linear((2 + fd.sin(p.x)) * p.stiffness * dx, p.L, p.w, p.bc)


@case
def a_subdomain_that_raises_the_degree_of_the_whole(p):
    a = (1 + p.well) * p.stiffness * dx + p.x**3 * p.u * p.v * dx(7) + p.u * p.v * ds((2, 3))
    return Linear(a + p.u("+") * p.v("+") * dS, p.L, p.w, p.bc)


@case
def blocks_with_degrees_of_their_own(p):
    W = fd.FunctionSpace(p.mesh, "RT", 1) * p.cells
    (flux, head), (t, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (
        p.k * (2 + fd.sin(p.x)) * inner(flux, t)
        - head * fd.div(t)
        + (fd.div(flux) + p.well * head) * q
    ) * dx
    return Linear(a, p.well * q * dx, fd.Function(W), DirichletBC(W.sub(0), 0, 1))


@case
def an_affine_residual(p):
    return Nonlinear(
        fd.action((1 + p.well) * p.stiffness * dx, p.w) - fd.sin(p.x) * p.v * dx, p.w, p.bc
    )


def compare(p, problem, system=None):
    before = owned_values(problem.u)
    run = slspg.solve(system or system_of(problem, laws=p.laws), degree=5)
    assert (owned_values(problem.u) == before).all() and float(p.k) == 1
    p.k.assign(AT)
    exact = solved_by_firedrake(problem)
    assert fd.errornorm(exact, run.expansion([AT])) < 1e-6 * fd.norm(exact)
    assert run.check["solution"] < 1e-5 and not run.warnings


@pytest.mark.parametrize("name", CASES)
def test_the_solution_is_firedrakes(name):
    compare(p := plate(), CASES[name](p))


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "name", ["a_load_that_holds_the_last_solution", "a_load_on_subdomain_data"]
)
def test_on_two_ranks(name):
    compare(p := plate(), CASES[name](p))


def test_the_global_compiler_parameters(monkeypatch):
    p, given = plate(), {"quadrature_rule": "KMV", "quadrature_degree": 1}
    with monkeypatch.context() as patch:
        for key, value in given.items():
            patch.setitem(fd.parameters["form_compiler"], key, value)
        system = slspg.from_forms(p.a == p.L, p.bc, laws=p.laws)
    compare(p, Linear(p.a, p.L, p.w, p.bc, form_compiler_parameters=given), system)


@refused("subdomain_data")
def subdomain_data_beside_other_cells(p):
    return Nonlinear(p.F + p.w * p.v * dx(subdomain_data=fd.SubDomainData(p.x < 0.5)), p.w, p.bc)


@refused("interpolate")
def an_interpolated_solution(p):
    return Nonlinear(p.F + interpolate(p.w**2, p.cells) * p.v * dx, p.w, p.bc)


@refused("interpolate")
def an_interpolated_trial_function(p):
    return Linear(p.a + interpolate(p.u, p.cells) * p.v * dx, p.L, p.w, p.bc)


@refused("Matrix")
def an_assembled_matrix(p):
    return Linear(fd.assemble(p.a, bcs=p.bc), p.L, p.w)


@refused("Slate")
def a_slate_tensor(p):
    return Linear(fd.Tensor(p.a), fd.Tensor(p.L), p.w, p.bc)


@refused("EquationBC")
def an_equation_on_the_boundary(p):
    return Linear(p.a, p.L, p.w, [fd.EquationBC(p.u * p.v * ds(1) == p.v * ds(1), p.w, 1)])


@refused("Doubled sets other values")
def a_subclass_that_applies_other_values(p):
    class Doubled(DirichletBC):
        def apply(self, r, u=None):
            super().apply(r, u)
            r *= 2

    return Linear(p.a, p.L, p.w, Doubled(p.V, 1, 1))


@refused("several meshes")
def a_source_on_another_mesh(p):
    source = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))
    return Linear(p.a, source * p.v * dx(domain=p.mesh), p.w, p.bc)


@pytest.mark.parametrize("name", REFUSED)
def test_the_rest_is_refused_by_name(name):
    (state, words), p = REFUSED[name], plate()
    problem = state(p)
    with pytest.raises(slspg.InputError, match=words):
        system_of(problem, laws=p.laws)


@pytest.mark.parametrize(
    "name", ["compiler_parameters", "a_lumped_rule_and_a_highest_degree_for_a_residual"]
)
def test_the_check_does_not_share_a_misreading(name, monkeypatch):
    monkeypatch.setattr("slspg.forms.user.rewriting.with_settings", lambda form, _: form)
    p = plate()
    with pytest.warns(slspg.AccuracyWarning, match="spot check"):
        slspg.solve(system_of(CASES[name](p), laws=p.laws), degree=3)


def test_nor_one_of_a_condition(monkeypatch):
    monkeypatch.setattr(internals, "stated_value", lambda _: fd.Constant(0))
    p = plate()
    with pytest.warns(slspg.AccuracyWarning, match="spot check"):
        slspg.solve(slspg.from_forms(p.a == p.L, DirichletBC(p.V, 1, 1), laws=p.laws), degree=3)


@pytest.mark.parallel([1, 2])
def test_what_changes_after_the_call_changes_nothing(shared_tmp_path):
    p, level = plate(fd.UnitSquareMesh(3, 3)), fd.Constant(3)
    source, vector = fd.Function(p.V).assign(2), fd.assemble(p.v * dx)
    bc = DirichletBC(p.V, level * p.y, 1)
    problem = Linear(p.a, source * p.v * dx + vector, p.w, bc)
    system = system_of(problem, laws=p.laws, outputs=[source * p.v * dx])
    p.k.assign(AT)
    exact = fd.assemble(source * solved_by_firedrake(problem) * dx)

    for changed in (level, source, vector):
        changed.assign(0)
    bc.set_value(9)
    p.mesh.coordinates.dat.data[:] *= 2
    run = slspg.solve(system, degree=5)
    assert run.outputs([[AT]])[0, 0] == pytest.approx(exact, rel=1e-7)
    assert max(run.check["solution"], *run.check["qoi"]) < 1e-5
    folder = run.save(shared_tmp_path / "saved")
    assert fd.assemble((1 + source + level) * dx) == pytest.approx(4)
    loaded = slspg.load(folder, space=plate(fd.UnitSquareMesh(3, 3)).V)
    assert fd.assemble(2 * loaded([AT]) * dx) == pytest.approx(exact)


def test_a_lumped_mass_of_two_materials_stores_the_heat_that_came_in():
    p, lumped = plate(), dx(scheme="KMV", degree=1)
    capacity = fd.Function(p.cells).interpolate(conditional(p.x < 0.3, 10, 1))
    time = slspg.Time(capacity * p.u * p.v * lumped, 1.0, 4)
    system = slspg.from_forms(
        p.a == p.k * p.v * dx, laws=p.laws, outputs=[capacity * p.v * dx], time=time
    )
    assert slspg.solve(system, degree=2).outputs.mean == pytest.approx([1], rel=1e-6)


def test_an_adjoint_tape_stays_empty(tmp_path):
    from pyadjoint import (
        Tape,
        annotate_tape,
        continue_annotation,
        pause_annotation,
        set_working_tape,
    )

    p = plate()
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            run = slspg.solve(slspg.from_residual(p.F, p.w, p.bc, laws=p.laws), degree=5)
            run.save(tmp_path / "saved")
            assert annotate_tape() and not tape.get_blocks()
        finally:
            pause_annotation()
    p.k.assign(AT)
    assert fd.errornorm(solved_by_firedrake(Nonlinear(p.F, p.w, p.bc)), run.expansion([AT])) < 1e-8


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_any_expression_at_a_point_and_an_integral_over_subdomain_data(quadrilateral):
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=quadrilateral)
    mesh.coordinates.dat.data[:, 1] *= 1 + mesh.coordinates.dat.data_ro[:, 0]
    p, point = plate(mesh), (0.45, 0.6)

    def expressions(u):
        return fd.sqrt(inner(p.k * grad(u), p.k * grad(u))), fd.exp(3 * p.x) * u, u.dx(0)

    right = dx(subdomain_data=fd.SubDomainData(p.x > 0.6))
    outputs = [*((e, point) for e in expressions(p.u)), p.u * right, p.u**2 * right]
    problem = Linear(p.a, p.k**2 * p.v * dx, p.w, p.bc)
    run = slspg.solve(system_of(problem, laws=p.laws, outputs=outputs), degree=2)
    p.k.assign(AT)
    u, there = (
        solved_by_firedrake(problem),
        fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [point]), "DG", 0),
    )
    exact = [fd.assemble(fd.Function(there).interpolate(e) * dx) for e in expressions(u)]
    exact += [fd.assemble(u * right), fd.assemble(u**2 * right)]
    assert run.outputs([[AT]])[0] == pytest.approx(exact, rel=1e-6)


def test_a_point_on_a_manifold():
    mesh, k = fd.UnitIcosahedralSphereMesh(0), fd.Constant(1)
    V, (x, _, z) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    point = [0.5, 0.3, 0.2] @ mesh.coordinates.dat.data_ro[V.cell_node_list[0]]
    outputs, laws = [point, (u**2, point)], {k: uniform(1, 2)}
    system = slspg.from_forms(u * v * dx == k * (x + 2 * z) * v * dx, laws=laws, outputs=outputs)
    exact = AT * (point[0] + 2 * point[2])
    assert slspg.solve(system, degree=1).outputs([[AT]])[0] == pytest.approx([exact, exact**2])


def test_outputs_that_read_values_where_the_dofs_are_none():
    V, k = fd.FunctionSpace(fd.UnitIntervalMesh(1), "Bernstein", 2), fd.Constant(1)
    u, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    outputs = ["max", lambda _: fd.assemble(u * dx)]
    system = slspg.from_residual(
        (u - k * x * (1 - x)) * v * dx, u, laws={k: uniform(1, 2)}, outputs=outputs
    )
    assert slspg.solve(system, degree=1).outputs.mean == pytest.approx([1.5 / 4, 1.5 / 6])


def test_subdomains_that_overlap_are_named():
    mesh = fd.UnitSquareMesh(2, 2)
    everywhere = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    p = plate(fd.RelabeledMesh(mesh, [everywhere, everywhere], [7, 8]))
    with pytest.warns(slspg.AccuracyWarning, match=r"subdomains \[7, 8\] overlap"):
        slspg.from_forms(p.a == p.L + p.v * dx(7) + p.v * dx(8), p.bc, laws=p.laws)
