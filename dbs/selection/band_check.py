"""`check`, and the `BandCheck` that it returns: a verdict on each band of a scene."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dbs.aliases import BandList
from dbs.errors import InputError
from dbs.execution.clusters import open_executor
from dbs.execution.executors import Executor
from dbs.execution.progress import showing
from dbs.io.staging.copies import keeping_copies
from dbs.pages import render, sketches
from dbs.scene.bands import BandTable, format_bands
from dbs.scene.matching import find_matches
from dbs.scene.scene import SELECTION_ATTRIBUTE, Scene
from dbs.scene.table import is_bare_table, take_columns
from dbs.selection import check_summary
from dbs.selection.options import Options
from dbs.selection.pipeline import scan_scenes
from dbs.statistics.faults import DEAD_LINES
from dbs.statistics.pooled import COMPUTED, COPY, REDUNDANT, Statistics
from dbs.statistics.rereading import sample_differences

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class BandCheck:
    """The verdict on each band of a scene, as `check` returns it.

    Attributes
    ----------
    bands : list of dict
        One per band of the source, in its order: ``band`` (the 1-based number),
        ``wavelength_nm``, ``name``, ``mean`` and ``noise`` (a standard deviation) in physical
        units, ``snr`` (the size of the mean over the noise), ``good``, ``redundant``, and the
        ``reason`` why it is bad or redundant. What is not known is None. A redundant band is a
        copy or was computed from others. It counts as good, as its values can be used.
    pixels : dict
        How many were ``used``, how many of those had holes that were ``mended``, and how many
        were ``left_out``, by reason.
    params : dict
        The ``seed``, and ``sample`` and ``screen`` where they are not at their defaults.

    Examples
    --------
    >>> import numpy as np, dbs
    >>> random = np.random.default_rng(0)
    >>> cube = random.random((20, 20, 2)) @ random.random((2, 6))
    >>> cube += random.normal(0, 0.005, cube.shape)
    >>> cube[:, :, 2] = 0
    >>> result = dbs.check(cube)
    >>> result.bbl, result.exclude
    ([1, 1, 0, 1, 1, 1], '3')
    """

    bands: list[dict[str, Any]]
    pixels: dict[str, Any] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    # The report draws its pictures from this.
    _overview: Any = field(default=None, compare=False)

    @property
    def bbl(self) -> list[int]:
        """ENVI's bad band list: for each band of the source, 1 if it is good and 0 if not."""
        return [int(entry["good"]) for entry in self.bands]

    @property
    def exclude(self) -> str:
        """The bad bands as text for ``exclude``, such as ``"1-3,104"``; empty if there is none."""
        bad = sorted(entry["band"] for entry in self.bands if not entry["good"])
        # Without spaces, a shell takes it as one word.
        return format_bands(bad).replace(" ", "")

    def apply(self, scene: Any) -> Any:
        """Drop the bad bands from a scene, lazily.

        Parameters
        ----------
        scene : xarray.DataArray, array or pandas.DataFrame
            The scene that was checked, or another that has its good bands. They are matched as by
            `Selection.apply`.

        Returns
        -------
        xarray.DataArray, array or pandas.DataFrame
            The good bands, with their values unchanged. A DataFrame, with its other columns, or
            a 2-D array stays one; all else is a DataArray as (band, y, x).

        Raises
        ------
        InputError
            If a good band has no match in the scene, or no band is good.

        Examples
        --------
        >>> import numpy as np, dbs
        >>> random = np.random.default_rng(0)
        >>> cube = random.random((20, 20, 2)) @ random.random((2, 6))
        >>> cube += random.normal(0, 0.005, cube.shape)
        >>> dbs.check(cube, exclude="1-2").apply(cube)["band"].values.tolist()
        [3, 4, 5, 6]
        """
        given, scene = scene, Scene.of(scene)
        checked = BandTable(
            np.array([entry["band"] for entry in self.bands]),
            np.array([entry["wavelength_nm"] for entry in self.bands], float),
        )
        if not any(self.bbl):
            raise InputError(
                "Every band is bad, so none is left to keep. 'dbs select' still chooses among "
                "the least faulty."
            )
        good = find_matches(
            checked, np.flatnonzero(self.bbl), scene.bands, "the scene that was checked"
        )
        if scene.table is not None and is_bare_table(given):
            return take_columns(given, scene.table, good)
        count, scene = len(scene.bands), scene.take(good)
        attributes = dict(scene.attributes)
        if len(good) < count:
            # It would name bands that the result lacks.
            attributes.pop(SELECTION_ATTRIBUTE, None)
        return replace(scene, attributes=attributes).to_dataarray()

    def to_dataframe(self) -> pd.DataFrame:
        """Give the verdicts as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each of `bands`, indexed by its number.

        Examples
        --------
        >>> import numpy as np, dbs
        >>> cube = np.random.default_rng(0).random((20, 20, 4))
        >>> dbs.check(cube, exclude=2).to_dataframe().loc[2, "reason"]
        'excluded on request'
        """
        figures = dict.fromkeys(["wavelength_nm", "mean", "noise", "snr"], float)
        return pd.DataFrame(self.bands).astype(figures).set_index("band")

    def to_dict(self) -> dict[str, Any]:
        """Give what ``dbs check --json`` prints.

        Returns
        -------
        dict
            ``format_version``, ``bands``, ``pixels``, ``bbl``, ``exclude`` and ``params``, as
            plain JSON values.

        Examples
        --------
        >>> import numpy as np, dbs
        >>> cube = np.random.default_rng(0).random((20, 20, 4))
        >>> dbs.check(cube, exclude=2).to_dict()["bands"][1]["reason"]
        'excluded on request'
        """
        stored = {
            "format_version": FORMAT_VERSION,
            "bands": self.bands,
            "pixels": self.pixels,
            "bbl": self.bbl,
            "exclude": self.exclude,
            "params": self.params,
        }
        return json.loads(json.dumps(stored, default=np.generic.item))

    def __repr__(self) -> str:
        return f"BandCheck({sum(self.bbl)} of {len(self.bands)} good, exclude={self.exclude!r})"

    def _repr_html_(self) -> str:
        record = self.to_dict()
        return render(
            "check_card",
            headline=check_summary.headline(record),
            sketch=sketches.signal_to_noise(self.bands),
            remarks=check_summary.remarks(record),
            exclude=self.exclude,
            columns=check_summary.columns(record),
        )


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

    A band is bad if the source flags it, if it is empty or constant, or if it has dead lines,
    holes, spikes, stripes or much noise; see docs/bad-bands.md. One that is made from other
    bands is redundant, not bad. No solver runs.
    The scene is read on the active dask client, or on local threads if there is none.

    Parameters
    ----------
    scene : xarray.DataArray, array, pandas.DataFrame or list of these
        A DataArray in any dimension order, a NumPy or dask array as (y, x, band), or a table of
        spectra. A list of scenes, or a stack of them, gets one verdict per band for all.
    exclude : str, int or iterable of these, optional
        Bands to call bad without reading them: source numbers, or text such as
        ``"1-5, 1340-1450nm"``.
    sample : float, optional
        Read only this share of the file's blocks, such as 0.05. A fault that lies wholly outside
        them goes unseen.
    screen : bool, default True
        Whether to leave undeclared fill, blended edges, saturation and glints out of the
        statistics, and to fill holes from a pixel's other bands; see docs/bad-bands.md.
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
    scenes = Scene.each_of(scene)
    options = Options.of(scenes, exclude, seed=seed, sample=sample, screen=screen)
    with showing(progress), open_executor() as executor, keeping_copies():
        statistics = scan_scenes(executor, scenes, options).statistics
        bands = _with_redundant_apart(_judge_bands(executor, statistics), statistics)
    return BandCheck(
        bands=bands,
        pixels=statistics.pixel_counts,
        params={"seed": statistics.seed} | options.stated,
        _overview=statistics.overview,
    )


