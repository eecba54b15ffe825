"""Distributed band selection for hyperspectral scenes.

The names in ``__all__`` are the public interface; every other submodule is internal.
They load on first use, so that ``dbs --help`` starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dbs import accessor as _accessor
from dbs.errors import DbsError, DbsWarning, DivergenceError, InputError
from dbs.version import __version__

if TYPE_CHECKING:
    from dbs import demo, plot
    from dbs.estimator import BandSelector
    from dbs.evaluation.evaluating import evaluate
    from dbs.evaluation.tuning import tune
    from dbs.io.opening import open_scene
    from dbs.io.writing import write_scene
    from dbs.report.page import write_report
    from dbs.selection.decomposition import Decomposition, decompose
    from dbs.selection.selecting import select_bands
    from dbs.selection.selection import Selection

__all__ = [
    "BandSelector",
    "DbsError",
    "DbsWarning",
    "Decomposition",
    "DivergenceError",
    "InputError",
    "Selection",
    "__version__",
    "decompose",
    "demo",
    "evaluate",
    "open_scene",
    "plot",
    "select_bands",
    "tune",
    "write_report",
    "write_scene",
]

_HOMES = {
    "BandSelector": "dbs.estimator",
    "Decomposition": "dbs.selection.decomposition",
    "Selection": "dbs.selection.selection",
    "decompose": "dbs.selection.decomposition",
    "evaluate": "dbs.evaluation.evaluating",
    "open_scene": "dbs.io.opening",
    "select_bands": "dbs.selection.selecting",
    "tune": "dbs.evaluation.tuning",
    "write_report": "dbs.report.page",
    "write_scene": "dbs.io.writing",
}

_accessor.register()


def __getattr__(name: str) -> Any:
    if name in ("demo", "plot"):
        return import_module(f"dbs.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dbs' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
