"""`tune`: a grid search over a method's parameters, scored on pixels that the test never sees."""

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from dbs.aliases import BandList, ClassifierLike, SceneLike, Split, Truth
from dbs.errors import DivergenceError, InputError, check_choice, check_integer, collecting_warnings
from dbs.evaluation.protocol import Protocol
from dbs.evaluation.scoring import Bands, classify, named_classifiers, score_band_sets
from dbs.evaluation.tasks import TaskBuilder
from dbs.execution import progress as bars
from dbs.execution.clusters import open_executor
from dbs.io.staging.copies import keeping_copies
from dbs.methods.base import method_for, parse_parameters
from dbs.scene.scene import Scene
from dbs.selection.fitted import check_usable
from dbs.selection.options import Options
from dbs.selection.pipeline import Scanned, scan_scenes

Grid: TypeAlias = Mapping[str, float | str | Iterable[float | str | None] | None]

_WEIGHTS, _STEPS = [1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1000.0], [0.1, 1.0, 10.0, 100.0]
_GRIDS: dict[str, dict[str, list[Any]]] = {
    "near": {"lambda1": [0.005, 0.02, 0.08], "smoothness": [0.02, 0.1, 0.5], "beta": [0.1, 1.0]},
    "paper": {"lambda1": _WEIGHTS, "lambda2": _WEIGHTS, "beta": _STEPS, "tau": _STEPS},
}
# Of the pixels that are not held out for the test, this share trains while settings are compared.
_FITTED_SHARE = 0.7


class _Trial(NamedTuple):
    status: str
    bands: Bands = ()


