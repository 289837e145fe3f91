"""Generated nonlinear and transient files on an interval, against linear elements by hand."""

import itertools
import random
import re
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import slspg

CELLS, STEPS, GAMMA = 4, 4, 1 - 0.5**0.5
UNIFORM = {"distribution": "uniform", "lower": -1, "upper": 1}
METHODS = ["galerkin", "residual", "pseudospectral", "goal", "weighted"]
COEFFICIENTS = {
    "diffusivity": ["1 + 0.1*a*x", "exp(0.1*a*x)", "(2 + 0.1*a) * (1 + u**2)", "2 + sin(u*x + t)"],
    "reaction": ["0", "1 + 0.1*b", "u**2", "t"],
    "wind": ["0", "0.5", "u"],
    "source": ["1 + 0.2*b", "(1 + 0.1*b) * cos(t)", "exp(-u)", "sin(x + t + 0.1*b)"],
    "dirichlet": ["0", "1 + 0.1*b*t"],
    "neumann": ["0", "0.1*a", "-0.1*u**3"],
    "capacity": ["2", "1 + 0.1*b*x", "1 + u**2"],
    "initial": ["0", "x * (1 + 0.1*a)"],
}


def by_hand(texts, a, b, in_time, cells=CELLS):
    """u at the nodes, by the same scheme, with two Gauss points in each cell."""

    def at(key, x=0.0, u=0.0, t=0.0):
        return eval(texts[key], {**vars(np), "a": a, "b": b, "x": x, "u": u, "t": t})

    def solve(t, shift, known):
        def residual(free):
            nodes, found = np.append(at("dirichlet", t=t), free), np.zeros(cells + 1)
            slope = cells * np.diff(nodes)
            for s in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
                u, rate = ((1 - s) * v[:-1] + s * v[1:] for v in (nodes, shift * (nodes - known)))
                c = {key: at(key, (np.arange(cells) + s) / cells, u, t) for key in texts}
                rest = c["capacity"] * rate + c["wind"] * slope + c["reaction"] * u - c["source"]
                found[:-1] += (1 - s) * rest / (2 * cells) - c["diffusivity"] * slope / 2
                found[1:] += s * rest / (2 * cells) + c["diffusivity"] * slope / 2
            found[-1] -= at("neumann", 1.0, nodes[-1], t)
            return found[1:]

        return np.append(at("dirichlet", t=t), optimize.root(residual, np.ones(cells), tol=1e-13).x)

    if not in_time:
        return solve(0, 0, 0)
    state = np.append(
        at("dirichlet"), at("initial", np.arange(1, cells + 1) / cells) + np.zeros(cells)
    )
    for step in range(STEPS):
        middle = solve((step + GAMMA) / STEPS, STEPS / GAMMA, state)
        state = solve((step + 1) / STEPS, STEPS / GAMMA, state + (1 / GAMMA - 1) * (middle - state))
    return state


def system_of(texts, in_time, cells=CELLS, **tables):
    time = {"end": 1, "steps": STEPS, "capacity": texts["capacity"], "initial": texts["initial"]}
    parameters = {
        "variables": dict.fromkeys("ab", UNIFORM),
        "mesh": {"cells": [cells]},
        "pde": {key: texts[key] for key in ("diffusivity", "reaction", "wind", "source")},
        "boundary": [
            {"ids": [k + 1], key: texts[key]} for k, key in enumerate(("dirichlet", "neumann"))
        ],
        "qoi": {"kind": "points", "at": [[0.25], [1.0]]},
    } | ({"time": time} if in_time else {"constants": {"t": 0}})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "problem.toml").write_text(tomli_w.dumps(parameters | tables))
        return slspg.from_file(Path(folder, "problem.toml"))


