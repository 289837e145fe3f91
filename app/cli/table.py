"""Prints the end of `slspg run`: the errors by method and degree, and then the outputs."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from slspg.report.answers import Answer, answers_of, sentences
from slspg.results.exports import check_figures
from slspg.results.layout import RUNS_TABLE, SUMMARY
from slspg.results.reader import Results
from slspg.text import counted, visible

_MEASURES = {
    "eta_A": "energy",
    "eta_r": "residual",
    "eta_e": "solution",
    "eta_Q": "outputs",
    "eta_M": "weighted residual",
}
_SIZES = ("method", "degree", "n_psi", "rank", "iterations")
_ERRORS = (*_MEASURES, "error_estimate", "qoi_estimate")
_CHECKS = ("check", "check_solution", "check_qoi")
# These limits keep what is printed within a terminal of 80 columns and 24 lines.
_WIDTH = 80
_MOST_ROWS = 8
_MOST_OUTPUTS, _OUTPUTS_OF_MANY = 5, 3


def _row(run: dict[str, Any], digits: int, *, verbose: bool) -> dict[str, str]:
    errors, checks = {**run, **run.get("errors", {})}, check_figures(run)
    if checks and not verbose:
        checks = {"check": max(checks.values())}
    return {
        **{key: str(run[key]) for key in _SIZES if key in run},
        **{key: f"{errors[key]:.{digits}e}" for key in _ERRORS if key in errors},
        **{key: f"{value:.1e}" for key, value in checks.items()},
        "seconds": f"{run['seconds']['total']:.2f}",
    }


def _aligned(rows: Sequence[dict[str, str]], left_out: Sequence[str]) -> list[str]:
    columns = []
    for key in (*_SIZES, *_ERRORS, *_CHECKS, "seconds"):
        if key not in left_out and any(key in row for row in rows):
            cells = [key, *(row.get(key, "-") for row in rows)]
            align, width = str.ljust if key == "method" else str.rjust, max(map(len, cells))
            columns.append([align(cell, width) for cell in cells])
    return ["  ".join(cells) for cells in zip(*columns, strict=True)]


def _table(runs: Sequence[dict[str, Any]], *, verbose: bool) -> list[str]:
    """Return the lines of the table. If it is too wide, drop the costs and then one digit."""
    costs = ("iterations", "seconds")
    for left_out, digits in (((), 3), (costs[:1], 3), (costs, 3), (costs, 2)):
        lines = _aligned([_row(run, digits, verbose=verbose) for run in runs], left_out)
        if verbose or len(lines[0]) <= _WIDTH:
            break
    return lines


def _legend(runs: Sequence[dict[str, Any]], n_runs: int) -> Iterator[str]:
    if measures := [key for key in _MEASURES if any(key in run.get("errors", {}) for run in runs)]:
        listed = ", ".join(f"{key[-1]} {_MEASURES[key]}" for key in measures)
        yield f"Each eta is a squared relative error: {listed}."
    if any("check" in run for run in runs):
        yield "The check is the error against deterministic solves, relative to the std."
    if len(runs) < n_runs:
        yield f"These are the largest bases. {RUNS_TABLE} and --verbose have all {n_runs} runs."


def _details(answer: Answer) -> Iterator[str]:
    if answer.exceedance:
        yield f"The probability that it exceeds {answer.limit:g} is {answer.exceedance}."
    if len(answer.inputs) > 1:
        indices = ", ".join(f"{each.name} {each.total:.2f}" for each in answer.inputs[:4])
        yield f"Its total Sobol indices are {indices}."
    yield answer.trust


def _answers(results: Results, *, verbose: bool) -> Iterator[str]:
    run = results.find()
    count = len(run.summary.get("qoi", {}).get("mean", ()))
    most = _MOST_OUTPUTS if verbose or count <= _MOST_OUTPUTS else _OUTPUTS_OF_MANY
    when = f" at t = {run.summary['history']['times'][-1]:g}" if "history" in run.summary else ""
    for answer in answers_of(results, run, most):
        mean, std = answer.moments
        moments = f"mean {mean}, std {std}, 90% from {answer.interval}"
        value = moments if answer.varies else f"{mean}, which does not vary"
        yield f"{answer.name}{when} by {run.summary['method']}: {value}"
        for detail in _details(answer):
            yield from (f"    {line}" for line in textwrap.wrap(detail, _WIDTH - 4))
    if count > most:
        yield f"{SUMMARY} has {counted(count - most, 'more output')}."


def print_results(results: Results, *, verbose: bool = False) -> None:
    """Print the table of errors and the first outputs.

    For a long sweep the table has only each method's largest basis, unless `verbose` is set.
    """
    runs = [run.summary for run in results.runs]
    if len(runs) > _MOST_ROWS and not verbose:
        runs = [results.find(name).summary for name in dict.fromkeys(r["method"] for r in runs)]
    legend = textwrap.wrap(
        " ".join(_legend(runs, len(results.runs))), _WIDTH, break_on_hyphens=False
    )
    table = [*_table(runs, verbose=verbose), *legend]
    ending = [*sentences(results.notes), *_answers(results, verbose=verbose)]
    print("\n".join(map(visible, ["", *table, "", *ending])))
