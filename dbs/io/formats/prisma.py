"""PRISMA levels 1 and 2: the VNIR cube followed by the SWIR cube, each in its stored order."""

from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import ContainerSource, geolocation_of, interpret
from dbs.io.formats.netcdf import attributes_of, hdf5_holds, list_variables, open_hdf5, opener_of
from dbs.scene.band_metadata import BandMetadata, band_table
from dbs.scene.grid import Grid
from dbs.scene.place import Place
from dbs.scene.scene_search import SceneVariables, find_scene
from dbs.storage.location import Location

_SWATHS = ("L2D_HCO", "L2C_HCO", "L2B_HCO", "L1_HCO", "L1_HRC")
_GROUPS = [f"HDFEOS/SWATHS/PRS_{swath}/Data Fields" for swath in _SWATHS]
_DETECTORS = {"VNIR_Cube": "Vnir", "SWIR_Cube": "Swir"}
_AXES = (1, 0, 2)
_PIXEL_METRES = 30


def read(location: Location, hints: Hints) -> StoredScene:
    with open_hdf5(location) as file:
        attributes, variables = attributes_of(file), list_variables(file)
        group = next(name for name in _GROUPS if name in file)
        cubes = [variables[path] for name in _DETECTORS if (path := f"{group}/{name}") in variables]
        if hints.variable or not cubes:
            # Level 1 has each name twice; the co-registered swath is the one that is meant.
            path = f"{group}/{hints.variable}"
            name = path if path in variables else hints.variable
            cubes = find_scene(location, variables.values(), name).members
            if cubes[0].short_name not in _DETECTORS:
                band_axis = _AXES[0] if hints.band_axis is None else hints.band_axis
                return interpret(location, variables, Hints(name, band_axis), opener_of(location))

    def column(pattern: str) -> NDArray:
        return np.concatenate(
            [
                np.broadcast_to(attributes[pattern.format(_DETECTORS[c.short_name])], c.shape[1])
                for c in cubes
            ]
        )

    provenance = {"wavelengths": "PRISMA's attributes List_Cw_Vnir and List_Cw_Swir"}
    if is_level_1 := "_L1_" in group:
        scale, offset = (
            1 / column("ScaleFactor_{}").astype(float),
            0 - column("Offset_{}").astype(float),
        )
        provenance["scale"] = "PRISMA's ScaleFactor and Offset attributes"
    else:
        offset = column("L2Scale{}Min")
        scale = (column("L2Scale{}Max").astype(float) - offset) / np.iinfo(np.uint16).max
        provenance |= {"scale": "PRISMA's L2Scale attributes", "nodata": "PRISMA's usual fill"}
    centres = column("List_Cw_{}")
    metadata = BandMetadata(
        wavelength=centres,
        fwhm=column("List_Fwhm_{}"),
        unit="nm",
        good=centres > 0,
        scale=scale,
        offset=offset,
    )
    bands, _ = band_table(len(centres), [metadata])
    members = [(replace(cube, attributes={}, fill=None), _AXES) for cube in cubes]
    source = ContainerSource.of(opener_of(location), members)
    is_mapped, scene = "L2D" in group, SceneVariables.among(cubes, variables.values())
    return StoredScene(
        source=source,
        bands=bands,
        files=(location,),
        place=Place(_grid(attributes, *source.shape[1:])) if is_mapped else Place(),
        geolocation=None if is_mapped else geolocation_of(scene, _AXES, opener_of(location)),
        nodata=None if is_level_1 else 0,
        provenance=provenance,
    )


def _grid(attributes: dict[str, Any], height: int, width: int) -> Grid:
    left, top, right, bottom = (
        float(attributes[f"Product_{corner}corner_{axis}"])
        for corner in ("UL", "LR")
        for axis in ("easting", "northing")
    )
    # Readers disagree on whether the corners are pixel centres or edges; the pixel size tells.
    are_centres = (right - left) / _PIXEL_METRES < width - 0.5
    across, down = (right - left) / (width - are_centres), (bottom - top) / (height - are_centres)
    transform = Affine(
        across, 0, left - are_centres * across / 2, 0, down, top - are_centres * down / 2
    )
    return Grid(CRS.from_epsg(int(attributes["Epsg_Code"])), transform)


READER = Reader(lambda location, head: hdf5_holds(location, head, *_GROUPS), read)
