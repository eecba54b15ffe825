"""Indian Pines, the public scene that the demo, the notebooks and the tests use.

Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, CC BY 3.0; shipped by tensorly.
"""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from dbs.errors import require
from dbs.scene.bands import BandTable
from dbs.scene.grid import Grid
from dbs.scene.place import Place
from dbs.scene.scene import Scene

__all__ = ["indian_pines", "indian_pines_labels"]

# The published scene has no georeferencing. This grid is nominal: 20 m pixels near the site.
_NOMINAL_GRID = Grid(CRS.from_epsg(32616), Affine(20, 0, 499_000, 0, -20, 4_482_000))


def indian_pines() -> xr.DataArray:
    """The 200 × 145 × 145 AVIRIS scene, in memory, with wavelengths and a nominal grid.

    Returns
    -------
    xarray.DataArray
        As (band, y, x), of uint16.

    Raises
    ------
    InputError
        If the extra ``demo`` is not installed.

    Examples
    --------
    >>> import dbs
    >>> dbs.demo.indian_pines().shape
    (200, 145, 145)
    """
    dataset = _load()
    values = np.ascontiguousarray(np.moveaxis(dataset.tensor, 2, 0), np.uint16)
    bands = BandTable.numbered(len(values), wavelength=dataset.ticks[1])
    scene = Scene(da.from_array(values, -1, name=False), bands, Place(_NOMINAL_GRID))
    return scene.to_dataarray().compute()


def indian_pines_labels() -> NDArray:
    """The 16 land-cover classes of Indian Pines.

    Returns
    -------
    numpy.ndarray
        As (y, x); 0 is unlabelled.

    Raises
    ------
    InputError
        If the extra ``demo`` is not installed.

    Examples
    --------
    >>> import dbs
    >>> int(dbs.demo.indian_pines_labels().max())
    16
    """
    return np.asarray(_load().ticks[0], np.uint8)


def _load() -> Any:
    return require("tensorly.datasets", "demo", "Indian Pines").load_indian_pines()
