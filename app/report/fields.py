"""Plots the mean and the standard deviation as curves, as maps, or as slices through a solid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slspg.report.raster import dimension, sample
from slspg.report.style import label_axes, method_style, panels
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Geometry

_FIELDS = {"mean": "viridis", "standard deviation": "magma"}
# A map has so many pixels along each side, which is about its size in the report's image.
_PIXELS = 320
# This is several points for each pixel of a curve's width, so more would not show.
_MOST_CURVE_POINTS = 4000


def field_figure(geometry: Geometry | None, values: Array, method: str) -> Figure:
    """Plot a field. `values` has shape (nodes, 2), with the mean and the std of each node."""
    if geometry is None:
        return _curves(np.arange(len(values)), values, "index of the unknown", method)
    if dimension(geometry) == 1:
        order = np.argsort(geometry.points[:, 0])
        return _curves(geometry.points[order, 0], values[order], "x", method)
    return _maps(geometry, values)


def _curves(x: Array, values: Array, name: str, method: str) -> Figure:
    figure, all_axes = panels(2)
    style = method_style(method)
    if len(x) > 40:
        style["marker"] = ""
    for axes, field, y in zip(all_axes, _FIELDS, values.T, strict=True):
        shown = _outline(y)
        axes.plot(x[shown], y[shown], **style)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=x.dtype.kind == "i"))
        label_axes(axes, name, field)
    return figure


def _outline(y: Array) -> Array:
    """Return a few thousand indices that draw the same curve: the extremes of each stretch."""
    stretches = np.array_split(np.arange(len(y)), min(max(len(y), 1), _MOST_CURVE_POINTS // 2))
    ends = [
        part[pick(y[part])] for part in stretches if len(part) for pick in (np.argmin, np.argmax)
    ]
    return np.unique(np.array(ends, dtype=int))


def _maps(geometry: Geometry, values: Array) -> Figure:
    size = dimension(geometry)
    low, high = geometry.points.min(axis=0)[:size], geometry.points.max(axis=0)[:size]
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    planes = [(0, 1)] if size == 2 else [(0, 1), (0, 2), (1, 2)]
    figure = Figure(figsize=(9, 3.7 if size == 2 else 5.6), layout="constrained")
    rows = figure.subplots(*((1, 2) if size == 2 else (2, 3)), squeeze=False).reshape(2, -1)
    for column, plane in enumerate(planes):
        fractions = [centres if k in plane else np.array([0.5]) for k in range(size)]
        grid = [a + (b - a) * fraction for a, b, fraction in zip(low, high, fractions, strict=True)]
        images = sample(geometry, values, grid).reshape(_PIXELS, _PIXELS, 2).T
        cut = "".join(f"{'xyz'[k]} = {grid[k][0]:.4g}" for k in range(size) if k not in plane)
        for k, (field, colours) in enumerate(_FIELDS.items()):
            axes: Axes = rows[k, column]
            a, b = plane
            image = axes.imshow(
                images[k],
                colours,
                # Slices share the scale of the whole field.
                vmin=values[:, k].min(),
                vmax=values[:, k].max(),
                origin="lower",
                extent=(low[a], high[a], low[b], high[b]),
                aspect="equal" if 0.2 < (high[a] - low[a]) / (high[b] - low[b]) < 5 else "auto",
            )
            axes.set(xlabel="xyz"[a], ylabel="xyz"[b], title=cut or field)
            axes.locator_params(nbins=4)
            if plane == planes[-1]:
                figure.colorbar(image, ax=axes, label=field if cut else "", shrink=0.85)
    return figure
