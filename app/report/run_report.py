"""Writes the report of a results folder, as one HTML file with its images inside."""

import base64
import io
import json
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from slspg.report import density
from slspg.report.answers import answers_of, sentences
from slspg.report.convergence import convergence_figure
from slspg.report.fields import field_figure
from slspg.report.history import history_figure
from slspg.report.style import MEASURES, render_page, save
from slspg.results.files import write_text
from slspg.results.layout import FIELDS, REPORT, RESOLVED, RESULT, RUNS_TABLE, SERIES, SUMMARY
from slspg.results.reader import Results, StoredRun
from slspg.solvers.arrays import Array
from slspg.solvers.methods import METHODS
from slspg.text import visible

# Each output and each field takes a drawing, so these bound the length of the page and the time to
# make it. Six fields are enough for a velocity and a pressure in three dimensions.
_MOST_OUTPUTS = 24
_MOST_FIELDS = 6


def write_run_report(folder: Path) -> None:
    """Write index.html from the finished results in `folder`. It needs neither MPI nor PETSc."""
    results = Results(folder)
    summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    runs = summary["runs"]
    largest = {method: results.find(method) for method in dict.fromkeys(r["method"] for r in runs)}
    shown = results.find()
    answers = answers_of(results, shown, _MOST_OUTPUTS)
    spectra = {method: _spectrum(results, run) for method, run in largest.items()}
    fields = [
        (visible(name), _embedded(field_figure(results.geometry, values, shown.summary["method"])))
        for name, values in islice(_fields(results, shown), _MOST_FIELDS)
    ]
    files = [SUMMARY, RUNS_TABLE, RESOLVED, RESULT, *map(FIELDS.format, largest)]
    files += map(SERIES.format, largest)
    has_history = bool(answers) and "history" in shown.summary
    names = [answer.name for answer in answers]
    copula = results.variables.copula
    page = render_page(
        "slspg.report",
        "run.html",
        title=f"slspg: {folder.resolve().name}",
        summary=summary,
        shown=shown.summary,
        variables=results.variables.names,
        correlated=[visible(results.variables.names[m]) for m in copula.members] if copula else [],
        answers=[(a, density.density_of(a) if a.varies else None) for a in answers],
        size=(density.WIDTH, density.HEIGHT),
        notes=list(sentences(summary.get("notes", {}))),
        history=_embedded(history_figure(shown.summary, names)) if has_history else None,
        fields=fields,
        convergence=_embedded(convergence_figure(runs, spectra)),
        outputs=[run.summary for run in largest.values() if "qoi" in run.summary],
        routes=[(METHODS[name], run.summary) for name, run in largest.items()],
        measures=[m for m in MEASURES if any(m in run.get("errors", {}) for run in runs)],
        files=[name for name in files if (folder / name).exists()],
        resolved=(folder / RESOLVED).read_text(encoding="utf-8")
        if results.problem["parameters"]
        else None,
    )
    write_text(folder / REPORT, page)


def _fields(results: Results, run: StoredRun) -> Iterator[tuple[str, Array]]:
    """Yield the name of each scalar field or component, with its nodal mean and std."""
    if not (fields := run.field_moments()):
        yield "The solution", _mean_and_std(results, run)
    for field in fields:
        for k, columns in enumerate(zip(field.mean.T, field.std.T, strict=True)):
            is_scalar = field.mean.shape[1] == 1
            yield field.name if is_scalar else f"{field.name}[{k}]", np.column_stack(columns)


def _mean_and_std(results: Results, run: StoredRun) -> Array:
    """Return the mean and the std of each node, mapped from a temporary file to save memory."""
    with tempfile.TemporaryFile(dir=results.path.parent) as file:
        for slab in run.slabs(results.variables):
            mean, variance = slab.mean_and_variance()
            file.write(np.column_stack([mean, np.sqrt(variance)]).tobytes())
        file.flush()
        return np.asarray(np.memmap(file, float, "r")).reshape(-1, 2)


def _spectrum(results: Results, run: StoredRun) -> Array:
    """Return the Frobenius norm of the coefficients of each total degree."""
    squares = np.zeros(run.summary["n_psi"])
    for slab in run.slabs(results.variables, with_prescribed=False):
        if slab.mixing is None:
            squares += np.einsum("ij,ij->j", slab.columns, slab.columns)
        else:
            squares += np.einsum(
                "ij,ij->j", slab.in_modes(slab.columns.T @ slab.columns), slab.mixing
            )
    return np.asarray(np.sqrt(np.bincount(slab.basis.indices.sum(axis=1), squares)))


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    save(figure, image, "png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
