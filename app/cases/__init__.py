"""The bundled cases: the paper's four problems and two of many variables, as parameter files."""

from importlib import resources

from slspg.solvers.errors import InputError
from slspg.text import suggestion

NAMES = ("diffusion-1", "diffusion-2", "diffusion-3", "convection-diffusion", "supg", "cookies")


def case_text(name: str) -> str:
    """Return the parameter file of a bundled case. Its first line says what it is."""
    if name.lower() not in NAMES:
        raise InputError(f"there is no bundled case '{name}'{suggestion(name, NAMES)}")
    return (resources.files(__name__) / f"{name.lower()}.toml").read_text(encoding="utf-8")
