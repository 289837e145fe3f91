"""The route that each kind of system takes, and that no step of it changes in silence."""

import numpy as np
import pytest
from petsc4py import PETSc

import slspg
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.settings import Settings
from slspg.solvers.study.driver import Study


def route(diffusivity, count, method="galerkin", **settings):
    changes = {"fields": {}, "variables.xi.count": count, "pde.diffusivity": diffusivity}
    system = slspg.from_file("diffusion-1", changes | {"qoi": {"kind": "integral"}})
    steps = Study(system, Settings(**settings)).route(method, index_set(system.variables, 3))
    assert all(choice.reason for choice in steps.values())
    return [choice.name for choice in steps.values()]


@pytest.mark.parametrize(
    ("diffusivity", "count", "settings", "expected"),
    [
        ("exp(x * xi[0])", 1, {}, "quadrature kronecker collocation"),
        ("exp(x * xi[0])", 1, {"expectations": "analytic"}, "products kronecker collocation"),
        ("exp(x * xi[0] + y * xi[1])", 2, {}, "exponential kronecker kronecker"),
        ("exp(x * xi[0] + y * xi[1])", 2, {"operator": "nest"}, "quadrature nest kronecker"),
        ("x + exp(xi[0]) * xi[1]**2", 2, {}, "products kronecker kronecker"),
        ("2 + sin(xi[0] * xi[1])", 2, {"preconditioner": "mean"}, "quadrature kronecker mean"),
        ("2 + sin(x * sum(xi))", 4, {}, "sampled kronecker kronecker"),
        ("2 + tanh(sum(xi))", 8, {}, "sampled kronecker kronecker"),
        ("2 + max(x * xi[0], xi[1])**2", 2, {}, "sampled kronecker kronecker"),
        ("exp(x * xi[0])", 1, {"expectations": "sampled"}, "sampled kronecker kronecker"),
    ],
)
def test_the_route_of_a_coupled_method(diffusivity, count, settings, expected):
    assert route(diffusivity, count, **settings) == expected.split()


def test_the_route_of_solves_at_points():
    assert route("exp(xi[0])", 3, "goal") == ["quadrature"]
    assert route("exp(xi[0])", 4, "pseudospectral") == ["sparse grid"]


def test_collocation_gives_way_where_only_some_of_its_factors_fit():
    PETSc.Options()["spatial_factor_megabytes"] = 0.06
    try:
        assert route("exp(x * xi[0])", 1)[-1] == "kronecker"
    finally:
        del PETSc.Options()["spatial_factor_megabytes"]


def test_too_many_modes_for_the_kronecker_preconditioner_are_told_of():
    laws = {"k": [slspg.law("uniform", lower=1, upper=1.2)] * 24}
    system = slspg.from_matrices([(np.eye(2), "sum(k)")], [np.ones(2)], laws=laws)
    assert slspg.solve(system, degree=3).summary()["route"]["preconditioner"] == "mean"
    with pytest.warns(UserWarning, match="the preconditioner is 'mean', since .* 2500 modes"):
        slspg.solve(system, degree=3, preconditioner="kronecker")
