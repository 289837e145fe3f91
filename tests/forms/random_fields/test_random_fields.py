"""Karhunen–Loève modes against closed forms and a dense Nyström solve."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg

from slspg.forms.assembly.spatial_points import SpatialPoints
from slspg.forms.problem import RandomField
from slspg.forms.random_fields.covariance import (
    Grid,
    box_modes,
    correlation,
    grid_modes,
    interval_modes,
)
from slspg.forms.random_fields.karhunen_loeve import karhunen_loeve
from slspg.solvers.chaos.formulas.formula import spatial
from slspg.solvers.errors import AccuracyWarning


def gauss_rule(upper, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    at = np.indices([count] * len(upper)).reshape(len(upper), -1).T
    return (nodes[at] + 1) / 2 * upper, weights[at].prod(axis=1) * np.prod(upper) / 2 ** len(upper)


def values_of(formulas, points):
    return np.array([f(np.empty((1, 0)), dict(enumerate(points.T)))[0] for f in formulas])


def closed_form(upper, length, count):
    axes = [spatial(k) for k in range(len(upper))]
    return box_modes(axes, 0 * upper, upper, length, count)


def at_nodes(mesh, modes):
    """The nodes of all ranks in a fixed order, and a row of values for each mode."""
    places = SpatialPoints(fd.FunctionSpace(mesh, "CG", 1))
    formulas = [*map(spatial, fd.SpatialCoordinate(mesh)), *modes.formulas]
    rows = np.hstack(mesh.comm.allgather(np.array([places.values(f) for f in formulas])))
    rows = rows[:, np.lexsort(rows[: mesh.geometric_dimension].round(9))]
    return rows[: mesh.geometric_dimension].T, rows[mesh.geometric_dimension :]


def test_one_dimensional_check_values():
    frequencies, eigenvalues, _ = interval_modes(0.5, 2.0, 2)
    assert frequencies[0] == pytest.approx(0.9601888739, abs=1e-10)
    assert eigenvalues[0] == pytest.approx(0.8532694961, abs=1e-10)
    assert frequencies[1] + np.tan(frequencies[1] / 2) / 2 == pytest.approx(0, abs=1e-12)


def test_box_modes_are_orthonormal_and_tied_ones_vary_along_x_first():
    upper = np.ones(3)
    eigenvalues, modes = closed_form(upper, 0.7, 12)
    points, weights = gauss_rule(upper, 16)
    values = values_of(modes, points)
    assert (values * weights) @ values.T == pytest.approx(np.eye(12), abs=1e-12)
    assert (np.diff(eigenvalues) < 1e-15).all()
    assert np.array_equal(np.sign(values[1:4]), np.sign(points - 0.5).T)


@pytest.mark.parametrize(("upper", "nodes"), [([3.0], 2000), ([1.0, 1.0], 300), ([1, 2, 1.0], 50)])
def test_grid_modes_match_the_closed_form_with_its_ties(upper, nodes):
    upper, count = np.array(upper), {1: 20, 2: 14, 3: 5}[len(upper)]
    grid = Grid.around(0 * upper, upper, 1.0)
    weights = grid.lump(*gauss_rule(upper, nodes))
    found, modes = grid_modes(grid, weights, "separable-exponential", 1.0, None, count)
    eigenvalues, exact = closed_form(upper, 1.0, count)
    assert found == pytest.approx(eigenvalues, rel=5e-3)
    points = np.random.default_rng(0).random((30, len(upper))) * upper
    values, expected = (
        np.array([grid.interpolate(m, points) for m in modes]),
        values_of(exact, points),
    )
    assert values.T @ values == pytest.approx((expected.T * eigenvalues) @ expected, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "smoothness", "kernel"),
    [
        ("exponential", None, lambda r: np.exp(-r)),
        ("gaussian", None, lambda r: np.exp(-(r**2) / 2)),
        ("matern", 1.5, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
    ],
)
def test_modes_on_an_annulus_match_dense_nystrom(name, smoothness, kernel):
    mesh = fd.RectangleMesh(8, 40, 1, 1.25 * np.pi)
    radius, angle = mesh.coordinates.dat.data_ro.T + np.array([[1], [0]])
    mesh.coordinates.dat.data[:] = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    modes = karhunen_loeve(mesh, RandomField("g", range(4), name, 1.5, 3.0, smoothness))
    nodes, values = at_nodes(mesh, modes)

    polar, weights = gauss_rule(np.array([1, 1.25 * np.pi]), 40)
    points = (1 + polar[:, :1]) * np.c_[np.cos(polar[:, 1]), np.sin(polar[:, 1])]
    roots = np.sqrt(weights * (1 + polar[:, 0]))

    def covariance(at):
        return kernel(np.linalg.norm(at[:, None] - points, axis=2) / 1.5) * roots

    eigenvalues, vectors = linalg.eigh(
        roots[:, None] * covariance(points), subset_by_index=[1596, 1599]
    )
    expected = (3 * covariance(nodes) @ vectors / np.sqrt(eigenvalues)).T[::-1]
    assert modes.eigenvalues == pytest.approx(eigenvalues[::-1], rel=5e-3)
    assert modes.variance_fraction == pytest.approx(eigenvalues.sum() / (roots @ roots), rel=2e-3)
    assert abs(values) == pytest.approx(abs(expected), abs=0.01)
    assert values[0].min() > 0


@pytest.mark.parallel(3)
def test_tied_modes_are_the_same_on_any_ranks():
    field = RandomField("g", range(2), "exponential", 1.0)
    meshes = [
        fd.UnitSquareMesh(6, 6, diagonal="crossed", comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    together, alone = (at_nodes(mesh, karhunen_loeve(mesh, field))[1] for mesh in meshes)
    assert together == pytest.approx(alone, abs=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("direction", ["both", "x"])
def test_modes_on_a_periodic_mesh_are_fourier_modes(direction):
    """The kernel is a product, and exp(−|x|/l) has a closed Fourier series on a ring."""
    mesh, length = fd.PeriodicRectangleMesh(8, 4, 2e3, 1e3, direction), 300
    modes = karhunen_loeve(mesh, RandomField("g", range(9), "separable-exponential", length))

    def on_ring(period):
        k = np.arange(-4, 5)
        ends = 1 - (-1.0) ** k * np.exp(-period / 2 / length)
        return 2 * length * ends / (1 + (2 * np.pi * k * length / period) ** 2)

    across = on_ring(1e3) if direction == "both" else interval_modes(500, length, 9)[1]
    expected = np.sort(np.outer(on_ring(2e3), across), axis=None)[::-1]
    assert modes.eigenvalues == pytest.approx(expected[:9], rel=5e-3)


def test_a_periodic_field_that_cannot_be_had_is_warned_of():
    with pytest.warns(AccuracyWarning, match="too long for its period"):
        karhunen_loeve(fd.PeriodicUnitIntervalMesh(8), RandomField("g", range(3), "gaussian", 0.4))
    sheared = fd.PeriodicUnitSquareMesh(4, 4)
    sheared.coordinates.dat.data[:, 0] += sheared.coordinates.dat.data_ro[:, 1] / 2
    with pytest.warns(AccuracyWarning, match="not periodic, although the domain is"):
        karhunen_loeve(sheared, RandomField("g", range(3), "gaussian", 0.3))


def test_tied_modes_follow_the_stated_rule():
    upper = np.ones(2)
    grid = Grid.around(0 * upper, upper, 1.0)
    eigenvalues, modes = grid_modes(
        grid, grid.lump(*gauss_rule(upper, 200)), "gaussian", 1.0, None, 90
    )
    anchors = np.outer([1, 2], np.sqrt([2, 3])) % 1
    first, second, third = (grid.interpolate(mode, anchors) for mode in modes[:3])
    assert eigenvalues[1] == pytest.approx(eigenvalues[2], rel=1e-12)
    assert min(first[0], second[0], third[1]) > 1e-3
    assert third[0] == pytest.approx(0, abs=1e-12)
    assert eigenvalues.sum() == pytest.approx(1, rel=1e-10)
    assert not modes[-1].any()


def test_matern_has_the_other_kernels_as_limits():
    offsets = np.linspace(0, 4, 9)[:, None]
    assert correlation("matern", offsets, 0.5) == pytest.approx(correlation("exponential", offsets))
    assert correlation("matern", offsets, 900) == pytest.approx(
        correlation("gaussian", offsets), abs=1e-3
    )


def test_an_unresolved_correlation_length_warns():
    with pytest.warns(AccuracyWarning, match="too short"):
        Grid.around(np.zeros(3), np.ones(3), 0.01)
