"""The `Selection`: which bands were chosen, and the record of how."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from os import PathLike
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.aliases import SceneLike
from dbs.errors import InputError, check_type, warn
from dbs.io.opening import open_scene
from dbs.pages import render
from dbs.scene.bands import BandTable
from dbs.scene.matching import are_same_bands, distances, find_matches, finer_spacing, name_bands
from dbs.scene.scene import SELECTION_ATTRIBUTE, Scene
from dbs.scene.subset import subset
from dbs.scene.table import is_bare_table
from dbs.selection import summary
from dbs.statistics.overview import Overview
from dbs.storage.location import Location
from dbs.storage.text import decode, parse_json, read_text, write_text

FORMAT_VERSION = 1

Cuttable = TypeVar("Cuttable", bound=SceneLike)

_SOURCE = "the scene that the selection was made from"
# A file written by hand need not have these.
_OPTIONAL_COLUMNS = ("name", "mean", "deviation", "noise", "rebuilt", "group", "fault")


@dataclass(frozen=True, kw_only=True, repr=False)
class Selection:
    """Bands chosen by `select_bands`, or read by `Selection.load`.

    Attributes
    ----------
    method : str
        The method that chose them, or ``"guided"``.
    bands : list of int
        The chosen bands' numbers in the source, from 1 and rising.
    excluded : list of dict
        The ``band`` and ``reason`` of each band that could not be chosen.
    pixels : dict
        How many were ``used``, ``mended`` and, by reason, ``left_out``.
    alternatives : list of dict
        For each chosen ``band``, the ``bands`` that would serve nearly as well.
    guide : dict or None
        Of a guided selection: what guided it, its cross-validated ``score`` and ``error`` per
        ``k``, what was ``held_out``, and a ``caveat`` on the score or None.
    params : dict
        The method's parameters, defaults included.
    timings : dict
        Seconds per stage.
    solver : dict or None
        ``iterations``, ``converged``, ``resumed_from`` and ``history``.
    spectrum : dict of list
        Per band of the source: its wavelength, mean, noise, group, fault and more. Of a
        collection, ``deviation``, ``noise`` and ``rebuilt`` are those within its scenes.
    versions : dict
        Of the software that made it.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> selection.bands, selection.indices
    ([3, 7, 11], [2, 6, 10])
    """

    method: str
    #: 1-based band numbers of the source, rising.
    bands: list[int]
    #: ``{"band": number, "reason": text}`` for each band that could not be chosen.
    excluded: list[dict[str, Any]] = field(default_factory=list)
    #: How many were ``used``, how many of those had holes that were ``mended``, and how many
    #: were ``left_out``, by reason.
    pixels: dict[str, Any] = field(default_factory=dict, compare=False)
    #: For each chosen ``band``, the ``bands`` that would serve nearly as well, the best first.
    alternatives: list[dict[str, Any]] = field(default_factory=list, compare=False)
    #: Of a guided selection: its ``kind``, the ``names`` of its classes, values or targets, and
    #: per ``k`` the cross-validated ``score`` with its standard ``error``. Otherwise None.
    guide: dict[str, Any] | None = None
    params: dict[str, Any] = field(default_factory=dict)
    #: Seconds per stage.
    timings: dict[str, float] = field(default_factory=dict, compare=False)
    #: ``iterations``, ``converged``, ``resumed_from`` and ``history``; None without a solver.
    solver: dict[str, Any] | None = None
    #: Lists with an entry per band of the source: ``band``, ``wavelength_nm``, ``name``,
    #: ``mean``, ``deviation``, ``noise``, ``rebuilt``, ``group`` and ``fault``; None for no value.
    #: A guided selection also has ``relevance``.
    spectrum: dict[str, list[Any]]
    versions: dict[str, str] = field(default_factory=dict, compare=False)
    # For the report's pictures; set on a new selection. No field, so it is never saved or compared.
    _overview: ClassVar[Overview | None] = None
    # Likewise. It takes a choice for every k, so it is worked out only when it is asked for.
    _signal_curve: ClassVar["Callable[..., ScoreCurve] | None"] = None

    def __getstate__(self) -> dict[str, Any]:
        # A pickled model should not carry megabytes of the scene.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def k(self) -> int:
        """How many bands were chosen."""
        return len(self.bands)

    @property
    def indices(self) -> list[int]:
        """Zero-based positions of `bands` in the scene, for NumPy."""
        return [self.spectrum["band"].index(band) for band in self.bands]

    @property
    def wavelengths_nm(self) -> list[float | None] | None:
        """The chosen bands' wavelengths; None if the scene has none."""
        known = self.spectrum["wavelength_nm"]
        return [known[at] for at in self.indices] if any(known) else None

    def apply(self, scene: SceneLike) -> Any:
        """The chosen bands of a scene, lazily.

        Parameters
        ----------
        scene : DataArray, Dataset, array or DataFrame
            Any scene that has the chosen bands. They are matched by wavelength if it and the
            selection state them; otherwise it needs the same band numbers.

        Returns
        -------
        DataArray, DataFrame or array
            A DataFrame, with its other columns, or a 2-D array stays one. All else becomes a
            (band, y, x) DataArray that carries the selection in its attributes.

        Raises
        ------
        InputError
            If a chosen band has no match, or two have the same. Also for a stack with a fourth
            dimension, which `subset` takes.

        Warns
        -----
        DbsWarning
            If the scene flags a chosen band as bad, or has only a distant match for one.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> selection = dbs.select_bands(cube, 3, method="uniform")
        >>> selection.apply(cube).shape
        (3, 20, 20)
        """
        if is_bare_table(scene):
            return self.subset(scene)
        source = Scene.of(scene)
        positions = find_and_vet_chosen(self, source)
        reduced, record = source.take(positions), _restated(self, source.bands, positions).to_dict()
        attributes = reduced.attributes | {SELECTION_ATTRIBUTE: json.dumps(record)}
        return replace(reduced, attributes=attributes).to_dataarray()

    def subset(self, obj: Cuttable) -> Cuttable:
        """Your own object, with only its bands cut. It stays lazy if it is.

        Parameters
        ----------
        obj : DataArray, Dataset, array or DataFrame
            Its bands are matched as by `apply`. It may have other dimensions, such as a time.

        Returns
        -------
        DataArray, Dataset, array or DataFrame
            Of the same kind, with its name, order of dimensions, coordinates, encoding and other
            variables or columns. Attributes that list a value per band are cut to match, and those
            that describe only the first band are dropped.

        Raises
        ------
        InputError
            If a chosen band has no match, or two have the same.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> selection = dbs.select_bands(cube, 3, method="uniform")
        >>> selection.subset(cube).shape
        (20, 20, 3)
        """
        return subset(obj, partial(find_and_vet_chosen, self))

    def to_dataframe(self) -> pd.DataFrame:
        """The chosen bands as a table.

        Returns
        -------
        pandas.DataFrame
            A row per band, indexed by its number: its entries in `spectrum`, and its
            ``alternatives``.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> dbs.select_bands(cube, 3, method="uniform").to_dataframe().index.tolist()
        [3, 7, 11]
        """
        return pd.DataFrame(summary.chosen_rows(self.to_dict())).set_index("band")

    def to_dict(self) -> dict[str, Any]:
        """The saved form, as plain JSON values.

        Returns
        -------
        dict
            The attributes, with ``format_version``, ``k`` and ``wavelengths_nm``.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> selection = dbs.select_bands(cube, 3, method="uniform")
        >>> selection.to_dict()["bands"]
        [3, 7, 11]
        """
        head = {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "k": self.k,
            "bands": self.bands,
            "wavelengths_nm": self.wavelengths_nm,
        }
        stored = head | {item.name: getattr(self, item.name) for item in fields(self)}
        return json.loads(json.dumps(stored, default=np.generic.item))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the selection as JSON.

        Parameters
        ----------
        path : path or URL
            The file to write.
        overwrite : bool, default False
            Whether to replace a file that exists.

        Raises
        ------
        InputError
            If the file exists and `overwrite` is false, or it cannot be written.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> selection = dbs.select_bands(cube, 3, method="uniform")
        >>> selection.save("bands.json")
        """
        write_text(path, json.dumps(self.to_dict(), indent=1) + "\n", overwrite=overwrite)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a saved selection, or the one in a reduced scene that dbs wrote.

        Parameters
        ----------
        path : path or URL
            A JSON file from `save`, or a reduced scene.

        Returns
        -------
        Selection
            As it was saved.

        Raises
        ------
        InputError
            If the file holds no selection, or one from a later release of dbs.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> selection = dbs.select_bands(cube, 3, method="uniform")
        >>> selection.save("bands.json")
        >>> dbs.Selection.load("bands.json").bands
        [3, 7, 11]
        """
        stored = parse_json(_saved_text(path), path)
        version = stored.get("format_version") if isinstance(stored, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}; upgrade dbs to read it.")
        problem = "it has no format_version" if version != FORMAT_VERSION else _problem(stored)
        if problem:
            raise InputError(f"{path} is not a selection saved by dbs: {problem}.")
        blank = {name: [None] * len(stored["spectrum"]["band"]) for name in _OPTIONAL_COLUMNS}
        stored["spectrum"] = blank | stored["spectrum"]
        return cls(**{item.name: stored[item.name] for item in fields(cls) if item.name in stored})

    def __repr__(self) -> str:
        return f"Selection(method={self.method!r}, bands={self.bands})"

    def _repr_html_(self) -> str:
        record = self.to_dict()
        return render(
            "selection_card",
            record=record,
            bands=self.bands,
            headline=summary.headline(record),
            scoring=summary.scoring(record),
            columns=summary.chosen_columns(record),
            remarks=summary.remarks(record),
        )


