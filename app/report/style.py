"""The style of all figures and pages: each method's colour and marker, and the templates."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slspg.solvers.methods import METHODS
from slspg.text import visible

# Okabe and Ito's colours, which colour-blind readers can tell apart, in the methods' order.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX*"
MEASURES = {
    "eta_A": "energy error",
    "eta_r": "residual",
    "eta_e": "solution error",
    "eta_Q": "output error",
    "eta_M": "weighted residual",
}


def method_style(method: str) -> dict[str, Any]:
    position = METHODS.names.index(method)
    colour, marker = _COLOURS[position % len(_COLOURS)], _MARKERS[position % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.3}


def measure_label(measure: str) -> str:
    return rf"{MEASURES[measure]} $\eta_{measure[-1]}$"


def panels(count: int, columns: int = 2, height: float = 3.1) -> tuple[Figure, list[Axes]]:
    """Return a figure of the page's width, and its axes.

    It does not use pyplot, so it needs no screen and has no global state.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(9 if count > 1 else 6.5, height * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def label_axes(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure, all_axes: Iterable[Axes]) -> None:
    """Add one legend under the panels, where it covers nothing."""
    entries = {
        label: handle
        for axes in all_axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=len(entries) if len(entries) <= 5 else 4 if len(entries) <= 8 else 3,
        frameon=False,
        handlelength=3,
    )


def save(figure: Figure, file: Any, kind: str, dpi: int = 150) -> None:
    # Publishers refuse the default, Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        # A variable's name in a script that the font lacks is no fault of the run.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        # Left to savefig, the layout costs a whole further drawing for each format.
        if layout := figure.get_layout_engine():
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(file, format=kind, dpi=dpi)


def _number(value: float | None, digits: int = 4, kind: str = "g") -> str:
    if value is None:
        return "–"
    return "∞" if value == math.inf else f"{value:.{digits}{kind}}"


def render_page(package: str, template: str, **values: Any) -> str:
    """Render a template of that package, which extends `base.html`. Every value is escaped."""
    pages = Environment(
        loader=PackageLoader(package, "."),
        autoescape=True,
        finalize=lambda value: visible(value, keep="\n") if type(value) is str else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["number"] = _number
    base = PackageLoader("slspg.report", ".").load(pages, "base.html")
    return pages.get_template(template).render(base=base, **values)
