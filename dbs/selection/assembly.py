"""Turn a method's choice into a `Selection`."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import dask
import numpy as np
from threadpoolctl import threadpool_limits

from dbs.arrays import Array
from dbs.errors import InputError, check_integer
from dbs.selection.keeping import with_kept
from dbs.selection.method import Fit
from dbs.selection.rebuilding import rebuilt_share
from dbs.selection.result import Selection
from dbs.selection.study import Study
from dbs.version import __version__


@dataclass(frozen=True)
class FittedMethod:
    """A method whose costly part is done, so that any k is quick."""

    name: str
    parameters: Any
    study: Study
    fit: Fit
    timings: dict[str, float]

    def select(self, k: int) -> Selection:
        study, started = self.study, time.perf_counter()
        check_k(k, len(study.source), len(study.kept))
        check_usable(k, study)
        chosen, groups = np.zeros(0, int), None
        if wanted := int(k) - len(study.kept_unusable):
            # The matrices here are too small to repay a thread pool.
            with threadpool_limits(1):
                chosen, groups = self.fit.choose(wanted)
            chosen = with_kept(chosen, study.kept_positions, study.covariance)
        left_out = sorted(set(study.excluded) - set(study.kept))
        return Selection(
            method=self.name,
            bands=sorted(study.bands.numbers[chosen].tolist() + study.kept_unusable),
            excluded=[{"band": n, "reason": study.excluded[n]} for n in left_out],
            params=asdict(self.parameters) | {"seed": study.seed, "keep": study.kept},
            solver=self.fit.solver,
            spectrum=_describe_spectrum(study, chosen, groups),
            timings=self.timings | {"choose": time.perf_counter() - started},
            versions={"dbs": __version__, "numpy": np.__version__, "dask": dask.__version__},
        )


def check_k(k: Any, band_count: int, kept_count: int) -> None:
    check_integer("k", k, 1)
    if k > band_count:
        raise InputError(f"k={k} is more than the scene's {band_count} bands.")
    if k < kept_count:
        raise InputError(f"k={k} is fewer than the {kept_count} bands to keep.")


def check_usable(k: int, study: Study) -> None:
    if k > (usable := len(study.bands) + len(study.kept_unusable)):
        raise InputError(
            f"k={k} is more than the {usable} usable bands of the scene's {len(study.source)}."
        )


def _describe_spectrum(study: Study, chosen: Array, groups: Array | None) -> dict[str, list[Any]]:
    def spread(values: Any) -> list[Any]:
        """From the usable bands to all of the source's."""
        known = {} if values is None else dict(zip(study.positions, values, strict=True))
        return [known.get(position) for position in range(len(study.source))]

    def rounded(values: Array) -> list[Any]:
        return spread([float(f"{value:.6g}") for value in values])

    wavelength = study.source.wavelength
    if wavelength is None:
        wavelength = np.full(len(study.source), np.nan)
    ordinals: dict[int, int] = {}
    return {
        "band": study.source.numbers.tolist(),
        "wavelength_nm": [None if np.isnan(value) else float(value) for value in wavelength],
        "mean": rounded(study.moments.mean),
        "deviation": rounded(np.sqrt(np.diag(study.covariance))),
        "noise": rounded(np.sqrt(study.noise)),
        "rebuilt": rounded(rebuilt_share(study.covariance, chosen)),
        # Groups are numbered from 1 in order of their first band.
        "group": spread(
            None if groups is None else [ordinals.setdefault(g, len(ordinals) + 1) for g in groups]
        ),
    }
