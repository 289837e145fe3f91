"""Plots the mean of each output over time, within a band of two standard deviations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from slspg.report.style import label_axes, method_style, panels


def history_figure(run: Mapping[str, Any], names: Sequence[str]) -> Figure:
    """Plot a panel for each of the first outputs, which have these `names`."""
    times, mean, std = (np.array(run["history"][key], float) for key in ("times", "mean", "std"))
    colour = method_style(run["method"])["color"]
    figure, all_axes = panels(len(names), 3 if len(names) > 4 else 2, 2.6)
    for axes, name, middle, width in zip(all_axes, names, mean.T, 2 * std.T, strict=False):
        axes.fill_between(times, middle - width, middle + width, color=colour, alpha=0.25, lw=0)
        axes.plot(times, middle, color=colour)
        axes.locator_params(axis="x", nbins=4)
        label_axes(axes, "t", "")
        axes.set_ylabel(name, parse_math=False)
    return figure
