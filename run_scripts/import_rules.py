"""Checks that each layer imports only what docs/architecture.md allows it, with no cycle."""

import ast
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

CHAOS = ("numpy", "scipy", "slspg.solvers.chaos", "slspg.solvers.arrays", "slspg.solvers.errors")
SOLVERS = (*CHAOS, "petsc4py", "mpi4py", "slspg.solvers")
FIREDRAKE = ("firedrake", "ufl", "finat", "FIAT", "pyop2", "tsfc", "petsctools")
FORMS = (*SOLVERS, *FIREDRAKE, "slspg.forms")
# Besides the standard library. The first folder that holds a file decides, and app/ is free.
ALLOWED = {"solvers/chaos": CHAOS, "solvers": SOLVERS, "forms": FORMS}


def imports(source: str, package: str) -> Iterator[tuple[int, str]]:
    """The line and the full name of everything imported, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def violations(root: Path) -> Iterator[str]:
    for path in sorted({path for layer in ALLOWED for path in (root / layer).rglob("*.py")}):
        file = path.relative_to(root)
        layer = next(layer for layer in ALLOWED if file.is_relative_to(layer))
        allowed = tuple(f"{name}." for name in (*ALLOWED[layer], *sys.stdlib_module_names))
        package = ".".join(("slspg", *file.parent.parts))
        for line, name in imports(path.read_text(encoding="utf-8"), package):
            if not f"{name}.".startswith(allowed):
                yield f"{file}:{line}: {layer}/ may not import {name}"


def _module_name(file: Path) -> str:
    parts = file.with_suffix("").parts
    parts = parts[1:] if parts[0] == "app" else parts
    return ".".join(("slspg", *parts)).removesuffix(".__init__")


def cycles(root: Path) -> Iterator[str]:
    """In solvers/ and forms/: one among the modules and one among the subpackages, if any."""
    paths = [path for folder in ("solvers", "forms") for path in (root / folder).rglob("*.py")]
    files = {_module_name(path.relative_to(root)): path for path in sorted(paths)}
    needs: dict[str, set[str]] = {module: set() for module in files}
    for module, path in files.items():
        package = module if path.name == "__init__.py" else module.rpartition(".")[0]
        for _, name in imports(path.read_text(encoding="utf-8"), package):
            needs[module] |= {name if name in files else name.rpartition(".")[0]} & files.keys()
    for depth in (None, 3):
        graph: dict[str, set[str]] = {}
        for module, others in needs.items():
            own, *needed = (".".join(name.split(".")[:depth]) for name in (module, *others))
            graph.setdefault(own, set()).update(set(needed) - {own})
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            yield f"these import each other: {' → '.join(reversed(error.args[1]))}"


if __name__ == "__main__":
    root = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).resolve().parents[1]
    found = [*violations(root), *cycles(root)]
    print("\n".join(found) or "Every layer keeps to its imports, and there is no cycle.")
    sys.exit(bool(found))
