"""Generated parameter files on an interval, against the dense oracle, relative to the spread."""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from dense_oracle import Oracle, normal_rule, tensor
from hypothesis import given, note, settings
from hypothesis import strategies as st
from scipy import special

import slspg

CELLS = 5
# By the number of variables.
NODES = {1: 60, 2: 30, 3: 13, 4: 8, 5: 6}
DEGREES = {1: 5, 2: 4, 3: 3, 4: 2, 5: 2}


def jacobi_rule(count, a, b, lower, upper):
    x, w = special.roots_jacobi(count, b - 1, a - 1)
    return lower + (upper - lower) * (x + 1) / 2, w / w.sum()


def gamma_rule(count, shape, scale):
    x, w = special.roots_genlaguerre(count, shape - 1)
    return scale * x, w / w.sum()


@dataclass(frozen=True)
class Variable:
    """`rule(count)` is in the coordinate of the polynomials, which is log ξ if `is_log`."""

    table: dict
    rule: callable
    is_log: bool = False

    def nodes(self, count):
        t, w = self.rule(count)
        return np.exp(t) if self.is_log else t, w

    def standardised(self, name):
        t, w = self.rule(4)
        mean, std = float(w @ t), float(np.sqrt(w @ (t - w @ t) ** 2))
        return f"(({f'log({name})' if self.is_log else name} - {mean!r}) / {std!r})"


def law(distribution, rule, is_log=False, **parameters):
    return Variable({"distribution": distribution, **parameters}, rule, is_log)


BOUNDED = [
    law("uniform", lambda n: jacobi_rule(n, 1, 1, -1, 1), lower=-1, upper=1),
    law("uniform", lambda n: jacobi_rule(n, 1, 1, 2e11, 3e11), lower=2e11, upper=3e11),
    law("beta", lambda n: jacobi_rule(n, 2, 4, 0, 1e-9), a=2, b=4, upper=1e-9),
    law("loguniform", lambda n: jacobi_rule(n, 1, 1, -6, 0), True, a=float(np.exp(-6)), b=1),
]
UNBOUNDED = [
    law("normal", normal_rule),
    law("normal", lambda n: normal_rule(n, 293, 2), mean=293, std=2),
    law("lognormal", lambda n: normal_rule(n, -20, 0.5), True, mu=-20, sigma=0.5),
    law("gamma", lambda n: gamma_rule(n, 9, 3), shape=9, scale=3),
]


def field(z):
    return " + ".join(f"{z_m} * cos({m + 1} * x) / {m + 1}" for m, z_m in enumerate(z))


def layers(z):
    return "".join(
        f"exp(0.2 * {z_m}) if x < {0.2 * (m + 1):.1f} else " for m, z_m in enumerate(z)
    ) + ("1")


DIFFUSIVITIES = {
    "constant": lambda z: "2",
    "scalar": lambda z: f"(1 + x) * exp(0.1 * ({' + '.join(z)}))",
    "quadratic": lambda z: f"1 + 0.02 * x * ({z[0]} - {z[-1]} + 1)**2",
    "layers": layers,
    "exponential": lambda z: f"exp(0.2 * ({field(z)}))",
    "entangled": lambda z: f"2 + 0.5 * sin(3 * x + 0.2 * {z[0]} * (1 + x) + 0.1 * {z[-1]})",
}
BOUNDED_DIFFUSIVITIES = {"affine": lambda z: f"1 + 0.08 * ({field(z)})"}
SOURCES = {
    "zero": lambda z: "0",
    "constant": lambda z: "3",
    "zero mean": field,
    "product": lambda z: f"{z[0]} * ({z[-1]} + x)",
    "far from the origin": lambda z: f"((x + 100000) - (100000.5 + 0.125 * {z[0]}))**4",
}
FEW_SOURCES = {"moving": lambda z: f"exp(-(x - (0.5 + 0.03 * {z[-1]}))**2 / 0.006)"}
BOUNDARY_VALUES = {
    "zero": lambda z: "0",
    "constant": lambda z: "293",
    "zero mean": lambda z: z[-1],
}


