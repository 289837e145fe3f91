"""The benchmark problems, as a Firedrake user would write them and as settings for slspg."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scipy import optimize

AFFINE = str(Path(__file__).with_name("affine.toml"))


def affine_waves(count: int) -> list[tuple[float, int, int]]:
    """The size and the two wave numbers of each term of Eigel, Gittelson, Schwab and Zander."""
    waves = []
    for m in range(1, count + 1):
        k = int(-0.5 + math.sqrt(0.25 + 2 * m))
        along_x = m - k * (k + 1) // 2
        waves.append((0.547 / m**2, along_x, k - along_x))
    return waves


def affine_settings(count: int, cells: list[int]) -> dict[str, Any]:
    terms = [
        f"{size!r} * cos({2 * kx}*pi*x) * cos({2 * ky}*pi*y) * xi[{m}]"
        for m, (size, kx, ky) in enumerate(affine_waves(count))
    ]
    return {
        "mesh": {"lower": [0] * len(cells), "upper": [1] * len(cells), "cells": cells},
        "variables.xi.count": count,
        "pde.diffusivity": " + ".join(["1", *terms]),
    }


LOGNORMAL_SETTINGS = {
    "mesh.cells": [64, 64],
    "variables.xi.count": 10,
    "fields.g.std": 0.5,
    "pde.diffusivity": "exp(g)",
    "qoi": {"kind": "integral"},
}


MANY_TERMS: dict[str, Any] = {
    "mesh.cells": [64, 64],
    "variables.xi": {"distribution": "uniform", "lower": -1, "upper": 1, "count": 49},
    "fields.g.std": 0.25,
    "fields.g.correlation_length": 1,
    "pde.diffusivity": "1 + g",
    "qoi": {"kind": "integral"},
}
# The output's mean and std. Those of the cookies are published with the UM-Bridge benchmark, and
# the others come from Sobol points, with a standard error of 2e-5 of the std.
MOMENTS = {"cookies": (0.064202367, 0.00511098), "many terms": (0.0356846642, 0.00377192)}


@dataclass
class Diffusion:
    """−∇·(κ∇u) = 1 on the unit square, with u = 0 on the boundary."""

    a: Any
    load: Any
    bc: Any
    xi: list[Any]

    def at(self, values: Any) -> None:
        for constant, value in zip(self.xi, values, strict=True):
            constant.assign(value)


def diffusion(kind: str, cells: int) -> Diffusion:
    """`affine` has eight uniform variables, and `lognormal` is diffusion-1."""
    import firedrake as fd

    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    space = fd.FunctionSpace(mesh, "Q", 1)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    xi = [fd.Constant(0.0) for _ in range(8 if kind == "affine" else 1)]
    if kind == "affine":
        kappa = 1 + sum(
            size * fd.cos(2 * fd.pi * kx * x) * fd.cos(2 * fd.pi * ky * y) * constant
            for (size, kx, ky), constant in zip(affine_waves(8), xi, strict=True)
        )
    else:
        omega = optimize.brentq(lambda w: w * math.tan(w / 2) - 0.5, 0.1, 3, xtol=1e-15)
        size = 4 / (1 + 4 * omega**2) / (0.5 + math.sin(omega) / (2 * omega))
        kappa = fd.exp(1 + size * fd.cos(omega * (x - 0.5)) * fd.cos(omega * (y - 0.5)) * xi[0])
    dx = fd.dx(degree=3)
    bc = fd.DirichletBC(space, 0, "on_boundary")
    return Diffusion(kappa * fd.inner(fd.grad(u), fd.grad(v)) * dx, v * dx, bc, xi)
