# The public names. Editors and type checkers read this file, and so does lazy-loader on import.

from . import demo, plot, tensor
from .errors import DbsError, DbsWarning, DivergenceError, InputError
from .estimator import BandSelector
from .evaluation.evaluate import evaluate
from .evaluation.tune import tune
from .exploring.explore import explore
from .io.opening import open_scene
from .io.writing import write_scene
from .report.page import write_report
from .selection.band_check import BandCheck, check
from .selection.decompose import Decomposition, decompose
from .selection.select import select_bands
from .selection.selection import Selection
from .version import __version__

__all__ = [
    "BandCheck",
    "BandSelector",
    "DbsError",
    "DbsWarning",
    "Decomposition",
    "DivergenceError",
    "InputError",
    "Selection",
    "__version__",
    "check",
    "decompose",
    "demo",
    "evaluate",
    "explore",
    "open_scene",
    "plot",
    "select_bands",
    "tensor",
    "tune",
    "write_report",
    "write_scene",
]