@dataclass(frozen=True)
class Problem:
    """−(κu′)′ + wu′ = f, with u(0) = g, and u(1) = g or κu′(1) = `flux` − `robin`·u(1).

    f has a point source at 0.6.
    """

    variables: list
    diffusivity: str
    wind: str
    source: str
    boundary_value: str
    flux: str | None
    robin: str | None
    point_source: str
    output_scale: str

    def system(self):
        ends = [{"ids": [1] if self.flux else [1, 2], "dirichlet": self.boundary_value}]
        if self.flux and self.robin:
            ambient = f"({self.flux}) / ({self.robin})"
            ends.append({"ids": [2], "robin": self.robin, "ambient": ambient})
        elif self.flux:
            ends.append({"ids": [2], "neumann": self.flux})
        parameters = {
            "variables": {f"v{m}": variable.table for m, variable in enumerate(self.variables)},
            "mesh": {"cells": [CELLS]},
            "pde": {"diffusivity": self.diffusivity, "source": self.source, "wind": [self.wind]},
            "boundary": [*ends, {"at": [[0.6]], "source": self.point_source}],
            "qoi": {"kind": "points", "at": [[0.4], [0.8]], "scale": self.output_scale},
            "basis": {"degree": 1},
        }
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "problem.toml")
            path.write_text(tomli_w.dumps(parameters))
            return slspg.from_file(path)

    def oracle(self, degree, includes):
        """Linear elements by hand, with two Gauss points in each cell."""
        rule = tensor(*(v.nodes(NODES[len(self.variables)]) for v in self.variables))
        names = {f"v{m}": column for m, column in enumerate(rule[0].T)}
        names |= {function.__name__: function for function in (np.exp, np.log, np.sin, np.cos)}

        def at(expression, x=0.0):
            return eval(expression, {**names, "x": x}) + np.zeros(len(rule[1]))

        a, b = np.zeros((len(rule[1]), CELLS + 1, CELLS + 1)), np.zeros((len(rule[1]), CELLS + 1))
        slopes = np.array([-CELLS, CELLS])
        for cell in range(CELLS):
            for s in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
                x, values, own = (cell + s) / CELLS, np.array([1 - s, s]), slice(cell, cell + 2)
                for expression, test in (self.diffusivity, slopes), (self.wind, values):
                    local = np.outer(test, slopes) / (2 * CELLS)
                    a[:, own, own] += at(expression, x)[:, None, None] * local
                b[:, own] += at(self.source, x)[:, None] * values / (2 * CELLS)
        b[:, -1] += at(self.flux or "0")
        b[:, 3] += at(self.point_source)
        a[:, -1, -1] += at(self.robin or "0")
        fixed, free = ([0], slice(1, None)) if self.flux else ([0, -1], slice(1, -1))
        b -= a[:, :, fixed].sum(axis=2) * at(self.boundary_value)[:, None]
        is_log = [variable.is_log for variable in self.variables]

        def coordinates(points):
            return np.log(points, where=is_log, out=points.copy())

        oracle = Oracle(None, None, rule, degree, None, includes, coordinates)
        oracle.a, oracle.b = a[:, free, free], b[:, free]
        oracle.f = at(self.output_scale)[:, None, None] * np.eye(CELLS + 1)[[2, 4], free]
        return oracle


@st.composite
def problems(draw):
    count = draw(st.integers(1, 5))
    bounded = draw(st.booleans())
    laws = st.sampled_from(BOUNDED if bounded else UNBOUNDED + BOUNDED)
    variables = [draw(laws) for _ in range(count)]
    z = [variable.standardised(f"v{m}") for m, variable in enumerate(variables)]

    def one_of(kinds):
        return kinds[draw(st.sampled_from(list(kinds)))](z)

    return Problem(
        variables,
        diffusivity=one_of(DIFFUSIVITIES | (BOUNDED_DIFFUSIVITIES if bounded else {})),
        wind=draw(st.sampled_from(["0", "0", "1.5", f"0.5 * cos(0.3 * {z[0]})"])),
        source=one_of(SOURCES | (FEW_SOURCES if count <= 2 else {})),
        boundary_value=one_of(BOUNDARY_VALUES),
        flux=draw(st.sampled_from([None, "0", "1", z[0]])),
        robin=draw(st.sampled_from([None, "3", f"exp(0.1 * {z[-1]})"])),
        point_source=draw(st.sampled_from(["0", "0", z[0]])),
        output_scale=draw(st.sampled_from(["1", f"1 + 0.1 * {z[0]}"])),
    )


@st.composite
def bases(draw, count):
    """Keywords of `solve`, and whether a multi-index belongs to that basis."""
    degree = draw(st.integers(1, DEGREES[count]))
    kinds = {"total": sum, "hyperbolic": lambda index: np.sqrt(index).sum() ** 2 - 1e-9}
    kinds |= {"tensor": max} if count <= 2 else {}
    kind = draw(st.sampled_from(list(kinds)))
    return {"degree": degree, "kind": kind}, lambda index: kinds[kind](index) <= degree


@pytest.mark.filterwarnings("ignore::slspg.AccuracyWarning")
@settings(max_examples=settings().max_examples * 3 // 5)
@given(
    problems(),
    st.sampled_from(["galerkin", "residual", "pseudospectral", "goal", "weighted"]),
    st.data(),
)
def test_a_generated_problem_has_the_oracles_minimiser(problem, method, data):
    count = len(problem.variables)
    basis, includes = data.draw(bases(count))
    operator = data.draw(st.sampled_from(["kronecker", "nest"] if count <= 3 else ["kronecker"]))
    note(basis)
    oracle = problem.oracle(basis["degree"], includes)
    weights = np.diag(np.linspace(1, 3, oracle.b.shape[1]))
    weighting = slspg.Weighting(weights) if method == "weighted" else None
    sampled = operator == "kronecker" and data.draw(st.booleans())
    settings = {"expectations": "sampled", "samples": 4096} if sampled else {"operator": operator}
    if method in ("residual", "weighted"):
        settings["preconditioner"] = data.draw(st.sampled_from(["auto", "kronecker", "rows"]))
    solve = partial(slspg.solve, problem.system(), method, weighting=weighting, check=0, **basis)
    run = solve(**settings, rank=data.draw(st.sampled_from(["full", "low"])))
    expected = oracle.solve(method, weighting and (lambda _: weights))

    def size(values):
        return np.sqrt(oracle.rule[1] @ np.square(values).sum(axis=1))

    spread = size(oracle.u - oracle.rule[1] @ oracle.u)
    # The oracle's own rule is coarse for many variables.
    allowed = (1e-6 if count <= 3 else 1e-4) * spread + 1e-11 * size(oracle.u)
    if sampled:
        # The rule's error multiplies that of the basis.
        allowed += 0.2 * size(oracle.u - expected)
    assert size(oracle.values(run.expansion) - expected) <= allowed
    outputs = np.einsum("qoi,qi->qo", oracle.f, expected)
    assert size(run.expansion.outputs(oracle.rule[0]) - outputs) <= 2 * allowed
