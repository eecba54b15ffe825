"""A method whose costly part is done, and its choice for any k as a `Selection`."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import dask
import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer
from dbs.execution.blas import one_blas_thread
from dbs.guides.base import MOST_AUTOMATIC_K
from dbs.guides.fitting import GuidedSearch
from dbs.io.truth.samples import LABELS
from dbs.methods.base import NO_GROUP, Choice, Fit, as_wished
from dbs.selection.selection import ScoreCurve, Selection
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
            guide = (
                self.guided.record(len(choice.chosen), len(statistics.kept_unusable))
                if self.guided
                else None
            )
            relevance = None if self.guided is None else self.guided.search.relevance()
        reasons = dict.fromkeys(statistics.avoided, "avoided on request") | statistics.excluded
        left_out = sorted(set(reasons) - set(statistics.kept))
        selection = Selection(
            method=self.name,
            bands=sorted(
                statistics.bands.numbers[choice.chosen].tolist() + statistics.kept_unusable
            ),
            excluded=[{"band": n, "reason": reasons[n]} for n in left_out],
            params=self._stated_parameters()
            | {"seed": statistics.seed, "keep": statistics.kept}
            | ({"avoid": list(statistics.avoided)} if statistics.avoided else {})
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
        if self.guided is None:
            # A solve's state may fill the workers, and must not last as long as the selection.
            lean = replace(self, fit=self.fit._replace(solutions=()))
            object.__setattr__(selection, "_signal_curve", lambda: lean.signal_curve)
        return selection

    def wishing(self, kept: list[int], avoided: list[int]) -> Self:
        """As if it had been fitted with these bands to keep and to avoid."""
        statistics = replace(self.statistics, kept=kept, avoided=avoided)
        if self.guided is None:
            return replace(self, statistics=statistics, fit=self.fit.refit_to(statistics))
        guided = self.guided.refit(statistics)
        return replace(self, statistics=statistics, fit=guided.fit, guided=guided)

    def without_pixels(self) -> Self:
        """It can still choose. A selection holds on to it, and must not hold the scene too."""
        self.statistics.release_pixels()
        return replace(self, fit=self.fit._replace(solutions=()))

    @cached_property
    def signal_curve(self) -> ScoreCurve:
        statistics = self.statistics
        first = max(1, len(statistics.kept))
        counts = list(range(first, max(first, min(MOST_AUTOMATIC_K, statistics.most_bands)) + 1))
        with one_blas_thread():
            shares = [statistics.rebuilt_signal(self._choose(k).chosen) for k in counts]
        return ScoreCurve(counts, [100 * share for share in shares], None, "signal rebuilt (%)")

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
        return Choice(as_wished(chosen, statistics), groups)

    def _alternatives(self, chosen: NDArray) -> list[dict[str, Any]]:
        numbers, chosen = self.statistics.bands.numbers, np.sort(chosen)
        if self.guided and len(chosen):
            found = self.guided.search.alternatives(chosen)
        else:
            unwanted = [*self.fit.faults, *self.statistics.avoided_positions]
            is_sound = ~np.isin(np.arange(len(numbers)), unwanted)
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
        for k in range(max(1, len(statistics.kept)), statistics.most_bands + 1):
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
    if (1 if k == AUTO else int(k)) > (usable := statistics.most_bands):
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