class ScoreCurve(NamedTuple):
    counts: list[int]
    scores: list[float]
    errors: list[float] | None  #: None without a guide
    measure: str


def score_curve(selection: Selection) -> ScoreCurve | None:
    """Against k: the guide's score, or else the rebuilt signal, which a saved selection lacks."""
    if guide := selection.guide:
        return ScoreCurve(guide["k"], guide["score"], guide["error"], guide["measure"])
    work_out = selection._signal_curve
    return None if work_out is None else work_out()


def find_chosen(selection: Selection, scene: Scene) -> NDArray:
    """Their positions in the scene, in the order of ``selection.bands``."""
    return find_matches(_source_of(selection), np.array(selection.indices), scene.bands, _SOURCE)


def find_and_vet_chosen(selection: Selection, scene: Scene) -> NDArray:
    """As `find_chosen`, with a warning of those that the scene serves badly."""
    positions, source, bands = find_chosen(selection, scene), _source_of(selection), scene.bands
    if bands.good is not None and len(bad := positions[~bands.good[positions]]):
        warn(
            f"The selection takes {name_bands(bands, bad)}, which the scene flags as bad. "
            "Choose on both scenes together, or with `exclude=`."
        )
    if are_same_bands(source, bands):
        return positions
    chosen, matches = np.array(selection.indices), np.zeros(len(source), int)
    matches[chosen] = positions
    is_far = (distances(source, bands, matches) > finer_spacing(source, bands, matches))[chosen]
    if is_far.any():
        warn(
            f"The scene has nothing nearer to the chosen {name_bands(source, chosen[is_far])} "
            f"than its {name_bands(bands, positions[is_far])}."
        )
    return positions


