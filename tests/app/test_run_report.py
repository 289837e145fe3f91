"""The report of `slspg run`, and the pictures in it."""

import base64
import io
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import io as matrix_market

import slspg
from slspg.report.convergence import convergence_figure
from slspg.report.fields import field_figure
from slspg.report.raster import sample
from slspg.report.run_report import write_run_report
from slspg.solvers.model.system import Geometry

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CELLS = {
    "triangle": [[0, 0], [1, 0], [0, 1]],
    "quad": SQUARE,
    "tetra": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "hexahedron": [[*corner, z] for z in (0, 1) for corner in SQUARE],
}
PDE = """
[mesh]
lower = {lower}
upper = {upper}
cells = {cells}
[variables.xi]
distribution = "uniform"
count = 2
[pde]
diffusivity = "1 + x * xi[0] + xi[1]"
source = {source}
[[boundary]]
dirichlet = 0
[qoi]
kind = "integral"
[basis]
{basis}
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures, self.links = set(), "", [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            data = dict(attributes)["src"].removeprefix("data:image/png;base64,")
            self.pictures.append(imread(io.BytesIO(base64.b64decode(data))))
        if tag == "a":
            self.links.append(dict(attributes)["href"])

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", CELLS)
def test_pictures_interpolate_inside_the_mesh_and_are_blank_outside(kind):
    points = np.array(CELLS[kind], dtype=float)
    size = points.shape[1]
    slope = np.array([2.0, -3.0, 5.0])[:size]
    axes = [np.linspace(-0.21, 1.2, 17), np.linspace(-0.1, 1.13, 11), np.array([0.3])][:size]
    geometry = Geometry(points, np.arange(len(points))[None], kind, 1)
    picture = sample(geometry, (points @ slope)[:, None], axes)[..., 0]

    at = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    reach = at.sum(axis=-1) if kind in ("triangle", "tetra") else at.max(axis=-1)
    expected = np.where((at.min(axis=-1) >= 0) & (reach <= 1), at @ slope, np.nan)
    np.testing.assert_allclose(picture, expected, atol=1e-12)


def test_a_map_has_x_across_and_y_up():
    points = np.array(SQUARE) * [2.0, 1.0]
    figure = field_figure(Geometry(points, np.arange(4)[None], "quad", 1), points, "galerkin")
    mean, std = (axes.images[0] for axes in figure.axes[:2])
    assert list(mean.get_extent()) == [0, 2, 0, 1] and mean.origin == "lower"
    assert mean.get_array()[0, -1] == pytest.approx(2, abs=0.01)
    assert std.get_array()[-1, 0] == pytest.approx(1, abs=0.01)


def test_a_long_curve_keeps_its_spikes():
    mean = np.zeros(300_001)
    mean[123_457] = 7
    x, y = field_figure(None, np.column_stack([mean, mean]), "galerkin").axes[0].lines[0].get_data()
    assert len(x) <= 4000 and (x[y.argmax()], y.max()) == (123_457, 7)


def test_a_method_keeps_its_colour_and_marker_and_axes_have_labels():
    runs = [
        {"method": method, "degree": p, "errors": {"eta_r": 0.1**p, "eta_e": 0.2**p}}
        for method in ("goal", "residual")
        for p in (2, 1)
    ]
    figure = convergence_figure(runs, {"residual": np.ones(3), "goal": np.ones(3)})
    lines = [line for axes in figure.axes for line in axes.lines]
    assert len({(line.get_label(), line.get_color(), line.get_marker()) for line in lines}) == 2
    np.testing.assert_allclose(lines[0].get_xydata(), [[1, 0.1], [2, 0.01]])
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("size", "source", "basis"),
    [(1, 1, "tolerance = 1e-2"), (2, 0, "degree = [0, 1]"), (3, 1, "degree = 1")],
)
def test_the_report_of_a_pde(size, source, basis, tmp_path):
    box = {"lower": [0] * size, "upper": [1] * size, "cells": [3] * size}
    (tmp_path / "case.toml").write_text(PDE.format(source=source, basis=basis, **box))
    folder = slspg.run(tmp_path / "case.toml", output=tmp_path / "out")
    page = Page(folder / "index.html")
    last = json.loads((folder / "summary.json").read_text())["runs"][-1]
    assert len(page.pictures) == 2 and all(picture.std() > 0 for picture in page.pictures)
    if source:
        printed = re.search(r"q\[0\]\s+mean ([\d.]+), std", page.text)[1]
        assert float(printed) == round(last["qoi"]["mean"][0], len(printed) - 2) > 0
        assert "svg" in page.tags and page.text.index("90% from") < page.text.index("Convergence")
    assert "galerkin.vtu" in page.links and all((folder / link).exists() for link in page.links)


def test_users_text_stays_text_in_the_report_of_a_matrix_problem(tmp_path):
    markup = "<script>&amp;{{ 6 * 7 }}"
    matrix_market.mmwrite(tmp_path / f"{markup}.mtx", np.diag([1.0, 2.0]))
    matrix_market.mmwrite(tmp_path / "b.mtx", np.ones((2, 1)))
    (tmp_path / "case.toml").write_text(
        f'variables.xi.distribution = "uniform"\nsystem.rhs = [{{file = "b.mtx"}}]\n'
        f'system.matrix = [{{file = "{markup}.mtx", scale = "1 + xi"}}]'
    )
    folder = slspg.run(tmp_path / "case.toml", output=tmp_path / markup)
    summary = json.loads((folder / "summary.json").read_text())
    summary |= {"warnings": [markup], "notes": {markup: markup}}
    (folder / "summary.json").write_text(json.dumps(summary))
    write_run_report(folder)
    page = Page(folder / "index.html")
    assert "script" not in page.tags and len(page.pictures) == 2
    # The title and the heading, the warning, the note's name and value, and the file's path.
    assert page.text.count(markup) == 6
