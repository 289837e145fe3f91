"""Makes `import slspg` load the checkout that holds this file, with nothing installed."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_root = Path(__file__).resolve().parents[3]
_spec = spec_from_file_location(
    "slspg", _root / "app/__init__.py", submodule_search_locations=[str(_root / "app"), str(_root)]
)
assert _spec is not None and _spec.loader is not None
sys.modules["slspg"] = module_from_spec(_spec)
_spec.loader.exec_module(sys.modules["slspg"])
