"""NEON's airborne reflectance, in HDF5."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.crs import CRS

from dbs.io.envi_place import read_grid
from dbs.io.formats import netcdf
from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import ContainerSource
from dbs.io.formats.netcdf import attributes_of, is_hdf5, open_hdf5, opener_of, plain_attribute
from dbs.scene.band_metadata import BandMetadata, band_table
from dbs.scene.place import Place
from dbs.scene.variables import Variable
from dbs.storage.location import Location

_SCENE = "Reflectance/Reflectance_Data"
_BAD_RANGES = ("Band_Window_1_Nanometers", "Band_Window_2_Nanometers")


def accepts(location: Location, head: bytes) -> bool:
    if not is_hdf5(head):
        return False
    with open_hdf5(location) as file:
        return _site(file) is not None


def read(location: Location, hints: Hints) -> StoredScene:
    if hints.variable and not hints.variable.endswith("Reflectance_Data"):
        return netcdf.read_hdf5(location, hints)
    with open_hdf5(location) as file:
        scene = file[f"{_site(file)}/{_SCENE}"]
        attributes, count = attributes_of(scene), scene.shape[2]
        spectral, system = (
            scene.parent[f"Metadata/{n}"] for n in ("Spectral_Data", "Coordinate_System")
        )
        centres = np.ravel(spectral["Wavelength"])
        metadata = BandMetadata(
            wavelength=centres,
            good=_outside_bad_ranges(centres, attributes | attributes_of(scene.parent)),
            fwhm=np.ravel(spectral["FWHM"]) if "FWHM" in spectral else None,
            unit="nm",
            scale=np.full(count, 1 / float(attributes.get("Scale_Factor", 1))),
        )
        grid = read_grid(
            {"map info": plain_attribute(system["Map_Info"][()]).strip("{} ")}, location
        )
        if "EPSG Code" in system:
            grid = replace(grid, crs=CRS.from_epsg(int(plain_attribute(system["EPSG Code"][()]))))
        fill = {name: attributes[name] for name in attributes if name == "Data_Ignore_Value"}
        cube = Variable(
            name=scene.name,
            shape=scene.shape,
            dtype=scene.dtype,
            load=lambda: scene[()],
            dimensions=None,
            attributes=fill,
            chunks=scene.chunks,
        )
    source = ContainerSource.of(opener_of(location), [(cube, (2, 0, 1))])
    provenance = source.provenance | {"wavelengths": "NEON's Spectral_Data/Wavelength"}
    if "Scale_Factor" in attributes:
        provenance["scale"] = "the attribute Scale_Factor, a divisor"
    bands, _ = band_table(count, [metadata])
    return StoredScene(
        source=source,
        bands=bands,
        files=(location,),
        place=Place(grid),
        nodata=source.nodata,
        provenance=provenance,
    )


def _outside_bad_ranges(centres: NDArray, attributes: dict[str, Any]) -> NDArray | None:
    """NEON states where water vapour leaves no signal."""
    ranges = [
        np.sort(np.ravel(attributes[n]).astype(float)) for n in _BAD_RANGES if n in attributes
    ]
    inside = [(centres >= ends[0]) & (centres <= ends[-1]) for ends in ranges]
    return ~np.any(inside, axis=0) if inside else None


def _site(file: Any) -> str | None:
    return next(
        (site for site in file if hasattr(file[site], "keys") and _SCENE in file[site]), None
    )


READER = Reader(accepts, read)
