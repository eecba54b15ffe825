"""NEON's airborne reflectance, in HDF5."""

from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.crs import CRS

from dbs.io.metadata.claims import Claims, band_table
from dbs.io.metadata.map_info import read_grid
from dbs.io.readers import hdf5
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.hdf5_files import Hdf5Source, attributes_of, is_hdf5, open_file, plain
from dbs.io.storage.location import Location

_SCENE = "Reflectance/Reflectance_Data"


def accepts(location: Location, head: bytes) -> bool:
    if not is_hdf5(head):
        return False
    with open_file(location) as file:
        return _site(file) is not None


def read(location: Location, hints: Hints) -> StoredScene:
    if hints.variable and not hints.variable.endswith("Reflectance_Data"):
        return hdf5.read(location, hints)
    with open_file(location) as file:
        scene = file[f"{_site(file)}/{_SCENE}"]
        attributes, count = attributes_of(scene), scene.shape[2]
        spectral, system = (
            scene.parent[f"Metadata/{n}"] for n in ("Spectral_Data", "Coordinate_System")
        )
        claims = Claims(
            wavelength=np.ravel(spectral["Wavelength"]),
            fwhm=np.ravel(spectral["FWHM"]) if "FWHM" in spectral else None,
            unit="nm",
            scale=np.full(count, 1 / float(attributes.get("Scale_Factor", 1))),
        )
        grid = read_grid({"map info": plain(system["Map_Info"][()]).strip("{} ")}, location)
        if "EPSG Code" in system:
            grid = replace(grid, crs=CRS.from_epsg(int(plain(system["EPSG Code"][()]))))
        source = Hdf5Source.of(location, scene, (2, 0, 1))
    fill = attributes.get("Data_Ignore_Value")
    return StoredScene(source, band_table(count, [claims]), (location,), grid, fill)


def _site(file: Any) -> str | None:
    return next(
        (site for site in file if hasattr(file[site], "keys") and _SCENE in file[site]), None
    )


READER = Reader(accepts, read)
