"""Writes the summary, the resolved parameters and the VTK files beside the result file."""

import csv
import io
import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from slspg.results.files import slabs, write_text
from slspg.results.layout import FIELDS, FORMAT, FRAME, RESOLVED, RUNS_TABLE, SERIES, SUMMARY
from slspg.results.reader import Results
from slspg.results.vtu import write_vtu
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import FieldMoments, Geometry
from slspg.solvers.surrogate.expansion import Expansion

_SERIES = """<?xml version="1.0"?>
<VTKFile type="Collection" version="0.1">
<Collection>
{}</Collection>
</VTKFile>
"""


def check_figures(run: dict[str, Any]) -> dict[str, float]:
    """Return the spot check's errors of the solution and of the worst output."""
    check = run.get("check", {})
    return {
        f"check_{key}": float(np.max(check[key])) for key in ("solution", "qoi") if key in check
    }


def write_summary(folder: Path, runs: Sequence[dict[str, Any]], **facts: Any) -> None:
    """Write summary.json, and the same runs as the table runs.csv."""
    # The lists of the outputs' statistics stay in the JSON. No text in the table is the user's.
    rows = [
        {
            **{key: value for key, value in run.items() if not isinstance(value, dict | list)},
            **run.get("errors", {}),
            **check_figures(run),
            **{f"seconds_{key}": value for key, value in run.get("seconds", {}).items()},
        }
        for run in runs
    ]
    table = io.StringIO()
    writer = csv.DictWriter(table, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows(rows)
    summary = {"format": FORMAT, **facts, "runs": runs}
    write_text(folder / SUMMARY, json.dumps(summary, indent=1, allow_nan=False) + "\n")
    write_text(folder / RUNS_TABLE, table.getvalue())


def write_resolved(folder: Path, parameters: dict[str, Any], provenance: dict[str, Any]) -> None:
    if not parameters:
        return
    command = shlex.join(["slspg", "run", RESOLVED, *provenance["petsc_options"]])
    record = {**parameters, "provenance": {"command": command, **provenance}}
    heading = "# What was solved, with every default. provenance.command repeats the run.\n\n"
    write_text(folder / RESOLVED, heading + tomli_w.dumps(record))


def write_fields(results: Results) -> None:
    """Write a VTK file of each method's largest basis, and a time series for a transient run."""
    if (geometry := results.geometry) is None:
        return
    variables = results.variables
    sobol = [f"sobol_{kind}_{name}" for kind in ("first", "total") for name in variables.names]

    def statistics(slab: Expansion) -> list[Array]:
        mean, variance = slab.mean_and_variance()
        return [mean, np.sqrt(variance), *slab.sobol_indices().T, *slab.sobol_indices(True).T]

    for method in dict.fromkeys(run.summary["method"] for run in results.runs):
        run, path = results.find(method), results.path.with_name(FIELDS.format(method))
        if moments := run.field_moments():
            _write_field_moments(path, geometry, moments)
        else:
            values = map(statistics, run.slabs(variables))
            write_vtu(path, geometry, dict.fromkeys(["mean", "std", *sobol], 1), values)
        entries = []
        for k, frame in enumerate(run.frames()):
            name = FRAME.format(method, f"{k:04d}")
            _write_field_moments(path.with_name(name), geometry, frame.field_moments)
            entries.append(f'<DataSet timestep="{frame.time!r}" file="{name}"/>\n')
        if entries:
            write_text(path.with_name(SERIES.format(method)), _SERIES.format("".join(entries)))


def _write_field_moments(path: Path, geometry: Geometry, moments: Sequence[FieldMoments]) -> None:
    # VTK's vectors have three components.
    widths = [3 if field.mean.shape[1] == 2 else field.mean.shape[1] for field in moments]
    prefixes = [f"{field.name}_" for field in moments] if len(moments) > 1 else [""]
    fields = {
        prefix + kind: (getattr(field, kind), width)
        for field, prefix, width in zip(moments, prefixes, widths, strict=True)
        for kind in ("mean", "std")
    }
    padded = (
        [np.pad(a[rows], ((0, 0), (0, width - a.shape[1]))) for a, width in fields.values()]
        for rows in slabs((len(geometry.points), sum(widths)))
    )
    write_vtu(path, geometry, {name: width for name, (_, width) in fields.items()}, padded)
