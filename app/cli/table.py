"""The table of errors by method and degree."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from slspg.progress import on_terminal
from slspg.results.exports import check_figures

_ERRORS = ("eta_A", "eta_r", "eta_e", "eta_Q", "eta_M", "error_estimate", "qoi_estimate")
_CHECKS = ("check_solution", "check_qoi")
_OUTPUTS_SHOWN = 5


def _row(run: dict[str, Any]) -> dict[str, str]:
    errors = {**run, **run.get("errors", {})}
    return {
        **{
            key: str(run[key])
            for key in ("method", "degree", "n_psi", "rank", "iterations")
            if key in run
        },
        **{key: f"{errors[key]:.3e}" for key in _ERRORS if key in errors},
        **{key: f"{value:.1e}" for key, value in check_figures(run).items()},
        "seconds": f"{run['seconds']['total']:.2f}",
    }


def print_runs(runs: Sequence[dict[str, Any]]) -> None:
    """The runs, then the last one's outputs where they are few."""
    rows = list(map(_row, runs))
    order = ("method", "degree", "n_psi", "rank", "iterations", *_ERRORS, *_CHECKS, "seconds")
    columns = [key for key in order if any(key in row for row in rows)]
    table = Table(box=box.SIMPLE_HEAD if on_terminal() else None, pad_edge=False)
    for key in columns:
        table.add_column(key, justify="left" if key == "method" else "right")
    for row in rows:
        table.add_row(*(row.get(key, "-") for key in columns))
    print()
    # A narrow terminal may wrap the lines, but no digit is cut.
    Console(width=200, force_terminal=on_terminal()).print(table)
    print()
    last = runs[-1]
    if "qoi" in last and len(last["qoi"]["mean"]) <= _OUTPUTS_SHOWN:
        for k, (mean, std) in enumerate(zip(last["qoi"]["mean"], last["qoi"]["std"], strict=True)):
            print(f"q[{k}] by {last['method']}: mean {mean:.8g}, std {std:.8g}")
