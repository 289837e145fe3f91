"""Materials, conditions and outputs of a parameter file, against closed forms."""

from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import slspg

MESHES = Path(__file__).parents[1] / "mesh" / "meshes"
K = '[variables.k]\ndistribution = "uniform"\nlower = 1\nupper = 2\n'
BOX = "[mesh]\nupper = [2, 1]\ncells = [4, 4]\n"
WALL = '[mesh]\nfile = "wall.msh"\n'


def wall_mesh():
    """4 × 4 squares on [0, 2] × [0, 1]: brick up to x = 1.5, then foam, and a well at (1, 0.5)."""
    number = np.arange(1, 26).reshape(5, 5)
    nodes = [f"{number[i, j]} {i / 2} {j / 4} 0" for i, j in product(range(5), repeat=2)]
    elements = [f"15 2 7 1 {number[2, 2]}"]
    for i, j in product((0, 4), range(4)):
        elements.append(f"1 2 {1 + i // 4} 1 {number[i, j]} {number[i, j + 1]}")
    for i, j in product(range(4), repeat=2):
        corners = number[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]]
        elements.append(f"3 2 {10 + (i == 3)} 1 {' '.join(map(str, corners))}")
    names = ['0 7 "well"', '1 1 "inside"', '1 2 "outside"', '2 10 "brick"', '2 11 "foam"']
    numbered = [f"{k + 1} {element}" for k, element in enumerate(elements)]
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": numbered}
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
        for name, lines in sections.items()
    )


@pytest.fixture
def solved(shared_tmp_path):
    def solve(text, **settings):
        if MPI.COMM_WORLD.rank == 0:
            (shared_tmp_path / "wall.msh").write_text(wall_mesh())
            (shared_tmp_path / "case.toml").write_text(text + K)
        MPI.COMM_WORLD.barrier()
        system = slspg.from_file(shared_tmp_path / "case.toml")
        MPI.COMM_WORLD.barrier()
        run = slspg.solve(system, **{"degree": 8} | settings)
        assert max(run.check["qoi"]) < 1e-4
        return run

    return solve


def at(run, k):
    return dict(zip(run.outputs.names, run.outputs([k])[0], strict=True))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "diffusivity",
    ['{brick = 0.8, foam = "k / 25"}', '{11 = ["k / 25", 9], default = 0.8}',
     '"0.8 if region == 10 else k / 25"'],
)  # fmt: skip
def test_a_layered_wall_between_two_fluids(solved, diffusivity):
    run = solved(f"""
        boundary = [{{ids = "inside", robin = 8, ambient = 20}},
            {{ids = 2, robin = "20 * k", ambient = -5}}]
        qoi = [{{name = "loss", kind = "flux", ids = "outside"}},
            {{name = "all", kind = "flux"}},
            {{name = "warmest", kind = "max"}},
            {{name = "stored", kind = "energy"}}]
        pde.diffusivity = {diffusivity}
        {WALL}""")
    layers = 1.5 / 0.8 + 0.5 / (1.3 / 25)
    loss = 25 / (1 / 8 + layers + 1 / 26)
    expected = {"loss": loss, "all": 0, "warmest": 20 - loss / 8, "stored": loss**2 * layers}
    assert at(run, 1.3) == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert run.outputs.sobol_total[:, 0] == pytest.approx([1, 0, 1, 1])


