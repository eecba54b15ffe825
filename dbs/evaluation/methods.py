"""What an evaluation compares: methods to run, and bands that were chosen already."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.assignments import parse_assignment
from dbs.errors import InputError, warn
from dbs.evaluation.scoring import Bands
from dbs.evaluation.tasks import EvaluationTask
from dbs.execution import progress as bars
from dbs.execution.blas import one_blas_thread
from dbs.execution.executors import Executor
from dbs.guides.guide import GUIDED
from dbs.methods.base import method_for, method_names, parse_parameters
from dbs.scene.bands import format_bands, parse_bands
from dbs.scene.scene import Scene
from dbs.selection.selection import Selection, find_and_vet_chosen
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import sample_differences

EVENLY_SPACED, ALL_BANDS = "uniform", "all bands"


@dataclass(frozen=True)
class ComparedMethod:
    """Either a method with its parameters, or ready band sets by k."""

    method: str | None = None
    parameters: Any = None
    ready: dict[int, Bands] = field(default_factory=dict)
    is_guided: bool = False  #: then `method` is the label-free one that it may start from


def compared_methods(given: Any, scene: Scene) -> dict[str, ComparedMethod]:
    """With evenly spaced bands last."""
    if not isinstance(given, Mapping):
        given = _by_own_names([given] if isinstance(given, str | Selection) else given, scene)
    compared = {str(name): _compared_method(item, scene) for name, item in given.items()}
    baseline = _compared_method(EVENLY_SPACED, scene)
    if ALL_BANDS in compared or compared.pop(EVENLY_SPACED, baseline) != baseline:
        raise InputError(f"The names {EVENLY_SPACED!r} and {ALL_BANDS!r} are the baselines'.")
    return compared | {EVENLY_SPACED: baseline}


def methods_for(scene: Scene) -> list[str]:
    """All that can run on it."""
    names = []
    for name in method_names():
        with suppress(InputError):
            names.append(method_for(name, scene))
    return names


def _by_own_names(items: Any, scene: Scene) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for item in items if isinstance(items, Iterable) else [items]:
        if isinstance(item, Selection):
            named.setdefault(f"{item.method} (given)", []).append(item)
        elif isinstance(item, str):
            named |= {name: name for name in (methods_for(scene) if item == "all" else [item])}
        else:
            raise InputError(
                f"{item!r} is no method or Selection; give band numbers as {{'name': [1, 5, 9]}}."
            )
    return named


def _compared_method(item: Any, scene: Scene) -> ComparedMethod:
    if isinstance(item, str) and item.partition(":")[0] == GUIDED:
        if item != GUIDED:
            raise InputError(f"The method {GUIDED!r} takes no parameters.")
        method = method_for(None, scene)
        return ComparedMethod(method, parse_parameters(method, {}), is_guided=True)
    if isinstance(item, str):
        method, _, settings = item.partition(":")
        parameters = dict(map(parse_assignment, filter(None, settings.split(","))))
        return ComparedMethod(method_for(method, scene), parse_parameters(method, parameters))
    if isinstance(item, Mapping):
        raise InputError("Give a method's parameters after its name, as in 'thbscur:rank=8,p=1'.")
    items = list(item) if isinstance(item, Iterable) else [item]
    if all(isinstance(each, Integral) for each in items):
        items = [items]
    ready: dict[int, Bands] = {}
    for bands in (_bands_of(each, scene) for each in items):
        if ready.setdefault(len(bands), bands) != bands:
            raise InputError(
                f"Two sets of {len(bands)} bands have one name ({format_bands(bands, most=4)} is "
                "one); give a dict that names each."
            )
    return ComparedMethod(ready=ready)


def _bands_of(item: Any, scene: Scene) -> Bands:
    if isinstance(item, Selection):
        chosen = scene.bands.numbers[find_and_vet_chosen(item, scene)]
        if item.guide:
            warn(
                f"The given selection of {len(item.bands)} bands was guided, so it may have seen "
                f"the test pixels and score too well; the method {GUIDED!r} never sees them."
            )
        return tuple(sorted(chosen.tolist()))
    if not (bands := parse_bands(item, scene.bands, "methods")):
        raise InputError("A set of bands to evaluate is empty.")
    return tuple(sorted(bands))


def choose_in_splits(
    executor: Executor,
    statistics: Statistics,
    task: EvaluationTask,
    counts: Sequence[int],
    starts: dict[int, Bands],
) -> list[dict[int, Bands]]:
    """Per split, the bands by k. Classes start from the label-free bands in `starts`."""
    faults = statistics.faults(sample_differences(executor, statistics))
    numbers, per_split = statistics.bands.numbers, []

    def start(k: int) -> NDArray:
        return np.flatnonzero(np.isin(numbers, starts[k]))

    with bars.bar("Guiding", len(task.splits), "split") as bar, one_blas_thread():
        for split in task.splits:
            search = task.training(split.train).search(statistics, faults, start)
            per_split.append({k: tuple(sorted(numbers[search.choose(k)].tolist())) for k in counts})
            bar.update()
    return per_split
