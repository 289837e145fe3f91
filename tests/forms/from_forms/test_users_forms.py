"""Users' own forms: the system at a point must give what Firedrake gives there."""

import firedrake as fd
import numpy as np
import pytest
from at_a_point import Sample
from firedrake import Constant, DirichletBC, as_vector, avg, div, dot, dS, ds, dx, grad, inner, jump

from slspg import from_forms
from slspg.forms.spaces.numbering import owned_values
from slspg.solvers.chaos.laws.families import law
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import FieldTerm, SampledField, Term

VALUES = 1.3, 0.4


def arguments(space):
    return fd.TrialFunction(space), fd.TestFunction(space), *fd.SpatialCoordinate(space.mesh())


def scalar_space(family="CG"):
    return fd.FunctionSpace(fd.UnitSquareMesh(3, 3), family, 1)


def elasticity(s, t):
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    u, v, x, _ = arguments(space)
    stress = s / (1 + t) * fd.sym(grad(u)) + s * t * div(u) * fd.Identity(2)
    load = dot(as_vector([t, Constant(2) * x]), v) * dx + s * v[1] * ds(2)
    bcs = [DirichletBC(space, (t, 0), 1), DirichletBC(space.sub(1), fd.sin(s * x), 3)]
    return inner(stress, grad(v)) * dx, load, bcs


def stokes(s, t):
    mesh = fd.UnitSquareMesh(3, 2)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    _, y = fd.SpatialCoordinate(mesh)
    a = (s * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    inflow = DirichletBC(space.sub(0).sub(0), t * y * (1 - y), 1)
    return a, 0, [DirichletBC(space.sub(0), 0, [1, 3, 4]), inflow, DirichletBC(space.sub(1), t, 2)]


def mixed_darcy(s, t):
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    x, y = fd.SpatialCoordinate(mesh)
    a = (dot(u, v) / (1 + s * x) + p * div(v) + q * div(u)) * dx(degree=3)
    return a, t * q * dx, [DirichletBC(space.sub(0), as_vector([t + fd.exp(s * y), 0]), 1)]


def interior_penalty(s, t):
    space = scalar_space("DG")
    u, v, x, y = arguments(space)
    kappa, n = 1 + s * x, fd.FacetNormal(space.mesh())
    a = kappa * dot(grad(u), grad(v)) * dx + 9 * u * v * ds
    a += (30 * jump(u) * jump(v) - dot(avg(kappa * grad(u)), jump(v, n))) * dS
    return a, avg(fd.exp(t * y)) * avg(v) * dS(degree=2), []


def odd_operations(s, t):
    space = scalar_space()
    u, v, x, y = arguments(space)
    data = fd.Function(space).interpolate(x * y)
    tensor = fd.inv(fd.as_matrix([[s + data, t], [t, 2]]))
    rule = dx(degree=2)
    a = dot(tensor * grad(u), grad(v)) * rule + fd.bessel_J(0, t * x) * u * v * rule
    a += fd.conditional(fd.And(s > 1, fd.Not(x > t)), u.dx(0), 2 * u) * v * rule
    load = (s * fd.CellVolume(space.mesh()) + fd.exp(t * data).dx(1)) * v * rule
    return a, load + fd.assemble(x * v * dx), [DirichletBC(space, data, 1)]


def subdomains(s, t):
    mesh = fd.UnitSquareMesh(4, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    right = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x > 0.5, 1, 0))
    space = fd.FunctionSpace(fd.RelabeledMesh(mesh, [right], [7]), "CG", 1)
    u, v, x, _ = arguments(space)
    a = dot(grad(u), grad(v)) * dx + (x - 0.5) ** s * dot(grad(u), grad(v)) * dx(7, degree=2)
    return a, t * fd.ln(x - 0.5) * v * dx(7), DirichletBC(space, 0, "on_boundary")


def extruded(s, t):
    space = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 2), "CG", 1)
    u, v, x, y = arguments(space)
    return (s + y) * dot(grad(u), grad(v)) * dx, v * fd.ds_t, [DirichletBC(space, t * x, "bottom")]