def _restated(selection: Selection, bands: BandTable, positions: NDArray) -> Selection:
    """In the numbers and wavelengths of other bands, of which nothing was measured."""
    if are_same_bands(_source_of(selection), bands):
        return selection
    numbers = dict(zip(selection.bands, bands.numbers[positions].tolist(), strict=True))
    spectrum: dict[str, list[Any]] = {name: [None] * len(bands) for name in selection.spectrum}
    spectrum["band"] = bands.numbers.tolist()
    spectrum["wavelength_nm"] = [None if np.isnan(nm) else nm for nm in bands.wavelength_or_nan]
    params = selection.params | {
        "keep": sorted(numbers[n] for n in selection.params.get("keep", ()) if n in numbers),
        "matched_from": {"bands": selection.bands, "wavelengths_nm": selection.wavelengths_nm},
    }
    return replace(
        selection,
        bands=sorted(numbers.values()),
        excluded=[],
        alternatives=[],
        params=params,
        spectrum=spectrum,
    )


def _source_of(selection: Selection) -> BandTable:
    check_type("selection", selection, Selection)
    wavelengths = np.array(selection.spectrum["wavelength_nm"], float)
    return BandTable(np.array(selection.spectrum["band"]), wavelengths)


def _saved_text(path: str | PathLike[str]) -> str:
    location = Location.of(path)
    if location.suffix == ".json" or decode(location.head(64)).lstrip().startswith("{"):
        return read_text(location)
    attributes = open_scene(path).attrs
    if SELECTION_ATTRIBUTE not in attributes:
        raise InputError(f"{path} is a scene that holds no selection; the selection comes first.")
    return str(attributes[SELECTION_ATTRIBUTE])


def _problem(stored: dict[str, Any]) -> str | None:
    for name, kind in (("method", str), ("bands", list), ("spectrum", dict)):
        if not isinstance(stored.get(name), kind):
            return f"{name!r} is missing or malformed"
    bands, spectrum = stored["bands"], stored["spectrum"]
    source, wavelengths = spectrum.get("band"), spectrum.get("wavelength_nm")
    if not (isinstance(source, list) and isinstance(wavelengths, list)) or not (
        len(source) == len(wavelengths)
        and all(isinstance(value, int | float | None) for value in wavelengths)
    ):
        return "'spectrum' does not list the source's bands and wavelengths"
    if not bands or not all(type(band) is int and band in source for band in bands):
        return "'bands' must be band numbers of its source"
    return None if bands == sorted(set(bands)) else "'bands' must rise"
