"""Every operator, preconditioner and PETSc option leads to the answer of a dense solve."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from dense_oracle import Oracle, piecewise_rule, stiffness, tensor
from mpi4py import MPI
from petsc4py import PETSc

import slspg
from slspg.solvers.spatial import SpatialSolver

CELLS = 24
X = (np.arange(CELLS) + 0.5) / CELLS
WAVES = [0.5 * np.cos(3 * X), 0.3 * np.sin(7 * X)]
NO_ROOM = {"spatial_factor_megabytes": 0}


@contextmanager
def options(values):
    database = PETSc.Options()
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


@cache
def affine(count):
    matrices = [stiffness(wave) for wave in [np.ones(CELLS), *WAVES[:count]]]
    load = 1 + X[1:]
    oracle = Oracle(
        lambda t: np.tensordot([1, *t], matrices, 1),
        lambda t: load * (2 + t[0]),
        tensor(*[piecewise_rule([-1, 1], count=20)] * count),
        4,
    )
    system = slspg.from_matrices(
        [matrices[0], *((matrix, f"t[{m}]") for m, matrix in enumerate(matrices[1:]))],
        [(load, "2 + t[0]")],
        laws={"t": [slspg.law("uniform", lower=-1, upper=1)] * count},
    )
    return oracle, system


def solve(count, method, petsc=None, **settings):
    oracle, system = affine(count)
    with options(petsc or {}):
        run = slspg.solve(system, method, degree=4, **settings)
    oracle.check(run, 1e-8)
    return run


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("operator", ["kronecker", "nest"])
@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_each_preconditioner_and_collocation_is_the_strongest(method, operator):
    mean, kronecker, collocation = (
        solve(1, method, operator=operator, preconditioner=name).iterations
        for name in ("mean", "kronecker", "collocation")
    )
    assert collocation < min(mean, kronecker)


@pytest.mark.parallel([1, 3])
def test_eliminating_modes_halves_the_iterations():
    assert (
        solve(2, "galerkin").iterations
        <= solve(2, "galerkin", preconditioner="mean").iterations / 2 + 1
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual"])
@pytest.mark.parametrize(
    ("operator", "petsc", "shown"),
    [
        ("kronecker", {"ksp_type": "gmres"}, "type: gmres"),
        ("kronecker", {"ksp_type": "minres"}, "type: minres"),
        ("kronecker", {"spatial_pc_type": "cholesky"}, "-spatial_pc_type cholesky"),
        ("kronecker", {"spatial_pc_type": "gamg"}, "-spatial_pc_type gamg"),
        (
            "kronecker",
            {"spatial_ksp_type": "cg", "spatial_pc_type": "jacobi"},
            "-spatial_ksp_type cg -spatial_pc_type jacobi",
        ),
        ("kronecker", NO_ROOM, "ranks: GAMG"),
        (
            "nest",
            {"pc_type": "fieldsplit", "ksp_type": "gmres", "fieldsplit_pc_type": "lu"},
            "type: lu",
        ),
        (
            "nest",
            {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive", "fieldsplit_pc_type": "lu"},
            "FieldSplit with ADDITIVE",
        ),
        ("nest", {"pc_type": "fieldsplit"}, "FieldSplit with MULTIPLICATIVE"),
    ],
    ids=str,
)
def test_petsc_options(operator, petsc, shown, method, capfd):
    solve(2, method, petsc | {"ksp_view": None}, operator=operator)
    assert shown in MPI.COMM_WORLD.bcast(capfd.readouterr().out)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("groups", [1, 2, 3])
@pytest.mark.parametrize("room", [{}, NO_ROOM], ids=["factors", "multigrid"])
@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
def test_groups_of_ranks(method, room, groups, monkeypatch):
    sizes, solve_columns = set(), SpatialSolver.solve

    def recorded(solver, *arguments, **keywords):
        sizes.add(solver._groups.comm.size)
        return solve_columns(solver, *arguments, **keywords)

    monkeypatch.setattr(SpatialSolver, "solve", recorded)
    solve(1, method, {"spatial_groups": groups} | room)
    assert (
        MPI.COMM_WORLD.allgather(sizes) == {1: [{3}] * 3, 2: [{1}, {2}, {2}], 3: [{1}] * 3}[groups]
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_multigrid_takes_over_and_its_iterations_stay_flat(method, capfd):
    counts = []
    for cells in (8, 16, 24):
        overrides = {
            "mesh": {"cells": [cells] * 3},
            "fields": {},
            "variables.xi": {"distribution": "uniform", "lower": -1, "upper": 1, "count": 2},
            "pde.diffusivity": "1 + 0.5*cos(3*x)*xi[0] + 0.2*y*z*xi[1]",
            "qoi": {"kind": "integral"},
        }
        system = slspg.from_file("diffusion-1", overrides)
        direct = slspg.solve(system, method, degree=1, errors="none", rtol=1e-9)
        with options(NO_ROOM | {"ksp_view": None}):
            run = slspg.solve(system, method, degree=1, errors="none", rtol=1e-9)
        assert "ranks: GAMG" in MPI.COMM_WORLD.bcast(capfd.readouterr().out)
        assert run.expansion.outputs.std == pytest.approx(direct.expansion.outputs.std, rel=1e-6)
        counts.append(run.iterations)
    assert max(counts) <= 1.4 * min(counts), counts


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "petsc",
    [{"ksp_max_it": 1}, {"ksp_type": "preonly"}, {"ksp_norm_type": "none", "ksp_max_it": 1}],
    ids=str,
)
def test_an_unconverged_solve_is_never_a_result(petsc):
    with pytest.raises(slspg.ConvergenceError, match="did not converge"):
        solve(2, "residual", petsc)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("petsc", "cause"),
    [
        ({"pc_type": "ilu"}, "set it to 'nest'"),
        ({"ksp_type": "nonesuch"}, "nonesuch"),
        ({"spatial_pc_type": "nonesuch"}, "nonesuch"),
        ({"spatial_groups": 9}, "number of ranks"),
    ],
    ids=str,
)
def test_options_that_cannot_work_are_bad_input(petsc, cause):
    with pytest.raises(slspg.InputError, match=cause):
        solve(2, "galerkin", petsc)
