"""Outputs of parameter files, and the geometry that result files store."""

import numpy as np
import pytest
from at_a_point import NORMAL, XI, Sample, X, Y, Z, exp, poisson, total, unit_box
from scipy import sparse

from slspg.forms.pde.weak_form import build_system
from slspg.forms.problem import Boundary, Box, Element, Equation, Problem, Qoi


def plane(qoi, cells=(4, 3)):
    """The solution is 1 + ξx + 2y."""
    boundaries = [Boundary("dirichlet", 1 + XI * X + 2 * Y)]
    return build_system(Problem(unit_box(*cells), NORMAL, Equation(), boundaries, qoi=[qoi]))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", [(4, 3), (2, 2)])
def test_points_count_once_wherever_they_lie(cells):
    at = np.array([(x / 8, y / 6) for x in range(9) for y in range(7)])
    found = Sample(plane(Qoi("points", exp(XI), at=at.tolist()), cells), 0.5).outputs()
    assert found == pytest.approx(np.exp(0.5) * (1 + at @ [0.5, 2]), rel=1e-12)


@pytest.mark.parametrize(
    ("box", "degree"),
    [(unit_box(2), 3), (unit_box(2, 1, 2), 3), (unit_box(2, 2, 2, shape="tetrahedron"), 1)],
)
def test_points_in_other_cells(box, degree):
    slopes = [1, 2, 4][: len(box.cells)]
    value = sum(k * x for k, x in zip(slopes, [X, Y, Z], strict=False))
    at = np.random.default_rng(0).random((5, len(slopes)))
    boundaries, qoi = [Boundary("dirichlet", value)], Qoi("points", at=at.tolist())
    system = build_system(Problem(box, NORMAL, Equation(), boundaries, Element(degree), qoi=[qoi]))
    assert Sample(system, 0).outputs() == pytest.approx(at @ slopes, rel=1e-12)


@pytest.mark.parallel([1, 3])
def test_integral_includes_the_prescribed_nodes():
    found = Sample(plane(Qoi("integral", XI, weight=1 + XI * X)), 3.0).outputs()
    assert found == pytest.approx([3 * (2 + 9 / 2 + 9 / 3)], rel=1e-12)


@pytest.mark.parallel([1, 3])
def test_columns_are_the_free_nodes_by_y_then_x():
    values = [1 + 0.5 * x / 4 + 2 * y / 3 for y in (1, 2) for x in (1, 2, 3)]
    rows = np.random.default_rng(7).random((5, 6))
    for qoi in Qoi("random", count=5, seed=7), Qoi("matrix", matrix=sparse.coo_array(rows)):
        assert Sample(plane(qoi), 0.5).outputs() == pytest.approx(rows @ values, rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("diffusivity", [2 + XI, exp(X * XI)], ids=["separated", "field"])
@pytest.mark.parametrize(
    "value", [0 * X, 1 + XI * X, exp(Y * XI)], ids=["zero", "separated", "field"]
)
def test_the_load_times_the_mass_matrix_covers_the_free_nodes(diffusivity, value):
    equation, boundaries = Equation(diffusivity, source=X + XI), [Boundary("dirichlet", value)]
    qoi = Qoi("load-mass", exp(XI))
    system = build_system(Problem(unit_box(4, 3), NORMAL, equation, boundaries, qoi=[qoi]))

    def along(n):
        return (4 * np.eye(n - 1) + np.eye(n - 1, k=1) + np.eye(n - 1, k=-1)) / (6 * n)

    def output(sample, scale):
        load, solution = sample.rhs[sample.order], sample.solution()[sample.order]
        return scale * load @ np.kron(along(3), along(4)) @ solution

    sample = Sample(system, 0.5)
    assert sample.outputs() == pytest.approx(output(sample, np.exp(0.5)), rel=1e-12)
    assert not total(system.outputs, [0.5])[:, system.n_local :].any()


def test_zero_data_gives_zero_terms():
    system = plane(Qoi("integral", weight=0 * X))
    assert not total(system.load, [0.0]).any()
    assert Sample(system, 0.0).outputs() == [0]


@pytest.mark.parametrize(
    ("cells", "shape", "degree", "name"),
    [
        ((2,), None, 3, "line"),
        ((2, 3), None, 2, "quad"),
        ((2, 3), "triangle", 3, "triangle"),
        ((2, 1, 2), None, 3, "hexahedron"),
        ((2, 1, 2), "tetrahedron", 2, "tetra"),
    ],
)
def test_linear_cells_fill_the_box_and_join_all_nodes(cells, shape, degree, name):
    dimension = len(cells)
    box = Box([-1] * dimension, [2] * dimension, cells, shape)
    system = build_system(poisson(box, element=Element(degree)))
    geometry = system.space.geometry()
    assert (geometry.cell_type, geometry.degree) == (name, degree)
    assert (
        len(np.unique(geometry.cells)) == len(geometry.points) == system.n_x + system.n_prescribed
    )
    corners = geometry.points[geometry.cells]
    edges = corners[:, ([1, 2, 3] if shape else [1, 3, 4])[:dimension]] - corners[:, :1]
    volumes = np.linalg.det(edges) / ([1, 2, 6][dimension - 1] if shape else 1)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(3**dimension)
    free = geometry.points[: system.n_x].round(9)
    assert np.array_equal(np.lexsort(free.T), np.arange(system.n_x))
    assert abs(free - 0.5).max() < 1.5
