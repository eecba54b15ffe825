"""What a selection method is, the table of methods, and the evenly spaced baseline."""

import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_choice
from dbs.execution.executors import Executor
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics
from dbs.statistics.regression import correlation_of

#: Where each `Method` is defined, under `dbs.methods`. It is imported on first use.
METHODS = {
    "thbscur": "thbscur.algorithm:METHOD",
    "max-info": "information:METHOD",
    "uniform": "base:UNIFORM",
    "e-fdpc": "e_fdpc:METHOD",
    "fngbs": "fngbs:METHOD",
    "mgsr": "mgsr:METHOD",
    "mhbscur": "mhbscur:METHOD",
    "ocf": "ocf:METHOD",
    "onr": "onr:METHOD",
    "sr-ssim": "sr_ssim:METHOD",
}
DEFAULT_METHOD, DEFAULT_FOR_TABLES = "thbscur", "max-info"
NO_GROUP = -1


class Choice(NamedTuple):
    chosen: NDArray  #: positions among the usable bands
    groups: NDArray | None = None  #: per usable band, a label or `NO_GROUP`; if the method groups


class Fit(NamedTuple):
    """The costly part of a method, done once for every k."""

    choose: Callable[[int], Choice]
    solver: dict[str, Any] | None = None  #: how the iteration went, for methods that have one
    faults: Mapping[int, str] = {}  #: why the method avoids a band, by position
    solutions: Sequence[Any] = ()  #: THBSCUR's, per scene, from which `decompose` makes B and S
    #: For other bands to keep and avoid, without reading or solving. None if `choose` ignores them.
    refit: Callable[[Statistics], "Fit"] | None = None

    def refit_to(self, statistics: Statistics) -> "Fit":
        return self.refit(statistics) if self.refit else self


class Requirements(NamedTuple):
    """What a method wants of the read and of the machine."""

    every_pixel: bool = False  #: a covariance from all pixels, where a million would do
    state_bytes: int = 0  #: the most that it holds at once, over all workers


@dataclass(frozen=True)
class NoParameters:
    pass


@dataclass(frozen=True)
class Method:
    summary: str  #: how it chooses, for the reader of a report
    fit: Callable[[Executor, Statistics, Any], Fit]
    parameters: type = NoParameters  #: a dataclass with defaults, which checks its values
    is_spatial: bool = False  #: whether it needs to know which pixels are neighbours
    #: From its parameters, the scene, and the share of the blocks that is read.
    requirements: Callable[[Any, Scene, float | None], Requirements] = lambda *_: Requirements()
    #: If it saves work in checkpoints: the base of `parameters` on which that work depends.
    saved_parameters: type | None = None


def method_names() -> list[str]:
    return sorted(METHODS)


def find_method(name: str) -> Method:
    check_choice("method", name, method_names())
    return pkgutil.resolve_name(f"dbs.methods.{METHODS[name]}")


def method_for(name: str | None, scene: Scene) -> str:
    """The named method if it suits the scene; by default, the best that does."""
    if name is None:
        return DEFAULT_FOR_TABLES if scene.is_table else DEFAULT_METHOD
    if scene.is_table and find_method(name).is_spatial:
        raise InputError(
            f"{name} needs to know which pixels are neighbours, and a table does not say; "
            "fit on the cube, or use a method such as max-info or onr."
        )
    return name


def parse_parameters(name: str, given: Mapping[str, Any]) -> Any:
    """A method's parameters from keywords; None stands for the default."""
    kind = find_method(name).parameters
    given = {key: value for key, value in given.items() if value is not None}
    for key in given:
        check_choice(f"{name} parameter", key, [field.name for field in fields(kind)])
    return kind(**given)


def as_wished(chosen: NDArray, statistics: Statistics) -> NDArray:
    """A kept band takes the slot of the one most like it, and an avoided band yields likewise."""
    kept, avoided = statistics.kept_positions, statistics.avoided_positions
    chosen, likeness = np.array(chosen), np.abs(correlation_of(statistics.covariance))
    for band in np.setdiff1d(kept, chosen):
        chosen[np.where(np.isin(chosen, kept), -1, likeness[band, chosen]).argmax()] = band
    for slot in np.flatnonzero(np.isin(chosen, avoided)):
        free = np.setdiff1d(np.arange(len(likeness)), np.r_[chosen, avoided])
        chosen[slot] = free[likeness[chosen[slot], free].argmax()]
    return chosen


def _fit_uniform(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    # The middles of k equal stretches. A sensor's first and last bands are often its worst, and
    # taking them would cost this baseline three points on Indian Pines.
    return Fit(lambda k: Choice((2 * np.arange(k) + 1) * len(statistics.bands) // (2 * k)))


UNIFORM = Method(
    "The bands are evenly spaced among the usable ones, whatever they hold.", _fit_uniform
)
