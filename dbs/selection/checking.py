"""`check`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dbs.execution import Executor
from dbs.execution.progress import showing
from dbs.scene.band_lists import BandList
from dbs.scene.scene import Scene
from dbs.selection.band_check import BandCheck
from dbs.selection.gathering import gathering_statistics
from dbs.selection.request import Request
from dbs.statistics.faulty_bands import find_every_fault
from dbs.statistics.pooled import COMPUTED, Statistics
from dbs.statistics.sampled_texture import sample_texture

__all__ = ["BandCheck", "check"]


def check(
    scene: Any,
    *,
    exclude: BandList = None,
    sample: float | None = None,
    screen: bool = True,
    seed: int = 0,
    progress: bool | None = None,
) -> BandCheck:
    """Find a scene's bad bands, and give every band's signal-to-noise ratio.

    A band is bad if the source flags it, if it is empty, constant or made from other bands, or
    if it has dead lines, holes, spikes, stripes or much noise; see docs/check.md. No solver runs.
    The scene is read on the active dask client, or on local threads if there is none.

    Parameters
    ----------
    scene : xarray.DataArray, array, pandas.DataFrame or list of these
        A DataArray in any dimension order, a NumPy or dask array as (y, x, band), or a table of
        spectra. A list of scenes with the same bands gets one verdict per band for all.
    exclude : str, int or iterable of these, optional
        Bands to call bad without reading them: source numbers, or text such as
        ``"1-5, 1340-1450nm"``.
    sample : float, optional
        Read only this share of the file's blocks, such as 0.05. A fault that lies wholly outside
        them goes unseen.
    screen : bool, default True
        Whether to leave undeclared fill, blended edges, saturation and glints out of the
        statistics, and to fill holes from a pixel's other bands; see docs/screening.md.
    seed : int, default 0
        Places the windows in which spikes are sought. The same seed gives the same verdicts.
    progress : bool, optional
        Whether to show progress bars; by default, in terminals and notebooks only.

    Returns
    -------
    BandCheck
        Each band's figures and verdict, and the counts of the pixels that were left out.

    Raises
    ------
    InputError
        If an argument is malformed, the scene has no valid pixel, or every band is excluded,
        flagged or constant.

    Warns
    -----
    DbsWarning
        If pixels were screened out, or the statistics suggest fill or a wrong band axis.

    Examples
    --------
    >>> import numpy as np, dbs
    >>> random = np.random.default_rng(0)
    >>> cube = random.random((20, 20, 2)) @ random.random((2, 6))
    >>> cube += random.normal(0, 0.005, cube.shape)
    >>> cube[:, :, 4] = random.random((20, 20))
    >>> result = dbs.check(cube)
    >>> [(entry["band"], entry["reason"]) for entry in result.bands if not entry["good"]]
    [(5, 'noisy')]
    """
    request = Request(seed=seed, exclude=exclude, sample=sample, screen=screen)
    given = scene if isinstance(scene, list | tuple) and scene else [scene]
    scenes = list(map(Scene.of, given))
    with showing(progress), gathering_statistics(scenes, request) as (executor, statistics):
        bands = _judge_bands(executor, statistics)
    return BandCheck(
        bands=bands,
        pixels=statistics.pixel_counts,
        params={"seed": statistics.seed} | statistics.options.stated,
        _overview=getattr(statistics, "overview", None),
    )


def _judge_bands(executor: Executor, statistics: Statistics) -> list[dict[str, Any]]:
    faults = _faults(executor, statistics)
    entries = _describe_bands(statistics, statistics.excluded | faults)
    computed = {number for number, why in statistics.excluded.items() if why == COMPUTED}
    if not (computed and faults):
        return entries
    # Among faulty bands a sound one is so quiet that it seems computed; so ask again without them.
    others = {n: why for n, why in statistics.excluded.items() if n not in computed} | faults
    rest = Statistics.of(statistics.source, statistics.per_scene, others, [], statistics.options)
    if not (cleared := computed - set(rest.excluded)):
        return entries
    again = _describe_bands(rest, _faults(executor, rest))
    return [new if new["band"] in cleared else old for old, new in zip(entries, again, strict=True)]


def _faults(executor: Executor, statistics: Statistics) -> dict[int, str]:
    """Reasons by band number. `Statistics.faults` would stop at half of the bands."""
    texture = sample_texture(executor, statistics)
    variance, noise = np.array([np.diag(statistics.covariance), statistics.noise])
    scale = statistics.extent**2
    faults = find_every_fault(
        texture, statistics.dead_lines, statistics.is_holey, variance / scale, noise / scale
    )
    return {int(statistics.bands.numbers[at]): reason for at, reason in faults.items()}


def _describe_bands(statistics: Statistics, reasons: Mapping[int, str]) -> list[dict[str, Any]]:
    source = statistics.source
    mean, noise = np.full((2, len(source)), np.nan)
    mean[statistics.positions] = statistics.moments.mean
    noise[statistics.positions] = np.sqrt(statistics.noise)
    snr = np.abs(mean) / np.where(noise > 0, noise, np.nan)
    nm = np.full(len(source), np.nan) if source.wavelength is None else source.wavelength
    return [
        {
            "band": number,
            "wavelength_nm": float(nm[at]) if np.isfinite(nm[at]) else None,
            "name": None if source.band_name is None else str(source.band_name[at]) or None,
            "mean": _rounded(mean[at]),
            "noise": _rounded(noise[at]),
            "snr": _rounded(snr[at]),
            "good": number not in reasons,
            "reason": reasons.get(number),
        }
        for at, number in enumerate(source.numbers.tolist())
    ]


def _rounded(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None
