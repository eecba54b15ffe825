"""Large int16 scenes with 200 bands, made of turned crops of Indian Pines, in several layouts."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

import dbs
from dbs.demo import indian_pines

BANDS, BLOCK, CROP = 200, 256, 128
TILED = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK}
GEOTIFFS = {
    "tiled": TILED,
    "striped": {},
    "compressed": TILED | {"compress": "deflate", "zlevel": 1},
    "band-interleaved": TILED | {"interleave": "band"},
}
LAYOUTS = [*GEOTIFFS, "envi-bil", "zarr"]


def make_scene(folder: Path, side: int, layout: str = "tiled") -> Path:
    """The scene's path; it is written unless it is already there."""
    path = folder / f"{layout}-{side}{ {'envi-bil': '.bil', 'zarr': '.zarr'}.get(layout, '.tif') }"
    if path.exists():
        return path
    if layout == "zarr":
        dbs.write_scene(dbs.open_scene(make_scene(folder, side), tile=BLOCK), path, progress=False)
        return path
    pines, random = indian_pines(), np.random.default_rng(0)
    values = pines.values.astype(np.int16)
    profile = GEOTIFFS.get(layout, {"driver": "ENVI", "interleave": "bil"})
    profile = {
        "driver": "GTiff",
        "crs": pines.rio.crs,
        "transform": pines.rio.transform(),
    } | profile

    def crop() -> np.ndarray:
        top, left = random.integers(values.shape[1] - CROP + 1, size=2)
        return np.rot90(values[:, top : top + CROP, left : left + CROP], random.integers(4), (1, 2))

    try:
        with rasterio.open(
            path, "w", width=side, height=side, count=BANDS, dtype="int16", **profile
        ) as file:
            for top in range(0, side, BLOCK):
                strip = np.block(
                    [[crop() for _ in range(side // CROP)] for _ in range(BLOCK // CROP)]
                )
                file.write(strip, window=Window(0, top, side, BLOCK))
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return path
