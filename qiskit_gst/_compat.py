"""The private module paths that released files name, which must resolve for good.

Pickles and ``ExperimentEncoder``'s JSON store the module of each class. Format 1 stored private
ones. Those that have moved since are served from the table below, so no stub file stays behind.
Later formats name ``qiskit_gst`` itself or, for a private class, this module.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

# Where the contents of each module are now.
_MOVED = {
    "qiskit_gst.core.models": "qiskit_gst.models",
    "qiskit_gst.core.models.catalog": "qiskit_gst",
    "qiskit_gst.core.models.custom": "qiskit_gst",
    "qiskit_gst.core.native": "qiskit_gst.devices.native",
    "qiskit_gst.core.simulation": "qiskit_gst",
    "qiskit_gst.experiment.backends": "qiskit_gst.devices.backends",
    "qiskit_gst.io.reading": "qiskit_gst",
    "qiskit_gst.io.writing": "qiskit_gst",
}
# Where each private class that files hold is now.
_STORED = {
    "Exact": "qiskit_gst.experiment.results",
    "Request": "qiskit_gst.experiment.plan",
}

_Class = TypeVar("_Class", bound=type)


def stored(kind: _Class) -> _Class:
    """Mark a private class that files hold, and that ``_STORED`` lists."""
    kind.__module__ = __name__
    return kind


def __getattr__(name: str) -> Any:
    if name not in _STORED:
        raise AttributeError(name)
    return getattr(import_module(_STORED[name]), name)


class _MovedModules:
    """An import hook, which is asked only for modules that no file provides."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(home, name)


def install() -> None:
    """Let the released paths be imported."""
    hook: Any = _MovedModules()
    sys.meta_path.append(hook)
