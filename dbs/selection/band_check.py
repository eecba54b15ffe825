"""The `BandCheck`: a verdict on each band of a scene."""

import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dbs.errors import InputError
from dbs.scene.band_lists import format_bands
from dbs.scene.bands import BandTable, check_same_bands
from dbs.scene.frames import is_bare_table, take_columns
from dbs.scene.scene import SELECTION_ATTRIBUTE, Scene

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class BandCheck:
    """The verdict on each band of a scene, as `check` returns it.

    Attributes
    ----------
    bands : list of dict
        One per band of the source, in its order: ``band`` (the 1-based number),
        ``wavelength_nm``, ``name``, ``mean`` and ``noise`` (a standard deviation) in physical
        units, ``snr`` (the size of the mean over the noise), ``good``, and for a bad band the
        ``reason``. What is not known is None. ``pandas.DataFrame(bands)`` makes a table of it.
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
            The scene that was checked, or another with the same bands.

        Returns
        -------
        xarray.DataArray, array or pandas.DataFrame
            The good bands, with their values unchanged. A DataFrame, with its other columns, or
            a 2-D array stays one; all else is a DataArray as (band, y, x).

        Raises
        ------
        InputError
            If the scene has other bands than the one that was checked, or no band is good.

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
        check_same_bands(checked, scene.bands, "the scene that was checked")
        if not len(good := np.flatnonzero(self.bbl)):
            raise InputError(
                "Every band is bad, so none is left to keep. 'dbs select' still chooses among "
                "the least faulty."
            )
        if scene.table is not None and is_bare_table(given):
            return take_columns(given, scene.table, good)
        attributes = dict(scene.attributes)
        if len(good) < len(checked):
            # It would name bands that the result lacks.
            attributes.pop(SELECTION_ATTRIBUTE, None)
        return replace(scene.take(good), attributes=attributes).to_dataarray()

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
