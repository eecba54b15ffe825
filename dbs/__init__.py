"""Distributed band selection for hyperspectral scenes.

The names in ``__all__`` are the public interface; every other submodule is internal.
They load on first use, so that ``dbs --help`` starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dbs.errors import DbsError, DbsWarning, DivergenceError, InputError
from dbs.version import __version__

if TYPE_CHECKING:
    from dbs import plot
    from dbs.evaluation.evaluating import evaluate
    from dbs.evaluation.tuning import tune
    from dbs.io.opening import open_scene
    from dbs.io.writing import write_scene
    from dbs.selection.decomposition import Decomposition, decompose
    from dbs.selection.result import Selection
    from dbs.selection.selecting import select_bands

__all__ = [
    "DbsError",
    "DbsWarning",
    "Decomposition",
    "DivergenceError",
    "InputError",
    "Selection",
    "__version__",
    "decompose",
    "evaluate",
    "open_scene",
    "plot",
    "select_bands",
    "tune",
    "write_scene",
]

_HOMES = {
    "Decomposition": "dbs.selection.decomposition",
    "Selection": "dbs.selection.result",
    "decompose": "dbs.selection.decomposition",
    "evaluate": "dbs.evaluation.evaluating",
    "open_scene": "dbs.io.opening",
    "select_bands": "dbs.selection.selecting",
    "tune": "dbs.evaluation.tuning",
    "write_scene": "dbs.io.writing",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("dbs.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'dbs' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
