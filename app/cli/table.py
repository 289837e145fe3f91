"""What a run ends with: its errors by method and degree, and then its outputs."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from slspg.progress import on_terminal
from slspg.report.answers import Answer, answers_of, sentences
from slspg.results.exports import check_figures
from slspg.results.reader import Results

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


def _print_runs(runs: Sequence[dict[str, Any]]) -> None:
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


def _details(answer: Answer) -> Iterator[str]:
    if answer.exceedance:
        yield f"The chance that it exceeds {answer.limit:g} is {answer.exceedance}."
    if len(answer.inputs) > 1:
        shares = ", ".join(f"{each.name} {each.total:.2f}" for each in answer.inputs[:4])
        yield f"Its total Sobol indices are {shares}."
    yield answer.trust


def print_results(results: Results) -> None:
    _print_runs([run.summary for run in results.runs])
    run = results.find()
    answers = answers_of(results, run, _OUTPUTS_SHOWN)
    when = f" at t = {run.summary['history']['times'][-1]:g}" if "history" in run.summary else ""
    for answer in answers:
        mean, std = answer.moments
        spread = f"mean {mean}, std {std}, 90% from {answer.interval}"
        print(f"{answer.name}{when} by {run.summary['method']}: ", end="")
        print(spread if answer.varies else f"{mean}, which does not vary")
        print("".join(f"    {line}\n" for line in _details(answer)), end="")
    if answers and (more := len(run.summary["qoi"]["mean"]) - len(answers)):
        print(f"and {more} more outputs")
    for sentence in sentences(results.notes):
        print(sentence)