@settings(max_examples=settings().max_examples // 5)
@given(
    st.fixed_dictionaries({key: st.sampled_from(texts) for key, texts in COEFFICIENTS.items()}),
    st.sampled_from(METHODS),
    st.booleans(),
    st.sampled_from([{}, {"expectations": "sampled"}, {"operator": "nest"}]),
)
def test_a_generated_problem_has_the_solution_by_hand(texts, method, in_time, options):
    system = system_of(texts, in_time)
    weighting = slspg.Weighting("jacobi") if method == "weighted" else None
    run = slspg.solve(system, method, degree=4, check=0, weighting=weighting, **options)
    expected = by_hand(texts, 0.3, -0.6, in_time)[[1, -1]]
    assert run.outputs([0.3, -0.6])[0] == pytest.approx(expected, abs=2e-5)


COMBINATIONS = list(itertools.product(*[(False, True)] * 4))


CELLS_OF_A_COMBINATION = 16
# The number of variables, and whether two of them are correlated.
INPUTS = [(2, False), (4, True), (12, False)]


@cache
def generated(nonlinear, in_time, count, is_correlated):
    """Seeded coefficients, the weights that take the variables to a and b, and the system."""
    chance = random.Random(count + 20 * nonlinear + 40 * in_time)
    texts = {
        key: chance.choice([text for text in choices if nonlinear or not re.search(r"\bu\b", text)])
        for key, choices in COEFFICIENTS.items()
    }
    texts["source"] = chance.choice(["1 + 0.2*b", "sin(x + t + 0.1*b) + 1"])
    if nonlinear:
        texts["diffusivity"] = chance.choice(COEFFICIENTS["diffusivity"][2:])
    # a and b are sums of the variables, with falling weights.
    weights = np.zeros((2, count))
    weights[np.arange(count) % 2, np.arange(count)] = 0.5 ** (np.arange(count) // 2)
    stated = dict(texts)
    for name, row in zip("ab", weights, strict=True):
        total = " + ".join(f"{row[m]} * z{m}" for m in np.flatnonzero(row))
        stated = {key: re.sub(rf"\b{name}\b", f"({total})", text) for key, text in stated.items()}
    law = {"distribution": "normal", "std": 0.4} if is_correlated else UNIFORM
    tables = {"variables": {f"z{m}": law for m in range(count)}}
    if is_correlated:
        tables["correlation"] = [{"variables": ["z0", "z1"], "matrix": [[1, 0.6], [0.6, 1]]}]
    return texts, weights, system_of(stated, in_time, CELLS_OF_A_COMBINATION, **tables)


def check_a_combination(nonlinear, in_time, low_rank, adaptive, method):
    seed = 5 * COMBINATIONS.index((nonlinear, in_time, low_rank, adaptive)) + METHODS.index(method)
    (count, is_correlated), cells = INPUTS[seed % 3], CELLS_OF_A_COMBINATION
    texts, weights, system = generated(nonlinear, in_time, count, is_correlated)
    basis = {"tolerance": 1e-4} if adaptive else {"degree": 2 if count > 5 else 3}
    weighting = slspg.Weighting("jacobi") if method == "weighted" else None
    run = slspg.solve(
        system, method, weighting=weighting, rank="low" if low_rank else "full", **basis
    )
    assert all("time.steps" in warning for warning in run.warnings)
    assert ("rank" in run.summary()) == low_rank
    assert (run.error_estimate is not None) == adaptive and (run.history is not None) == in_time
    values = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, count))
    expected = np.array([by_hand(texts, *row, in_time, cells) for row in values @ weights.T])
    expected = expected[:, [cells // 4, -1]]
    assert slspg.solve_at(system, values) == pytest.approx(expected, rel=1e-6)
    assert (np.abs(run.outputs(values) - expected) <= 1e-2 * run.outputs.std).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("nonlinear", "in_time", "low_rank", "adaptive"), COMBINATIONS)
def test_every_combination_has_the_solution_by_hand(nonlinear, in_time, low_rank, adaptive, method):
    check_a_combination(nonlinear, in_time, low_rank, adaptive, method)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize(("nonlinear", "in_time"), [(True, False), (False, True), (True, True)])
def test_a_low_rank_adapts_on_two_ranks(nonlinear, in_time, method):
    check_a_combination(nonlinear, in_time, True, True, method)
