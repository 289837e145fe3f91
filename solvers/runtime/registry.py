"""The kinds that a user can choose among, by name."""

from importlib import import_module
from typing import Generic, TypeVar

from slspg.solvers.errors import InputError

T = TypeVar("T")


class Registry(Generic[T]):
    """The subclasses of one interface by name. `key` is the parameter that chooses among them.

    The package's own are given as "module.Class", and imported on first use. So their names can be
    listed and checked before PETSc has started.
    """

    def __init__(self, key: str, package: str, **kinds: str) -> None:
        self._key, self._package = key, package
        self._kinds: dict[str, str | type[T]] = dict(kinds)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._kinds)

    def register(self, name: str, kind: type[T]) -> None:
        self._kinds[name] = kind

    def __getitem__(self, name: str) -> type[T]:
        if name not in self._kinds:
            raise InputError(f"expected one of {', '.join(self.names)}, got {name!r}", self._key)
        kind = self._kinds[name]
        if not isinstance(kind, str):
            return kind
        module, _, attribute = kind.rpartition(".")
        loaded: type[T] = getattr(import_module(f"{self._package}.{module}"), attribute)
        return loaded
