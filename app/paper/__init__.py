"""`slspg paper`: every experiment of the paper, as one report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from slspg.collective import on_root
from slspg.paper.experiments import run_experiments
from slspg.paper.page import write_page
from slspg.progress import Progress
from slspg.results.layout import RESULT
from slspg.solvers.errors import InputError


def write_paper(
    folder: Path, progress: Progress, overrides: Mapping[str, Any] | None = None
) -> None:
    """Run the experiments, with `overrides` applied to each, and write the report. Collective."""
    if on_root(MPI.COMM_WORLD, (folder / RESULT).exists):
        raise InputError(f"'{folder}' holds the results of a run. Use another folder", "--output")
    data = run_experiments(progress, overrides or {})
    progress.status("drawing the figures")
    on_root(MPI.COMM_WORLD, lambda: write_page(data, folder))
