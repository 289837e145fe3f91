"""Problems from parameter files, against direct assembly and manufactured solutions."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from at_a_point import CLAMPED, NORMAL, XI, Sample, X, Y, Z, cos, exp, poisson, sin, unit_box
from mpi4py import MPI
from scipy import sparse

from slspg.forms.assembly.spatial_points import SpatialPoints
from slspg.forms.mesh.meshes import make_domain
from slspg.forms.pde.stabilisation import delta
from slspg.forms.pde.weak_form import build_system
from slspg.forms.problem import (
    Boundary,
    Box,
    Element,
    Equation,
    Problem,
    Qoi,
    RandomField,
    field_formula,
)
from slspg.solvers.chaos.formulas.formula import ONE, ZERO, apply, number, spatial
from slspg.solvers.chaos.laws.families import law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import FieldTerm, Term

FIELD = RandomField("g", [0], "separable-exponential", 2.0)
G = field_formula("g", NORMAL, [0])
WIND = [number(-0.5), number(math.sqrt(3) / 2)]


def test_first_case_has_the_singular_values_of_the_paper():
    problem = Problem(unit_box(16, 16), NORMAL, Equation(exp(1 + G), ONE), CLAMPED, fields=[FIELD])
    system = build_system(problem)
    values = np.linalg.svd(Sample(system, 1.0).matrix.toarray(), compute_uv=False)
    assert system.n_x == 225
    assert values[0] == pytest.approx(26.431, abs=5e-4)
    assert values[-1] == pytest.approx(0.4863, abs=5e-5)
    assert system.notes["variance_share"]["g"] == pytest.approx(0.7280688331, abs=1e-10)


def test_affine_terms_are_plain_and_share_a_kernel_and_a_pattern():
    variables = Variables(list("abcde"), [law("uniform", lower=-1, upper=1)] * 5)
    modes = [0.1 * cos(m * X) * sin(Y + m) * variables.formula(m) for m in range(5)]
    problem = Problem(unit_box(4, 4), variables, Equation(1 + sum(modes), ONE), CLAMPED)
    system = build_system(problem)
    assert all(isinstance(term, Term) for term in system.matrix)
    assert len(system.matrix) == 6
    assert {term.factor for term in system.matrix} == {ONE, *map(variables.formula, range(5))}
    assert len(system.warm_up.__self__.assembly.kernels) == 2
    first, *others = (term.assemble() for term in system.matrix)
    assert (np.diff(first.indptr) == 9).all()
    assert (np.diff(first.indices.reshape(-1, 9)) > 0).all()
    assert all(np.array_equal(first.indices, other.indices) for other in others)


def test_affine_factors_that_differ_only_in_form_are_merged():
    variables = Variables(["s"], [law("uniform", lower=1, upper=3)])

    def system(s):
        equation = Equation(1 + s + X * s, ONE, reaction=(2 - s) * Y)
        return build_system(Problem(unit_box(4, 4), variables, equation, CLAMPED))

    random, fixed = system(variables.formula(0)), system(1.3)
    assert len(random.matrix) == 2
    assert Sample(random, 1.3).sorted_matrix() == pytest.approx(Sample(fixed, 2).sorted_matrix())


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("mesh", "degree"), [(unit_box(4, 3), 1), (unit_box(2, 1, 2), 3)])
def test_entries_by_point_add_up_to_the_matrix(mesh, degree):
    equation = Equation((1 + X) * exp(G), ONE, reaction=2 * exp(G) * (degree == 1))
    system = build_system(Problem(mesh, NORMAL, equation, CLAMPED, Element(degree), [FIELD]))
    (term,) = system.matrix
    assert isinstance(term, FieldTerm)
    values, entries = term.field(np.array([[0.7]]))[0], term.by_point()
    parts = entries.values * values[entries.quadrature_points], (entries.rows, entries.columns)
    expected = Sample(system, 0.7).rows.toarray()
    added = system.comm.allreduce(sparse.csr_array(parts, shape=expected.shape).toarray())
    assert abs(added - expected).max() < 1e-13


@pytest.mark.parametrize(
    ("box", "wind", "kappa", "expected"),
    [
        (Box([-1, -1], [1, 1], [16, 16]), WIND, 1 / 200, 0.0671687836),
        (Box([-1, -1], [1, 1], [16, 16]), WIND, 1.0, 0.0),
        (unit_box(4), [number(-2)], 0.05, 0.25 / 4 * (1 - 1 / 5)),
        (unit_box(4, 2, shape="triangle"), [ZERO, number(2)], 0.05, 0.5 / 4 * (1 - 1 / 10)),
        # The longest chord in this direction is the diagonal, and in the next it is half as long.
        (unit_box(2, 2, shape="triangle"), [ONE, -ONE], 0.05, 0.25 * (1 - 1 / 10)),
        (unit_box(2, 2, shape="triangle"), [ONE, ONE], 0.05, 0.125 * (1 - 1 / 5)),
        (unit_box(2, 2), [apply("max", 0, X - 2), ZERO], 0.05, 0.0),
    ],
)
def test_delta(box, wind, kappa, expected):
    mesh = make_domain(box, MPI.COMM_WORLD).mesh
    x = spatial(fd.SpatialCoordinate(mesh)[0])
    placed = [part.replace_leaves(lambda leaf: x if leaf == X else leaf) for part in wind]
    formula = delta(mesh, number(kappa), placed, solution=spatial("u"))
    values = SpatialPoints(fd.FunctionSpace(mesh, "DG", 0)).values(formula)
    assert values == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("when", ["frozen", "per-sample"])
def test_supg_with_everything_random_is_the_form_written_by_hand(when):
    variables = Variables(["s", "t"], [law("lognormal", sigma=0.5), law("uniform", upper=2)])
    s, t = map(variables.formula, range(2))
    equation = Equation(exp(t * X) / 90, s * Y + t, [s, t * X], s + Y, "supg", when)
    boundaries = [Boundary("dirichlet", sin(t * X) + s), Boundary("neumann", exp(s * Y), [2])]
    system = build_system(Problem(unit_box(4, 5), variables, equation, boundaries))
    found = Sample(system, 1.7, 0.6).function()

    space = found.function_space()
    u, v, (x, y) = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(space.mesh()),
    )
    kappa, w, c, f = fd.exp(0.6 * x) / 90, fd.as_vector([1.7, 0.6 * x]), 1.7 + y, 1.7 * y + 0.6
    s, t = (math.exp(0.125), 1.0) if when == "frozen" else (1.7, 0.6)
    cellwise = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0)).interpolate(x)
    centre = cellwise.dat.data_ro.copy()
    speed = np.hypot(s, t * centre)
    h = speed * np.minimum(0.25 / s, 0.2 / (t * centre))
    cellwise.dat.data[:] = h / (2 * speed) * (1 - 2 * np.exp(t * centre) / 90 / (speed * h))
    strong = -fd.div(kappa * fd.grad(u)) + fd.dot(w, fd.grad(u)) + c * u - f
    weak = kappa * fd.dot(fd.grad(u), fd.grad(v)) + (fd.dot(w, fd.grad(u)) + c * u - f) * v
    form = (weak + cellwise * strong * fd.dot(w, fd.grad(v))) * fd.dx(degree=3)
    form -= fd.exp(1.7 * y) * v * fd.ds(2, degree=3)
    expected, bc = fd.Function(space), fd.DirichletBC(space, fd.sin(0.6 * x) + 1.7, [1, 3, 4])
    fd.solve(fd.lhs(form) == fd.rhs(form), expected, bc)
    assert found.dat.data_ro == pytest.approx(expected.dat.data_ro, rel=1e-11)


@pytest.mark.parametrize(
    ("dimension", "shape", "degree", "cells", "stabilisation"),
    [
        (1, None, 3, 8, "none"),
        (2, None, 1, 16, "none"),
        (2, None, 2, 8, "none"),
        (2, None, 1, 16, "supg"),
        (2, None, 2, 8, "supg"),
        (2, "triangle", 1, 16, "supg"),
        (3, None, 1, 5, "none"),
        (3, "tetrahedron", 1, 6, "none"),
    ],
)
def test_manufactured_solution_converges(dimension, shape, degree, cells, stabilisation):
    axes, slopes = [X, Y, Z][:dimension], [2, 1, 0.5][:dimension]
    phase = sum(k * x for k, x in zip(slopes, axes, strict=True))
    size, exact = 1e-4 if stabilisation == "supg" else 1, XI * sin(phase)
    kappa, slope = size * exp(XI * X), XI * cos(phase)
    source = kappa * (sum(k * k for k in slopes) * exact - 2 * XI * slope) + XI * exact
    wind = [ONE] * dimension if dimension < 3 else []
    equation = Equation(kappa, source + bool(wind) * sum(slopes) * slope, wind, XI, stabilisation)
    flux = Boundary("neumann", 2 * kappa * slope, [2])
    errors = []
    for n in (cells, 2 * cells):
        mesh = unit_box(*[n] * dimension, shape=shape)
        problem = Problem(
            mesh, NORMAL, equation, [Boundary("dirichlet", exact), flux], Element(degree)
        )
        u = Sample(build_system(problem), 0.8).function()
        x = fd.SpatialCoordinate(u.function_space().mesh())
        error = u - 0.8 * fd.sin(fd.dot(fd.as_vector(slopes), x))
        errors.append(fd.assemble(error**2 * fd.dx(degree=2 * degree + 3)) ** 0.5)
    assert math.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
def test_box_ids_name_the_lower_and_upper_side_along_each_axis(shape):
    boundaries = [Boundary("dirichlet", number(k), [k]) for k in range(1, 7)]
    box = Box([1, 2, 3], [3, 6, 9], [2, 2, 2], shape)
    u = Sample(build_system(poisson(box, boundaries)), 0).function()
    nodes = u.function_space().mesh().coordinates.dat.data_ro
    value_at = dict(zip(map(tuple, nodes), u.dat.data_ro, strict=True))
    centres = [(1, 4, 6), (3, 4, 6), (2, 2, 6), (2, 6, 6), (2, 4, 3), (2, 4, 9)]
    assert [value_at[centre] for centre in centres] == [1, 2, 3, 4, 5, 6]
    assert value_at[1, 2, 3] == 5


def test_jumps_and_floor_reach_cells_facets_and_nodes():
    step = apply("floor", 2 * X)
    where = apply("where", apply("gt", X, 0.5) * apply("lt", X, 2), XI, 1)
    equation = Equation(where * (1 + step), ZERO, [step * 1e-30], stabilisation="supg")
    ends = [Boundary("dirichlet", step + 1, [1]), Boundary("neumann", apply("floor", 2.5 * X), [2])]
    sample = Sample(build_system(Problem(unit_box(4), NORMAL, equation, ends)), 4.0)
    assert sample.solution()[sample.order] == pytest.approx([1.5, 2, 2 + 1 / 16, 2 + 1 / 8])


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(
    "mesh", [unit_box(2), unit_box(2, 2), unit_box(5, 4), unit_box(2, 2, 3, shape="tetrahedron")]
)
def test_ranks_change_nothing(mesh):
    equation = Equation(exp(G + sin(3 * X)), XI * X)
    boundaries, qoi = [Boundary("dirichlet", exp(XI * X))], Qoi("random", count=3)
    problem = Problem(mesh, NORMAL, equation, boundaries, fields=[FIELD], qoi=[qoi])
    together, alone = (build_system(problem, comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    together.warm_up()
    found, expected = Sample(together, 0.4), Sample(alone, 0.4)
    assert found.sorted_matrix() == pytest.approx(expected.sorted_matrix(), abs=1e-13)
    assert found.outputs() == pytest.approx(expected.outputs(), rel=1e-12)
    geometry, serial = together.space.geometry(), alone.space.geometry()
    points, cells = (
        np.vstack(together.comm.allgather(a)) for a in (geometry.points, geometry.cells)
    )
    assert points == pytest.approx(serial.points)
    assert np.array_equal(np.sort(cells), np.sort(serial.cells))
    assert together.comm.allreduce(together.n_prescribed) == alone.n_prescribed


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("change", "key", "cause"),
    [
        ({"boundaries": [Boundary("dirichlet", ZERO, [1, 7])]}, "boundary[0].ids", "1, 2, 3, 4"),
        ({"boundaries": [Boundary("neumann", ONE)]}, "boundary", "singular"),
        ({"boundaries": [Boundary("neumann", ONE, [1]), *CLAMPED]}, "boundary[0].neumann", "cover"),
        ({"boundaries": [Boundary("dirichlet", 1 / X)]}, "boundary[0].dirichlet", "not finite"),
        ({"equation": Equation(source=apply("log", X - 0.1))}, "pde.source", "not finite"),
        ({"equation": Equation(source=XI / 0)}, "pde.source", "divides by zero"),
        ({"equation": Equation(source=Z)}, "pde.source", "no coordinate z"),
        ({"equation": Equation(diffusivity=ZERO)}, "pde.diffusivity", "positive"),
        ({"equation": Equation(wind=[ONE])}, "pde.wind", "2 components"),
        ({"equation": Equation(wind=[apply("log", X - 0.1), ONE])}, "pde.wind", "not finite"),
        ({"mesh": unit_box(1, 1)}, "mesh", "nothing is unknown"),
        ({"mesh": unit_box(2, 2, shape="tetrahedron")}, "mesh.shape", "triangle"),
        ({"qoi": [Qoi("points", at=[[0.5, 0.5], [1.001, 0.5]])]}, "qoi.at", "outside"),
        ({"qoi": [Qoi("points", at=[[0.5]])]}, "qoi.at", "2 coordinates"),
        ({"qoi": [Qoi("matrix", matrix=np.ones((2, 8)))]}, "qoi.file", "9 free nodes"),
        ({"fields": [replace(FIELD, covariance="matern")]}, "fields.g.smoothness", "positive"),
    ],
)
def test_bad_input_is_refused_on_every_rank(change, key, cause):
    with pytest.raises(InputError, match=cause) as caught:
        build_system(replace(poisson(unit_box(4, 4)), **change))
    assert caught.value.key == key