def _judge_bands(executor: Executor, statistics: Statistics) -> list[dict[str, Any]]:
    faults = _faults(executor, statistics)
    entries = _describe_bands(statistics, statistics.excluded | faults)
    computed = {number for number, why in statistics.excluded.items() if why == COMPUTED}
    if not (computed and faults):
        return entries
    # Among faulty bands a sound one is so quiet that it seems computed; so ask again without them.
    others = {n: why for n, why in statistics.excluded.items() if n not in computed} | faults
    rest = Statistics.of(statistics.source, statistics.per_scene, others, [], statistics.seed)
    if not (cleared := computed - set(rest.excluded)):
        return entries
    again = _describe_bands(rest, _faults(executor, rest))
    return [new if new["band"] in cleared else old for old, new in zip(entries, again, strict=True)]


def _with_redundant_apart(
    entries: list[dict[str, Any]], statistics: Statistics
) -> list[dict[str, Any]]:
    """Such a band is good, unless it has taken over a fault from those that it was made of."""
    reasons = {entry["band"]: entry["reason"] or "" for entry in entries}
    made = {band for band, why in reasons.items() if why.startswith(REDUNDANT)}
    faulty_copies = {f"{COPY} {band}" for band, why in reasons.items() if why and band not in made}
    dead = {
        n for scan in statistics.per_scene for n in scan.scene.bands.numbers[scan.dead_lines > 0]
    }
    verdicts = []
    for entry in entries:
        verdict: dict[str, Any] = {"redundant": False}
        if entry["band"] in made and entry["reason"] not in faulty_copies:
            if entry["band"] in dead:
                verdict["reason"] = DEAD_LINES
            else:
                verdict = {"good": True, "redundant": True}
        verdicts.append(entry | verdict)
    return verdicts


def _faults(executor: Executor, statistics: Statistics) -> dict[int, str]:
    """Reasons by band number."""
    faults = statistics.every_fault(sample_differences(executor, statistics))
    return {int(statistics.bands.numbers[at]): reason for at, reason in faults.items()}


def _describe_bands(statistics: Statistics, reasons: Mapping[int, str]) -> list[dict[str, Any]]:
    source = statistics.source
    mean, noise = np.full((2, len(source)), np.nan)
    mean[statistics.positions] = statistics.moments.mean
    noise[statistics.positions] = np.sqrt(statistics.noise)
    snr = np.abs(mean) / np.where(noise > 0, noise, np.nan)
    nm = source.wavelength_or_nan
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