def tune(
    scene: SceneLike,
    labels: Truth,
    k: int,
    grid: Literal["near", "paper"] | Grid = "near",
    *,
    column: str | None = None,
    groups: Truth | None = None,
    method: str = "thbscur",
    classifier: ClassifierLike = "svm",
    split: Split = "random",
    train: float = 0.5,
    repeats: int = 3,
    block: int | None = None,
    max_pixels: int = 20_000,
    seed: int = 0,
    exclude: BandList = None,
    sample: float | None = None,
    screen: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the parameters whose k bands classify best.

    One test set is held out. Settings are compared on `repeats` splits of the other pixels; only
    the winner and the method's defaults meet the test set.

    Parameters
    ----------
    scene : DataArray, Dataset, array or DataFrame
        As for `select_bands`.
    labels : path, array or column name
        Classes, in any form that `select_bands` takes.
    k : int
        How many bands to keep.
    grid : dict, "near" or "paper", default "near"
        Values to try per parameter; ``"near"``, 18 settings around the defaults; or ``"paper"``,
        the paper's 1024 settings of λ1, λ2, β and τ.
    column : str, optional
        The column of a vector file or table that holds the labels.
    groups : column name, path or array, optional
        As for `select_bands`. No group is both trained and tested on.
    method : str, default "thbscur"
        The method whose parameters are searched. The named grids are for the default only.
    classifier : str or classifier, default "svm"
        One classifier, as for `evaluate`.
    train : float, default 0.5
        The share of the pixels on which settings are compared; the rest are the test set.
    repeats : int, default 3
        How many splits of that share each setting is scored on.
    split, block, max_pixels
        As for `evaluate`.
    seed, exclude, sample, screen, progress
        As for `select_bands`. The seed also draws the splits.

    Returns
    -------
    xarray.Dataset
        Per ``setting``: its parameters, ``status`` (``"converged"``, ``"not converged"``,
        ``"diverged"`` or, without a solver, ``"done"``), ``chosen`` and ``validation_accuracy``.
        Beside them ``best``, a setting's number; its ``test_accuracy``; and
        ``default_test_accuracy``.

    Raises
    ------
    InputError
        If the grid is empty or names a parameter that the method lacks, or another argument
        cannot be used.
    DivergenceError
        If every setting diverges.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> labels = 1 + (cube[:, :, 5] > 3)
    >>> search = dbs.tune(cube, labels, 3, {"neighbours": [1, 2]}, method="fngbs", repeats=1)
    >>> search["neighbours"].values.tolist(), search["status"].values.tolist()
    ([1, 2], ['done', 'done'])
    >>> winner = search.sel(setting=search["best"])
    """
    source, protocol = Scene.of(scene), Protocol(split, train, repeats, block, max_pixels, seed)
    check_integer("k", k, 1)
    method = method_for(method, source)
    settings, defaults = _expand(grid), parse_parameters(method, {})
    if isinstance(grid, str) and method != "thbscur":
        raise InputError(f"The grid {grid!r} is for thbscur; give values to try for {method}.")
    candidates = [parse_parameters(method, setting) for setting in settings]
    models = [partial(classify, each) for each in named_classifiers(classifier, seed).values()]
    if len(models) > 1:
        raise InputError("A search is scored by one classifier, not several.")

    to_run = [(method, parameters) for parameters in (defaults, *candidates)]
    options = Options.of([source], exclude, seed=seed, sample=sample, screen=screen)
    with bars.showing(progress), open_executor() as executor, keeping_copies():
        scanned = scan_scenes(executor, [source], options, to_run)
        executor, statistics = scanned.executor, scanned.statistics
        check_usable(k, statistics)
        usable = statistics.bands.numbers
        builder = TaskBuilder(executor, source, statistics, protocol, usable, groups, sample)
        pixels, _ = builder.labelled(labels, column)
        held_out = protocol.draw(pixels.answers, pixels.places, 0, groups=pixels.groups)
        seen = held_out.train
        classes, places, together = pixels.answers[seen], pixels.places[seen], pixels.groups[seen]
        splits = [
            protocol.draw(classes, places, n + 1, _FITTED_SHARE, together).within(seen)
            for n in range(repeats)
        ]
        usual, *trials = _try_all(scanned, method, [defaults, *candidates], k)
        if not (finished := [trial.bands for trial in trials if trial.bands]):
            raise DivergenceError("Every setting of the grid diverged; try a lower tau.")
        scores = score_band_sets(executor, pixels, usable, finished, models, splits)
        validation = np.array(
            [scores[t.bands][0, :, 0] if t.bands else np.full(repeats, np.nan) for t in trials]
        )
        best = int(np.nanargmax(validation.mean(axis=1)))
        finalists = {"test_accuracy": trials[best].bands, "default_test_accuracy": usual.bands}
        tested = score_band_sets(
            executor, pixels, usable, list(filter(None, finalists.values())), models, [held_out]
        )

    numbers = source.bands.numbers
    variables: dict[str, Any] = {
        "status": ("setting", [trial.status for trial in trials]),
        "chosen": (("setting", "band"), [np.isin(numbers, trial.bands) for trial in trials]),
        "validation_accuracy": (("setting", "repeat"), validation),
        "best": best,
    }
    variables |= {name: tested[b][0, 0, 0] if b else np.nan for name, b in finalists.items()}
    parameters = {name: ("setting", [each[name] for each in settings]) for name in settings[0]}
    coordinates = {"setting": range(len(trials)), "band": numbers, **parameters}
    return xr.Dataset(
        variables, coordinates, {"method": method, "k": k, "split": split, "seed": seed}
    )


def _expand(grid: str | Mapping[str, Any]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping):
        check_choice("grid", grid, _GRIDS)
        grid = _GRIDS[grid]
    axes = [v if isinstance(v, Iterable) and not isinstance(v, str) else [v] for v in grid.values()]
    settings = [dict(zip(grid, values, strict=True)) for values in product(*axes)]
    if not (grid and settings):
        raise InputError("The grid is empty; give at least one value per parameter.")
    return settings


def _try_all(scanned: Scanned, method: str, candidates: list[Any], k: int) -> list[_Trial]:
    trials = []
    with bars.bar("Searching", len(candidates), "setting") as bar:
        for parameters in candidates:
            trials.append(_try(scanned, method, parameters, k))
            bar.update()
    return trials


def _try(scanned: Scanned, method: str, parameters: Any, k: int) -> _Trial:
    try:
        # The status says all that the solver's warning would.
        with bars.showing(False), collecting_warnings([]):
            selection = scanned.fit(method, parameters).select(k)
    except DivergenceError:
        return _Trial("diverged")
    status = "done"
    if selection.solver is not None:
        status = "converged" if selection.solver["converged"] else "not converged"
    return _Trial(status, tuple(selection.bands))
