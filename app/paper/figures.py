"""The paper's nine figures. Each is described once, and then drawn and tabulated."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from slspg.paper.data import ANALYTIC, OUTPUT_COUNTS, OUTPUT_SCALES, TARGETS, Data, outputs
from slspg.report.style import add_legend, label_axes, measure_label, method_style, panels, save

# A method keeps its colour and marker, so its variants differ in line and fill.
_FAINT = {"linestyle": "--", "fillstyle": "none", "alpha": 0.45}
_BY_COUNT = [
    {},
    {"linestyle": "--", "fillstyle": "left"},
    {"linestyle": "-.", "fillstyle": "top"},
    {"linestyle": ":", "fillstyle": "none"},
]


@dataclass(frozen=True)
class Curve:
    experiment: str
    method: str
    variant: str = ""
    style: Mapping[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return f"{self.method}, {self.variant}" if self.variant else self.method


@dataclass(frozen=True)
class Panel:
    """One set of axes, with errors against the degree, or against time if `front` is set.

    `front` names the experiment whose Pareto front is drawn.
    """

    measure: str
    curves: Sequence[Curve]
    front: str | None = None
    title: str = ""


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    caption: str
    panels: Sequence[Panel]


def plots(data: Data) -> list[Plot]:
    """Return the descriptions of the figures, in the paper's order."""

    def methods(experiment: str) -> list[Curve]:
        return [Curve(experiment, method) for method in TARGETS]

    def by_count(scale: str) -> list[Curve]:
        return methods(outputs(scale))[:3] + [
            Curve(outputs(scale, count), "goal", f"$n_o$ = {count}", style)
            for count, style in zip(OUTPUT_COUNTS, _BY_COUNT, strict=True)
        ]

    def pareto(case: str, caption: str) -> Plot:
        shown = [Panel(measure, methods(case), case) for measure in data.measures(case)]
        return Plot(f"{case}-pareto", f"Errors against time, {case}", caption, shown)

    measures = list(TARGETS.values())
    both_ways = [
        curve
        for method in TARGETS
        for curve in (
            Curve(ANALYTIC, method, "analytic"),
            Curve("diffusion-2", method, "quadrature", _FAINT),
        )
    ]
    return [
        Plot(
            "diffusion-1-errors",
            "Errors against degree, diffusion-1",
            "A lognormal diffusivity and a constant source, with 100 random outputs times ξ.",
            [Panel(measure, methods("diffusion-1")) for measure in measures],
        ),
        pareto("diffusion-1", "Each marker is one degree."),
        Plot(
            "diffusion-2-galerkin",
            "The four errors of galerkin, diffusion-2",
            "The source is exp(ξ)·|ξ − 1|. Only the energy error is bound to fall with the degree.",
            [Panel(measure, [Curve("diffusion-2", "galerkin")]) for measure in measures],
        ),
        pareto("diffusion-2", "The one output is the load times the mass matrix times u."),
        Plot(
            "output-counts",
            "More and more outputs, diffusion-2",
            "Random outputs times sin ξ. With 225 of them, F is square and has no null space.",
            [Panel(measure, by_count("sin(xi)")) for measure in measures[:3]],
        ),
        Plot(
            "output-scales",
            "Output errors for two factors g(ξ), diffusion-2",
            "F(ξ) is g(ξ) times a random matrix. Methods other than goal have 100 outputs.",
            [Panel("eta_Q", by_count(s), title=f"g = {g}") for s, g in OUTPUT_SCALES.items()],
        ),
        pareto("diffusion-3", "A gamma variable, and the source log₁₀(ξ)·|ξ − 1|."),
        pareto("convection-diffusion", "A is not symmetric, so there is no energy error."),
        Plot(
            "analytic-pareto",
            "Analytic expectations against quadrature, diffusion-2",
            "The front is that of the analytic runs. What needs A⁻¹ uses quadrature in both.",
            [Panel(measure, both_ways, ANALYTIC) for measure in measures],
        ),
    ]


def write_plot(plot: Plot, data: Data, stem: Path) -> None:
    """Write stem.png, stem.pdf and stem.csv."""
    figure, all_axes = panels(len(plot.panels), 3 if len(plot.panels) == 3 else 2)
    for axes, panel in zip(all_axes, plot.panels, strict=True):
        _draw(axes, panel, data)
    add_legend(figure, all_axes)
    for kind in ("png", "pdf"):
        save(figure, f"{stem}.{kind}", kind)
    _tabulate(plot, data, Path(f"{stem}.csv"))


def _draw(axes: Axes, panel: Panel, data: Data) -> None:
    for curve in panel.curves:
        errors = data.errors(curve.experiment, curve.method, panel.measure)
        x = data.seconds(curve.experiment, curve.method).values() if panel.front else errors
        style = {**method_style(curve.method), **curve.style}
        if panel.front:
            # Times need not grow with the degree, and lines that double back would hide markers.
            style["linewidth"] = 0.5
        axes.semilogy(list(x), list(errors.values()), label=curve.label, **style)
    if panel.front:
        front = [point for _, point in data.front(panel.front, panel.measure)]
        corners = [[point.seconds, point.errors[panel.measure]] for point in front]
        axes.step(*zip(*corners, strict=True), "k:", where="post", label="Pareto front", zorder=3)
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high > 10 * low else (1, 2, 3, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    label_axes(axes, "time (s)" if panel.front else "degree $p$", measure_label(panel.measure))
    axes.set_title(panel.title, fontsize="medium")


def _tabulate(plot: Plot, data: Data, path: Path) -> None:
    timed = plot.panels[0].front is not None
    columns = ["experiment", "method", "degree", "measure", "error"]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*columns, "seconds", "on_front"] if timed else columns)
        for panel in plot.panels:
            front = data.front(panel.front, panel.measure) if panel.front else []
            for curve in panel.curves:
                for point in data.sweeps[curve.experiment, curve.method]:
                    error = point.errors[panel.measure]
                    row = [curve.experiment, curve.method, point.degree, panel.measure, error]
                    on_front = any(point is other for _, other in front)
                    writer.writerow([*row, point.seconds, int(on_front)] if timed else row)
