"""A scene's metadata as plain JSON values."""

import math
from collections.abc import Mapping
from typing import Any

from dbs.arrays import Array
from dbs.scene.scene import Scene

#: Where `open_scene` notes the provenance: in the encoding, which no writer stores.
PROVENANCE_ENCODING = "dbs_provenance"


def describe(scene: Scene, provenance: Mapping[str, str]) -> dict[str, Any]:
    bands, grid = scene.bands, scene.grid
    nodata = None if scene.nodata is None else scene.nodata.item()
    is_stated = {
        "wavelengths": bands.wavelength is not None,
        "scale": (bands.gains != 1).any() or bands.biases.any(),
        "nodata": nodata is not None,
    }
    return {
        "height": scene.shape[0],
        "width": scene.shape[1],
        "band_count": len(bands),
        "dtype": str(scene.values.dtype),
        "crs": None if grid.crs is None else grid.crs.to_string(),
        "transform": None if grid.transform is None else list(grid.transform)[:6],
        # JSON has no NaN or infinity.
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "wavelengths_nm": _listed(bands.wavelength),
        "fwhm_nm": _listed(bands.fwhm),
        "bands": bands.numbers.tolist(),
        "bad_bands": [] if bands.good is None else bands.numbers[~bands.good].tolist(),
        "scale": _shared_or_listed(bands.gains),
        "offset": _shared_or_listed(bands.biases),
        "provenance": {
            name: (provenance.get(name) or "the file") if stated else None
            for name, stated in is_stated.items()
        },
    }


def _listed(column: Array | None) -> list[float | None] | None:
    return None if column is None else [v if math.isfinite(v) else None for v in column.tolist()]


def _shared_or_listed(column: Array) -> float | list[float]:
    return float(column[0]) if len(set(column)) == 1 else column.tolist()
