"""A method whose costly part is done, and its choice for any k as a `Selection`."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import dask
import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer
from dbs.execution.blas import one_blas_thread
from dbs.guides.guide import GuidedSearch
from dbs.io.truth.samples import LABELS
from dbs.methods.base import NO_GROUP, Choice, Fit, with_kept
from dbs.selection.selection import Selection
from dbs.statistics.pooled import Statistics
from dbs.statistics.regression import look_alikes, rebuilt_share
from dbs.version import __version__

#: The k that stands for the fewest bands which rebuild `ENOUGH` of the scene's signal.
AUTO, ENOUGH = "auto", 0.995


@dataclass(frozen=True)
class FittedMethod:
    name: str
    parameters: Any
    statistics: Statistics
    stated_options: dict[str, Any]  #: `Options.stated`
    fit: Fit
    timings: dict[str, float]
    guided: GuidedSearch | None = None

    def select(self, k: int | str) -> Selection:
        statistics, started = self.statistics, time.perf_counter()
        check_k(k, len(statistics.source), len(statistics.kept))
        check_usable(k, statistics)
        # The matrices here are too small to repay a thread pool.
        with one_blas_thread():
            choice = self._choose_enough() if k == AUTO else self._choose(int(k))
            alternatives = self._alternatives(choice.chosen)
            guide = self.guided.record(len(statistics.kept_unusable)) if self.guided else None
            relevance = None if self.guided is None else self.guided.search.relevance()
        left_out = sorted(set(statistics.excluded) - set(statistics.kept))
        selection = Selection(
            method=self.name,
            bands=sorted(
                statistics.bands.numbers[choice.chosen].tolist() + statistics.kept_unusable
            ),
            excluded=[{"band": n, "reason": statistics.excluded[n]} for n in left_out],
            params=self._stated_parameters()
            | {"seed": statistics.seed, "keep": statistics.kept}
            | self.stated_options
            | ({"k": AUTO} if k == AUTO else {}),
            pixels=statistics.pixel_counts,
            guide=guide,
            alternatives=alternatives,
            solver=self.fit.solver,
            spectrum=_describe_spectrum(statistics, choice, self.fit.faults, relevance),
            timings=self.timings | {"choose": time.perf_counter() - started},
            versions={"dbs": __version__, "numpy": np.__version__, "dask": dask.__version__},
        )
        object.__setattr__(selection, "_overview", statistics.overview)
        return selection

    def _stated_parameters(self) -> dict[str, Any]:
        """Each is None if a guide had no use for the method."""
        stated = asdict(self.parameters)
        has_run = self.guided is None or self.guided.training.kind == LABELS
        return stated if has_run else dict.fromkeys(stated)

    def _choose(self, k: int) -> Choice:
        statistics = self.statistics
        if not (wanted := k - len(statistics.kept_unusable)):
            return Choice(np.zeros(0, int))
        chosen, groups = self.fit.choose(wanted)
        return Choice(with_kept(chosen, statistics.kept_positions, statistics.covariance), groups)

    def _alternatives(self, chosen: NDArray) -> list[dict[str, Any]]:
        numbers, chosen = self.statistics.bands.numbers, np.sort(chosen)
        if self.guided and len(chosen):
            found = self.guided.search.alternatives(chosen)
        else:
            is_sound = ~np.isin(np.arange(len(numbers)), list(self.fit.faults))
            found = look_alikes(self.statistics.covariance, self.statistics.noise, chosen, is_sound)
        return [
            {"band": int(numbers[at]), "bands": numbers[others].tolist()}
            for at, others in zip(chosen, found, strict=True)
        ]

    def _choose_enough(self) -> Choice:
        statistics = self.statistics
        if self.guided:
            return self._choose(self.guided.curve.enough() + len(statistics.kept_unusable))
        # Every k in turn: the sets are not nested, so a larger one may rebuild less.
        for k in range(
            max(1, len(statistics.kept)), len(statistics.bands) + len(statistics.kept_unusable) + 1
        ):
            choice = self._choose(k)
            if statistics.least_rebuilt_signal(choice.chosen) >= ENOUGH:
                break
        return choice


def check_k(k: Any, band_count: int, kept_count: int) -> None:
    if isinstance(k, str):
        if k != AUTO:
            raise InputError(f"k must be a whole number or {AUTO!r}, not {k!r}.")
        return
    check_integer("k", k, 1)
    if k > band_count:
        raise InputError(f"k={k} is more than the scene's {band_count} bands.")
    if k < kept_count:
        raise InputError(f"k={k} is fewer than the {kept_count} bands to keep.")


def check_usable(k: int | str, statistics: Statistics) -> None:
    if k != AUTO and int(k) > (usable := len(statistics.bands) + len(statistics.kept_unusable)):
        raise InputError(
            f"k={k} is more than the {usable} usable bands of the scene's {len(statistics.source)}."
        )


def _describe_spectrum(
    statistics: Statistics, choice: Choice, faults: Mapping[int, str], relevance: NDArray | None
) -> dict[str, list[Any]]:
    def spread(values: Any) -> list[Any]:
        """From the usable bands to all of the source's."""
        known = dict(zip(statistics.positions, values, strict=True))
        return [known.get(position) for position in range(len(statistics.source))]

    def rounded(values: NDArray) -> list[Any]:
        return spread([float(f"{value:.6g}") for value in values])

    wavelength, names = statistics.source.wavelength_or_nan, statistics.source.band_name
    # Groups are numbered from 1 in order of their first band.
    labels = [NO_GROUP] * len(statistics.bands) if choice.groups is None else choice.groups.tolist()
    ordinals = {g: n for n, g in enumerate(dict.fromkeys(g for g in labels if g != NO_GROUP), 1)}
    return {
        "band": statistics.source.numbers.tolist(),
        "wavelength_nm": [None if np.isnan(value) else float(value) for value in wavelength],
        "name": [None] * len(statistics.source)
        if names is None
        else [str(n) or None for n in names],
        "mean": rounded(statistics.moments.mean),
        "deviation": rounded(np.sqrt(np.diag(statistics.detail.covariance))),
        "noise": rounded(np.sqrt(statistics.detail.noise)),
        "rebuilt": rounded(rebuilt_share(statistics.detail.covariance, choice.chosen)),
        "group": spread(map(ordinals.get, labels)),
        "fault": spread(map(faults.get, range(len(statistics.bands)))),
    } | ({} if relevance is None else {"relevance": rounded(relevance)})
