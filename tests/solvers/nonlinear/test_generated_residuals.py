"""Generated nonlinear and transient files on an interval, against linear elements by hand."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import slspg

CELLS, STEPS, GAMMA = 4, 4, 1 - 0.5**0.5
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


def by_hand(texts, a, b, in_time):
    """u at the nodes, by the same scheme, with two Gauss points in each cell."""

    def at(key, x=0.0, u=0.0, t=0.0):
        return eval(texts[key], {**vars(np), "a": a, "b": b, "x": x, "u": u, "t": t})

    def solve(t, shift, known):
        def residual(free):
            nodes, found = np.append(at("dirichlet", t=t), free), np.zeros(CELLS + 1)
            slope = CELLS * np.diff(nodes)
            for s in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
                u, rate = ((1 - s) * v[:-1] + s * v[1:] for v in (nodes, shift * (nodes - known)))
                c = {key: at(key, (np.arange(CELLS) + s) / CELLS, u, t) for key in texts}
                rest = c["capacity"] * rate + c["wind"] * slope + c["reaction"] * u - c["source"]
                found[:-1] += (1 - s) * rest / (2 * CELLS) - c["diffusivity"] * slope / 2
                found[1:] += s * rest / (2 * CELLS) + c["diffusivity"] * slope / 2
            found[-1] -= at("neumann", 1.0, nodes[-1], t)
            return found[1:]

        return np.append(at("dirichlet", t=t), optimize.root(residual, np.ones(CELLS), tol=1e-13).x)

    if not in_time:
        return solve(0, 0, 0)
    state = np.append(
        at("dirichlet"), at("initial", np.arange(1, CELLS + 1) / CELLS) + np.zeros(CELLS)
    )
    for step in range(STEPS):
        middle = solve((step + GAMMA) / STEPS, STEPS / GAMMA, state)
        state = solve((step + 1) / STEPS, STEPS / GAMMA, state + (1 / GAMMA - 1) * (middle - state))
    return state


@settings(max_examples=settings().max_examples // 5)
@given(
    st.fixed_dictionaries({key: st.sampled_from(texts) for key, texts in COEFFICIENTS.items()}),
    st.sampled_from(["galerkin", "residual", "pseudospectral", "goal", "weighted"]),
    st.booleans(),
    st.sampled_from([{}, {"expectations": "sampled"}, {"operator": "nest"}]),
)
def test_a_generated_problem_has_the_solution_by_hand(texts, method, in_time, options):
    time = {"end": 1, "steps": STEPS, "capacity": texts["capacity"], "initial": texts["initial"]}
    parameters = {
        "variables": {name: {"distribution": "uniform", "lower": -1, "upper": 1} for name in "ab"},
        "mesh": {"cells": [CELLS]},
        "pde": {key: texts[key] for key in ("diffusivity", "reaction", "wind", "source")},
        "boundary": [
            {"ids": [k + 1], key: texts[key]} for k, key in enumerate(("dirichlet", "neumann"))
        ],
        "qoi": {"kind": "points", "at": [[0.25], [1.0]]},
    } | ({"time": time} if in_time else {"constants": {"t": 0}})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "problem.toml").write_text(tomli_w.dumps(parameters))
        system = slspg.from_file(Path(folder, "problem.toml"))
    weighting = slspg.Weighting("jacobi") if method == "weighted" else None
    run = slspg.solve(system, method, degree=4, check=0, weighting=weighting, **options)
    expected = by_hand(texts, 0.3, -0.6, in_time)[[1, -1]]
    assert run.outputs([0.3, -0.6])[0] == pytest.approx(expected, abs=2e-5)