@pytest.mark.parallel([1, 2])
def test_each_side_has_its_own_flux_in_an_anisotropic_plate(solved):
    sides = ", ".join(f'{{name = "s{n}", kind = "flux", ids = {n}}}' for n in (1, 2, 3, 4))
    run = solved(f"""
        boundary = [{{dirichlet = "k * x + 3 * y"}}]
        qoi = [{sides}, {{name = "cubes", kind = "integral", integrand = "u**3", ids = 3}},
            {{name = "norm", kind = "norm", weight = 2, ids = 3}}]
        pde.diffusivity = [["2 * k", 0.5], [0.5, 1]]
        {BOX}""")
    along_x, along_y = 2 * 1.3**2 + 0.5 * 3, 2 * (0.5 * 1.3 + 3)
    expected = [along_x, -along_x, along_y, -along_y, 4 * 1.3**3, 1.3 * np.sqrt(16 / 3)]
    assert list(at(run, 1.3).values()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral", "goal"])
def test_fluxes_balance_the_sources_by_every_method(solved, method):
    run = solved(
        f"""
        boundary = [{{ids = [1, 3], dirichlet = "y * k"}},
            {{ids = 2, neumann = "k**2"}}]
        qoi = [{{name = "held", kind = "flux", ids = [1, 3]}},
            {{name = "fed", kind = "flux", ids = [2, 4]}}]
        pde = {{diffusivity = "exp(k * x / 4)", source = "x * k"}}
        {BOX}""",
        method=method,
    )
    assert at(run, 1.3) == pytest.approx({"held": 2 * 1.3 + 1.3**2, "fed": -(1.3**2)}, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("well", ['ids = "well"', "ids = 7", "at = [[1, 0.5]]"])
def test_a_value_at_a_point_drains_a_point_source(solved, well):
    run = solved(f"""
        boundary = [{{{well}, dirichlet = "k"}},
            {{at = [[0.3, 0.6], [1.9, 0.1]], source = "x / k"}}]
        qoi = [{{name = "drawn", kind = "flux", ids = "well"}},
            {{name = "head", kind = "points", at = [[1, 0.5]]}}]
        pde.diffusivity = 1
        {WALL}""")
    assert at(run, 1.3) == pytest.approx({"drawn": 2.2 / 1.3, "head": 1.3}, rel=1e-5)


def test_a_point_source_gives_the_greens_function(solved):
    run = solved("""
        boundary = [{dirichlet = 0}, {at = [[0.3]], source = 2}]
        qoi = {kind = "points", at = [[0.25], [0.75]]}
        pde.diffusivity = "k"
        mesh.cells = 4
        """)
    assert run.outputs([1.3])[0] == pytest.approx(
        np.array([0.25 * 0.7, 0.3 * 0.25]) * 2 / 1.3, 1e-5
    )


def test_a_field_wraps_around_periodic_sides(solved):
    run = solved(
        """
        boundary = {ids = [1, 2], periodic = true}
        qoi = {kind = "points", at = [0.05, 1.95]}
        pde = {diffusivity = 1e-8, reaction = "k / k", source = "g"}
        variables.xi = {distribution = "normal", count = 9}
        fields.g = {covariance = "gaussian", correlation_length = 0.2, variables = "xi"}
        mesh = {upper = [2], cells = [40]}
        element.degree = 2
        """,
        degree=1,
    )
    covariance = run.outputs.covariance
    assert covariance[0, 1] == pytest.approx(np.exp(-((0.1 / 0.2) ** 2) / 2), abs=0.01)


@pytest.mark.parallel([1, 3])
def test_a_doubly_periodic_box(solved):
    run = solved(f"""
        boundary = [{{ids = [1, 2], periodic = true}},
            {{ids = [4, 3], periodic = true}}]
        qoi = [{{name = "u", kind = "points", at = [[0, 0], [2, 1], [0.7, 0.2]]}},
            {{name = "in", kind = "flux", ids = 1}},
            {{name = "low", kind = "min"}}]
        pde = {{reaction = "k", source = "cos(pi * x + 1) + sin(2 * pi * y + 2) + 5"}}
        element.degree = 6
        {BOX}""")

    def exact(x, y, k=1.3):
        return (
            np.cos(np.pi * x + 1) / (np.pi**2 + k)
            + np.sin(2 * np.pi * y + 2) / (4 * np.pi**2 + k)
            + 5 / k
        )

    found, inflow = at(run, 1.3), -np.pi * np.sin(1) / (np.pi**2 + 1.3)
    expected = [exact(0, 0), exact(2, 1), exact(0.7, 0.2), inflow]
    assert list(found.values())[:4] == pytest.approx(expected, rel=1e-5)
    on_the_copies = fd.assemble(run.expansion([1.3]) * fd.ds(2))
    assert on_the_copies == pytest.approx(5 / 1.3 + np.cos(1) / (np.pi**2 + 1.3), rel=1e-5)
    assert found["low"] == pytest.approx(
        5 / 1.3 - 1 / (np.pi**2 + 1.3) - 1 / (4 * np.pi**2 + 1.3), 1e-3
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["periodic-2.2.msh", "periodic-4.1-binary.msh"])
def test_the_sides_that_gmsh_links_are_periodic(solved, name):
    run = solved(f"""
        boundary = [{{ids = "bottom", dirichlet = "k * sin(pi * x)"}}]
        qoi = {{kind = "points", at = [[0.4, 0.5], [1.9, 0.9]]}}
        pde.diffusivity = 1
        element.degree = 6
        mesh.file = "{MESHES / name}"
        """)
    x, y = np.array([0.4, 1.9]), np.array([0.5, 0.9])
    expected = 1.3 * np.sin(np.pi * x) * np.cosh(np.pi * (1 - y)) / np.cosh(np.pi)
    assert run.outputs([1.3])[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("pde.diffusivity = {brick = 1}", r"no value \(regions \[11\]\)"),
        (
            "pde.source = {fome = 1}",
            r"pde.source: unknown region 'fome'.* 11 \(foam\). Did you mean",
        ),
        ("pde.source = {foam = 1, 11 = 2}", "more than one of the regions"),
        ("pde.diffusivity = [[1, 2], [3, 9]]", "must be symmetric"),
        ('pde.diffusivity = [[1, "k"], ["k", 1]]', "determinant of order 2.*must be positive"),
        ("pde.diffusivity = [1, 1, 1]", "needs 2 entries"),
        ('boundary = {ids = "insid", dirichlet = 0}', "Did you mean 'inside'"),
        ('boundary = {ids = "well", robin = 1}', "holds on sides"),
        ("boundary = {ids = 1, source = 1}", "acts at points"),
        ("boundary = {at = [[0.1, 0.1]], dirichlet = 1}", "there is no node"),
        ("boundary = {dirichlet = 1, ambient = 2}", "ambient: belongs with `robin`"),
        ('boundary = {dirichlet = "region"}', "may belong to several regions"),
        ("boundary = {ids = 1, periodic = true}", "two opposite sides"),
        ('qoi = [{name = "a", kind = "max"}, {name = "a", kind = "min"}]', r"qoi\[1\].name: two"),
        ('qoi = {kind = "flux", ids = "well"}', "only a point with a `dirichlet` value"),
        ('qoi = {kind = "integral", integrand = "log(-1 - u**2)"}', "not finite at k = "),
    ],
)
def test_mistakes_are_named(solved, lines, message):
    defaults = {"pde": "pde.source = 1", "boundary": "boundary = {ids = 1, dirichlet = 0}"}
    rest = [line for key, line in defaults.items() if not lines.startswith(key)]
    with pytest.raises(slspg.InputError, match=message):
        solved("\n".join([lines, *rest, WALL]))
