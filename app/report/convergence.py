"""Plots how the errors and the coefficients of a sweep fall as the basis grows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slspg.report.style import MEASURES, add_legend, label_axes, measure_label, method_style, panels
from slspg.solvers.arrays import Array

Summary = Mapping[str, Any]
# The points (x, y) of each method.
Curves = Mapping[str, Sequence[tuple[float, float]]]


def convergence_figure(runs: Sequence[Summary], spectra: Mapping[str, Array]) -> Figure:
    """Plot each error that the sweep measured, and then the norm of the coefficients by degree."""
    adaptive = any("error_estimate" in run for run in runs)
    x, x_label = ("n_psi", "number of modes") if adaptive else ("degree", "degree $p$")
    labels = {"error_estimate": "estimated error", **{m: measure_label(m) for m in MEASURES}}
    plots: list[tuple[str, str, Curves]] = []
    for measure, label in labels.items():
        curves: dict[str, list[tuple[float, float]]] = {}
        for run in runs:
            if (error := {**run, **run.get("errors", {})}.get(measure)) is not None:
                curves.setdefault(run["method"], []).append((run[x], error))
        if any(len(points) > 1 for points in curves.values()):
            plots.append((x_label, label, curves))
    sizes = {method: list(enumerate(spectrum)) for method, spectrum in spectra.items()}
    plots.append(("degree of the modes", "norm of the coefficients", sizes))

    figure, all_axes = panels(len(plots), 3 if len(plots) > 4 or len(plots) == 3 else 2, 2.8)
    for axes, plot in zip(all_axes, plots, strict=True):
        _draw(axes, *plot)
    add_legend(figure, all_axes)
    return figure


def _draw(axes: Axes, x_label: str, y_label: str, curves: Curves) -> None:
    for method, points in curves.items():
        axes.plot(*np.transpose(sorted(points)), label=method, **method_style(method))
    # Zero data gives nothing that a logarithm could show.
    if any(y > 0 for points in curves.values() for _, y in points):
        axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    label_axes(axes, x_label, y_label)