def check(problem):
    s, t = Constant(7.0, name="s"), Constant(8.0)
    a, load, bcs = problem(s, t)
    space = a.arguments()[0].function_space()
    functional = t * fd.TestFunction(space)[(0,) * len(space.value_shape)] * dx
    laws = {s: law("lognormal", sigma=0.1), t: law("uniform", lower=0.1, upper=0.5)}
    system = from_forms(a, load, bcs, laws=laws, outputs=[functional])
    system.warm_up()
    sample = Sample(system, *VALUES)
    found, output = sample.function(), sample.outputs()
    assert (float(s), float(t), system.variables.names) == (7, 8, ["s", "xi[1]"])
    assert np.array_equal(
        np.sort(np.concatenate(space.comm.allgather(system.space.ordering()[0]))),
        np.arange(system.n_x),
    )

    s.assign(VALUES[0])
    t.assign(VALUES[1])
    expected = fd.Function(space)
    fd.solve(a == load, expected, bcs)
    assert owned_values(found) == pytest.approx(owned_values(expected), rel=1e-9, abs=1e-11)
    assert output == pytest.approx([fd.assemble(fd.action(functional, expected))], rel=1e-9)
    return system


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("problem", [elasticity, stokes, interior_penalty, extruded])
def test_affine_operators_have_no_fields(problem):
    system = check(problem)
    assert all(isinstance(term, Term) for term in system.matrix)
    assert len(system.matrix) == 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("problem", [mixed_darcy, odd_operations])
def test_what_does_not_separate(problem):
    fields = [term.field for term in check(problem).matrix if isinstance(term, FieldTerm)]
    assert fields
    assert sum(isinstance(field, SampledField) for field in fields) == (problem is odd_operations)


@pytest.mark.parallel([1, 2])
def test_a_coefficient_is_evaluated_only_on_its_subdomain():
    system = check(subdomains)
    (term,) = (term for term in system.matrix if isinstance(term, FieldTerm))
    values, entries = term.field(np.zeros((1, 2)))[0], term.by_point()
    assert system.comm.allreduce(len(values)) == 8 * 3
    assert system.comm.allreduce(
        (entries.values * values[entries.quadrature_points]) @ entries.columns
    ) == pytest.approx(system.comm.allreduce((term.assemble(values) @ np.arange(15)).sum()))


def test_other_data_is_read_at_once():
    space = scalar_space()
    u, v, _, _ = arguments(space)
    s, fixed, data = Constant(1), Constant([2, 0]), fd.Function(space).assign(3)
    a = s * (u + dot(fixed, grad(u))) * v * dx
    system = from_forms(a, data * v * dx, None, laws={s: law("uniform")})
    fixed.assign([np.nan, 0])
    data.assign(0)
    assert Sample(system, 0.5).solution() == pytest.approx(6)


def test_bad_forms_are_refused():
    space, other = scalar_space(), scalar_space("DG")
    u, v, _, _ = arguments(space)
    s, normal = Constant(1), law("normal")
    good = {"a": s * u * v * dx, "L": v * dx, "bcs": [], "laws": {s: normal}}
    for change, message in [
        ({"a": v * dx}, "a: expected a bilinear form"),
        ({"a": (s * u - 1) * v * dx}, "a: .*linear"),
        ({"a": s * u * fd.TestFunction(fd.FunctionSpace(space.mesh(), "DG", 0)) * dx}, "one space"),
        ({"L": u * v * dx}, "L: expected a linear form"),
        ({"L": s * v * ds(9)}, "L: .*9"),
        ({"outputs": [s * dx(domain=space.mesh())]}, r"outputs\[0\]: does not hold the solution"),
        ({"bcs": [DirichletBC(other, 0, 1)]}, "not on the space"),
        ({"bcs": [DirichletBC(space, 0, 9)]}, r"bcs\[0\]: .*9"),
        ({"laws": {}}, "a law for each"),
        ({"laws": {s: "normal"}}, "slspg.law"),
        ({"laws": {Constant([1, 2]): normal}}, "must be scalar"),
        ({"laws": {s: normal, Constant(1, name="idle"): normal}}, "'idle' has a law, but no form"),
    ]:
        with pytest.raises(InputError, match=message):
            from_forms(**good | change)
