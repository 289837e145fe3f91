"""Reading results, finished or not, with neither MPI, PETSc nor Firedrake."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slspg.results.formats import stored_law
from slspg.results.layout import INPUTS_FORMAT, PIECE, RESULT
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.chaos.laws import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.expansion import Expansion, Outputs
from slspg.solvers.system import Geometry
from slspg.text import reason

_SLAB_BYTES = 2**26


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (found := int(file.attrs["format"])) > INPUTS_FORMAT:
                raise ValueError(f"it has format {found}, which needs a later version of slspg")
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot read '{path}' as a result of slspg: {reason(error)}") from None


def _varies(group: h5py.Group, rows: slice = slice(None)) -> Array | None:
    return group["varies"][rows].astype(bool) if "varies" in group else None


@dataclass(frozen=True)
class StoredRun:
    """The group `runs/NAME` of the file at `path`. `summary` is its entry of summary.json."""

    path: Path
    name: str
    summary: dict[str, Any]
    warnings: list[str]

    def expansion(self, variables: Variables, rows: slice = slice(None)) -> Expansion:
        """The solution at these rows of the free nodes, at the prescribed ones, and its outputs."""
        with _reading(self.path) as file:
            run = file[f"runs/{self.name}"]
            basis, outputs = Basis(variables, run["indices"][()].astype(int)), None
            if "outputs" in run:
                factors = map(Formula.from_list, json.loads(run["outputs/factors"][()]))
                coefficients = run["outputs/coefficients"][()]
                outputs = Outputs(basis, list(factors), coefficients, _varies(run["outputs"]))
            free, prescribed = run["coefficients"][rows], run["prescribed"][()]
            return Expansion(basis, free, prescribed, outputs, varies=_varies(run, rows))


def runs_in(path: Path) -> list[StoredRun]:
    with _reading(path) as file:
        return [
            StoredRun(path, name, json.loads(run["summary"][()]), json.loads(run["warnings"][()]))
            for name, run in file["runs"].items()
        ]


class Results:
    """What a results folder holds. `runs` are in the order in which they were solved."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        given = Path(folder)
        self.path = given if given.is_file() else given / RESULT
        if not self.path.is_file():
            raise InputError(f"'{folder}' holds no results: there is no {RESULT} in it")
        with _reading(self.path) as file:
            self.format = int(file.attrs["format"])
            self.problem: dict[str, Any] = json.loads(file["problem"][()])
            self.provenance: dict[str, Any] = json.loads(file["provenance"][()])
            self.notes: dict[str, Any] = json.loads(file["notes"][()])
        pieces = sorted(self.path.parent.glob(PIECE.format("[0-9]*")))
        found = {run.name: run for path in (*pieces, self.path) for run in runs_in(path)}
        self.runs = [found[name] for name in sorted(found, key=int)]

    @cached_property
    def variables(self) -> Variables:
        with _reading(self.path) as file:
            names, kinds, parameters = (
                file["variables"][key].asstr()[()].tolist()
                for key in ("names", "distributions", "parameters")
            )
            described = list(zip(kinds, parameters, strict=True))
            laws = {
                (kind, text): stored_law(self.format, kind, json.loads(text))
                for kind, text in set(described)
            }
            variables = Variables(names, [laws[description] for description in described])
            correlation = file["variables"].get("correlation")
            return variables if correlation is None else variables.correlated(correlation[()])

    @cached_property
    def geometry(self) -> Geometry | None:
        """The mesh, or None for a problem of matrices."""
        with _reading(self.path) as file:
            if (mesh := file.get("mesh")) is None:
                return None
            kind, degree = mesh.attrs["cell_type"], int(mesh.attrs["degree"])
            return Geometry(mesh["points"][()], mesh["cells"][()], kind, degree)

    def find(self, method: str | None = None, degree: int | None = None) -> StoredRun:
        """Of the runs that match, the one with the largest basis; of several such, the last."""
        matches = [
            run
            for run in self.runs
            if (method is None or run.summary["method"] == method.strip().lower())
            and degree in (None, run.summary["degree"])
        ]
        if not matches:
            stored: dict[str, list[int]] = {}
            for run in self.runs:
                stored.setdefault(run.summary["method"], []).append(run.summary["degree"])
            listing = ", ".join(f"{name} at degrees {found}" for name, found in stored.items())
            raise InputError(f"'{self.path}' has no such run; it has {listing or 'no runs yet'}")
        return max(reversed(matches), key=lambda run: run.summary["n_psi"])

    def nodal_statistics(self, run: StoredRun) -> dict[str, Array]:
        """`mean`, `std`, `sobol_first` and `sobol_total` at the free, then the prescribed nodes.

        The coefficients are read a slab at a time, so they need not fit on one rank.
        """

        def statistics(part: Expansion, prescribed: bool) -> tuple[Array, ...]:
            mean, variance = part.mean_and_variance(prescribed)
            sobol = (part.sobol_indices(total, prescribed) for total in (False, True))
            return mean, np.sqrt(variance), *sobol

        step = max(_SLAB_BYTES // (8 * run.summary["n_psi"]), 1)
        parts = []
        for start in range(0, max(run.summary["n_x"], 1), step):
            slab = run.expansion(self.variables, slice(start, start + step))
            parts.append(statistics(slab, False))
        columns = map(np.concatenate, zip(*parts, statistics(slab, True), strict=True))
        return dict(zip(("mean", "std", "sobol_first", "sobol_total"), columns, strict=True))


def load(
    folder: str | PathLike[str], method: str | None = None, degree: int | None = None
) -> Expansion:
    """A stored expansion, whole, with the free nodes sorted by z, then y, then x.

    Of the runs that match `method` and `degree`, it is the last one with the largest basis.
    """
    results = Results(folder)
    return results.find(method, degree).expansion(results.variables)
