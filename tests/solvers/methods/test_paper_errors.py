"""The paper's four problems, against an independent dense solver and the paper's claims."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import slspg
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.settings import Settings
from slspg.solvers.study.driver import Study
from slspg.solvers.study.loop import study

REFERENCE = json.loads(Path(__file__).with_name("paper-errors.json").read_text())
OWN_ERROR = {"galerkin": "eta_A", "residual": "eta_r", "pseudospectral": "eta_e", "goal": "eta_Q"}


def solve_rows(case, rows, **settings):
    system = slspg.from_file(case)
    envelope = index_set(system.variables, max(row["degree"] for row in rows))
    shared = Study(system, Settings(errors="all", **settings), envelope)
    runs = (
        next(study(shared, row["method"], index_set(system.variables, row["degree"])))
        for row in rows
    )
    return [run.summary() | run.errors for run in runs]


@cache
def sweep(case):
    return solve_rows(case, REFERENCE[case])


def assert_match(found, rows):
    for run, row in zip(found, rows, strict=True):
        assert ("eta_A" in run) == ("eta_A" in row)
        for name in row.keys() - {"method", "degree"}:
            allowed = 1e-13 if row[name] < 1e-9 else 1e-4 * row[name]
            assert abs(run[name] - row[name]) <= allowed, (row["method"], row["degree"], name)


@pytest.mark.parametrize("case", REFERENCE)
def test_every_row(case):
    assert_match(sweep(case), REFERENCE[case])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("operator", ["kronecker", "nest"])
@pytest.mark.parametrize("case", REFERENCE)
def test_sample_of_rows_with_either_operator(case, operator):
    rows = [row for row in REFERENCE[case] if row["degree"] in (1, 8)]
    assert_match(solve_rows(case, rows, operator=operator), rows)


@pytest.mark.parametrize("case", ["diffusion-1", "diffusion-2"])
def test_closed_form_expectations(case):
    rows = [row for row in REFERENCE[case] if row["method"] in ("galerkin", "residual")]
    assert_match(solve_rows(case, rows, expectations="analytic"), rows)


def test_no_closed_form_is_an_input_error():
    with pytest.raises(slspg.InputError, match=r"solve\.expectations.*pde\.diffusivity"):
        slspg.solve(slspg.from_file("diffusion-3"), degree=2, expectations="analytic")


@pytest.mark.parametrize("case", REFERENCE)
def test_each_method_is_best_and_monotone_in_its_own_norm(case):
    for method, name in OWN_ERROR.items():
        own = {
            run["degree"]: run[name]
            for run in sweep(case)
            if run["method"] == method and name in run
        }
        assert (np.diff(list(own.values())) <= 0).all()
        for run in sweep(case) if own else ():
            assert own[run["degree"]] <= run[name] + 1e-20


def test_galerkin_is_not_monotone_in_the_solution_error():
    errors = [run["eta_e"] for run in sweep("diffusion-2") if run["method"] == "galerkin"]
    assert max(np.divide(errors[1:], errors[:-1])) > 2


@pytest.mark.parametrize("cells", [16, 48, 128])
def test_iterations_do_not_grow_with_the_mesh_or_the_degree(cells):
    system = slspg.from_file("diffusion-1", {"mesh.cells": [cells, cells], "qoi.count": 1})
    shared = Study(system, Settings(errors="none"), index_set(system.variables, 20))
    for method in ("galerkin", "residual"):
        for degree in (5, 10, 20):
            assert (
                0
                < next(study(shared, method, index_set(system.variables, degree))).iterations
                <= 12
            )
