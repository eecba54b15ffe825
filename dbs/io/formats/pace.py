"""PACE OCI level 1B: the blue, red and SWIR arms, one after another."""

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import ContainerSource, geolocation_of, interpret
from dbs.io.formats.netcdf import hdf5_holds, list_variables, open_hdf5, opener_of
from dbs.scene.band_metadata import BandMetadata, band_table
from dbs.scene.scene_search import SceneVariables, find_scene
from dbs.scene.variables import Variable
from dbs.storage.location import Location

_ARMS = {f"observation_data/rhot_{arm}": arm for arm in ("blue", "red", "SWIR")}
_PARAMETERS = "sensor_band_parameters"


def read(location: Location, hints: Hints) -> StoredScene:
    with open_hdf5(location) as file:
        variables = list_variables(file)
        cubes = [variables[name] for name in _ARMS if name in variables]
        if hints.variable:
            cubes = find_scene(location, variables.values(), hints.variable).members
            if cubes[0].name not in _ARMS:
                return interpret(location, variables, hints, opener_of(location))
        if len({cube.shape[1:] for cube in cubes}) > 1:
            raise InputError(
                f"The arms of {location} differ in size; name one with `variable=`: "
                f"{', '.join(cube.short_name for cube in cubes)}."
            )
        centres, widths = (_column(cubes, variables, n) for n in ("wavelength", "bandpass"))
    source = ContainerSource.of(opener_of(location), [(cube, (0, 1, 2)) for cube in cubes])
    scale, offset = (
        np.concatenate([np.full(c.shape[0], c.attributes.get(name, neutral)) for c in cubes])
        for name, neutral in (("scale_factor", 1.0), ("add_offset", 0.0))
    )
    metadata = BandMetadata(wavelength=centres, fwhm=widths, unit="nm", scale=scale, offset=offset)
    bands, _ = band_table(source.shape[0], [metadata])
    provenance = source.provenance
    if bands.wavelength is not None:
        provenance["wavelengths"] = f"the group {_PARAMETERS}"
    if bands.scale is not None:
        provenance["scale"] = "the attribute scale_factor"
    scene = SceneVariables.among(cubes, variables.values())
    return StoredScene(
        source=source,
        bands=bands,
        files=(location,),
        geolocation=geolocation_of(scene, (0, 1, 2), opener_of(location)),
        nodata=source.nodata,
        provenance=provenance,
    )


def _column(cubes: list[Variable], variables: dict[str, Variable], name: str) -> NDArray | None:
    """NaN for an arm that lacks it, or None if all do."""
    listed = [variables.get(f"{_PARAMETERS}/{_ARMS[cube.name]}_{name}") for cube in cubes]
    parts = [
        np.full(cube.shape[0], np.nan, np.float32) if vector is None else vector.load()
        for cube, vector in zip(cubes, listed, strict=True)
    ]
    return np.concatenate(parts) if any(listed) else None


READER = Reader(lambda location, head: hdf5_holds(location, head, *_ARMS), read)
