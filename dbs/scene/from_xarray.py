"""Whatever array or Dataset a user brings, as a (band, y, x) DataArray."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.axes import (
    WAVELENGTH_NAMES,
    geolocation_role,
    identify_axes,
    looks_band_last,
    main_axes,
    named_axes,
    varies_most_along_last,
)
from dbs.scene.band_attributes import (
    LISTED_BANDS,
    is_band_column,
    is_listed,
    of_bands,
    places_in_file,
)
from dbs.scene.band_metadata import (
    NEUTRAL,
    SYNONYMS,
    BandMetadata,
    band_coordinates,
    first_with,
    metadata_of_names,
)
from dbs.scene.grid import GRID_MAPPING
from dbs.scene.nodata import common_nodata, decode_lazily, finish_decoding
from dbs.scene.scene_search import SceneVariables, find_scene
from dbs.scene.tiles import tile_shape
from dbs.scene.variables import Variable, metadata_beside
from dbs.scene.wavelengths import to_nanometres

# No longer than this along any axis, an array is a toy whose shape says nothing.
_TOY_SIDE = 16


_ADVICE = (
    "take a cube as dataset[name], a series as dataset[[its names]], "
    'or any layers as dataset[[names]].to_dataarray("band")'
)


def standardise(scene: Any) -> xr.DataArray:
    """A DataArray with dimensions (band, y, x), band numbers, and wavelengths in nm."""
    if isinstance(scene, np.ndarray | da.Array):
        scene = _from_bare_array(scene)
    elif isinstance(scene, xr.Dataset):
        scene = scene_in(scene)
    if not isinstance(scene, xr.DataArray):
        raise InputError(
            "A scene is an xarray DataArray or Dataset, a DataFrame, or a (y, x, band) array, "
            f"not {type(scene).__name__}; open a file with dbs.open_scene."
        )
    names = cube_dimensions(scene)
    spare = [name for name in scene.dims if name not in names]
    if any(scene.sizes[name] != 1 for name in spare):
        raise InputError(_three_dimensions(scene))
    scene = scene.squeeze(spare, drop=True)
    if 0 in scene.shape:
        raise InputError(f"The scene is empty: its sizes are {dict(scene.sizes)}.")

    scene = _with_band_coordinates(scene.transpose(*names), names[0])
    renamed = {old: new for old, new in zip(names[1:], "yx", strict=True) if old != new}
    # HyperCoast names a swath's dimensions after its latitudes and longitudes.
    per_pixel = {n: scene[n].variable for n in names[1:] if scene[n].dims == tuple(names[1:])}
    scene = scene.drop_vars([*renamed.values(), *per_pixel], errors="ignore").rename(renamed)
    return scene.assign_coords(
        {
            f"{name}c" if name in ("x", "y") else name: (("y", "x"), each.data, each.attrs)
            for name, each in per_pixel.items()
        }
    )


def masked_as_nan(array: Any) -> Any:
    """Anything but a masked array, NumPy's or dask's, is returned as it is."""
    is_lazy = isinstance(array, da.Array)
    if not np.ma.isMaskedArray(array._meta if is_lazy else array):
        return array
    filled = da.ma.filled if is_lazy else np.ma.filled
    return filled(array.astype(np.promote_types(array.dtype, np.float32)), np.nan)


def cube_dimensions(scene: xr.DataArray) -> list[Any]:
    """Those of (band, y, x): by their names, else by the one along which the wavelengths lie."""
    spectral = [c.dims for name, c in scene.coords.items() if str(name).lower() in WAVELENGTH_NAMES]
    by_wavelengths = ["band" if (name,) in spectral else name for name in scene.dims]
    is_named = "band" in named_axes(scene.dims, by_words=False)
    for names in (scene.dims,) if is_named else (by_wavelengths, scene.dims):
        kept = sorted(named_axes(names).values())
        if len(kept) < 3 or sum(size > 1 for size in scene.shape) <= 3:
            kept = main_axes(scene.shape, names)
        if len(kept) == 3 and (axes := identify_axes([names[at] for at in kept])):
            return [scene.dims[kept[axis]] for axis in axes]
    raise InputError(_three_dimensions(scene))


def _three_dimensions(scene: xr.DataArray) -> str:
    return (
        f"A scene has the three dimensions band, y and x, not {scene.dims}; "
        "rename or select to get them."
    )


def _from_bare_array(array: Any) -> xr.DataArray:
    if array.ndim > 3 >= sum(length != 1 for length in array.shape):
        kept = main_axes(array.shape, None)
        array = array[tuple(slice(None) if axis in kept else 0 for axis in range(array.ndim))]
    if array.ndim != 3:
        raise InputError(
            f"A bare array must be (y, x, band) or (row, band); this one has shape {array.shape}."
        )
    array = masked_as_nan(array)
    if _is_band_axis_in_doubt(array):
        warn(
            f"This {array.shape} array was taken as (y, x, band), with {array.shape[2]} bands, but "
            "another axis may hold them. Name the axes to be sure, as in "
            'xarray.DataArray(values, dims=("band", "y", "x")).'
        )
    return xr.DataArray(array, dims=("y", "x", "band"))


def _is_band_axis_in_doubt(array: Any) -> bool:
    if not array.size or max(array.shape) <= _TOY_SIDE or looks_band_last(array.shape):
        return False
    is_at_hand = isinstance(array, np.ndarray) and array.dtype.kind in "iuf"
    return not (is_at_hand and varies_most_along_last(array))


def band_numbers(scene: xr.DataArray | xr.Dataset, dimension: Any) -> NDArray | None:
    """The labels along this dimension, if they are band numbers."""
    if dimension not in scene.coords or str(dimension).lower() in WAVELENGTH_NAMES:
        return None
    labels = scene[dimension]
    is_numbering = _are_whole(labels) and labels.min() >= 1 and labels.to_index().is_unique
    return labels.values.astype(np.int64) if is_numbering else None


def _are_whole(labels: xr.DataArray) -> bool:
    if labels.dtype.kind not in "iuf" or "units" in labels.attrs:
        return False
    return np.array_equal(labels.values, np.round(labels.values))


def _with_band_coordinates(scene: xr.DataArray, dimension: Any) -> xr.DataArray:
    count, numbers = scene.sizes[dimension], band_numbers(scene, dimension)
    in_file = places_in_file(numbers, scene)
    scene = scene.copy(deep=False)
    scene.attrs = of_bands(scene.attrs, np.arange(count), count, in_file)
    scene.attrs.pop(LISTED_BANDS, None)
    # stackstac makes a scalar of what all bands share.
    shared = {
        name: (dimension, np.repeat(each.values, count), each.attrs)
        for name, each in scene.coords.items()
        if not each.ndim and str(name).removeprefix("eo:") in SYNONYMS["fwhm"]
    }
    scene = scene.assign_coords(shared)
    along = [name for name, each in scene.coords.items() if each.dims == (dimension,)]
    metadata = list(
        filter(_is_usable, _band_metadata(scene, dimension, along, in_file is not None))
    )
    coordinates = band_coordinates(metadata)
    if listed := first_with("wavelength", metadata):
        del coordinates["wavelength"]
        widths = coordinates.pop("fwhm", (None, None))[1]
        in_nm = to_nanometres(listed.wavelength, widths, listed.unit)
        for name, values in zip(("wavelength", "fwhm"), in_nm, strict=True):
            coordinates |= {} if values is None else {name: ("band", values, {"units": "nm"})}
    else:
        _warn_of_stale_wavelengths(scene.attrs, count)
    scene = scene.drop_vars([*along, "band"], errors="ignore")
    scene = scene if dimension == "band" else scene.rename({dimension: "band"})
    numbers = np.arange(1, count + 1) if numbers is None else numbers
    return scene.assign_coords({"band": numbers} | coordinates)


def _is_usable(metadata: BandMetadata) -> bool:
    columns = (getattr(metadata, name) for name in NEUTRAL)
    return all(column is None or column.dtype.kind in "biuf" for column in columns)


def _band_metadata(
    scene: xr.DataArray, dimension: Any, along: list[Any], is_numbered: bool
) -> Iterator[BandMetadata]:
    """In order of trust: coordinates, the dimension's labels, attributes, and names.

    Without band numbers, nothing shows whether a list among the attributes is still in order.
    """
    labels, count, cube = scene[dimension], scene.sizes[dimension], _variable("", scene.variable)
    units = {name: value for name, value in scene.attrs.items() if name == "wavelength_units"}
    vectors = [_variable(name, scene.coords[name].variable) for name in along]
    for some in ([v for v in vectors if v.name.lower() in WAVELENGTH_NAMES], vectors):
        yield from metadata_beside(replace(cube, attributes=units), some, count)
    if labels.dtype.kind in "iuf" and not _are_whole(labels):
        yield BandMetadata(wavelength=labels.values, unit=labels.attrs.get("units"))
    names = labels.values if labels.dtype.kind in "OUT" else ()
    if is_numbered:
        lists = {name: value for name, value in scene.attrs.items() if is_band_column(name)}
        yield from metadata_beside(replace(cube, attributes=lists | units), [], count)
        names = lists.get("long_name", ())
    if is_listed(names) and len(names) == count:
        texts = ["" if name is None else str(name) for name in names]
        yield replace(metadata_of_names(texts), band_name=np.array(texts, object))


def _warn_of_stale_wavelengths(attributes: Mapping[Any, Any], count: int) -> None:
    for name, value in attributes.items():
        if str(name).lower() in WAVELENGTH_NAMES and is_listed(value) and len(value) != count:
            warn(
                f"The attribute {name} lists {len(value)} values for {count} bands, as after a "
                "slice, and was ignored. As a coordinate it would follow the bands."
            )


def scene_in(dataset: xr.Dataset) -> xr.DataArray:
    """With the variables that describe its bands and place as coordinates."""
    dataset = dataset.rename({name: str(name) for name in dataset if not isinstance(name, str)})
    variables = variables_in(dataset)
    scene = _cube(dataset, variables) if variables.is_cube else _stacked(dataset, variables)
    scene.attrs = variables.place_attributes() | scene.attrs
    if grid := variables.grid_coordinates():
        scene = scene.assign_coords(grid)
        scene.attrs = {name: v for name, v in scene.attrs.items() if name != "grid_mapping"}
        scene.encoding = scene.encoding | {"grid_mapping": GRID_MAPPING}
    for name, each in dataset.data_vars.items():
        is_per_pixel = each.ndim == 2 and set(each.dims) <= set(scene.dims)
        if is_per_pixel and geolocation_role(str(name), each.attrs):
            scene = scene.assign_coords({name: each.variable})
    if source := dataset[variables.first.name].encoding.get(
        "source", dataset.encoding.get("source")
    ):
        scene.encoding = scene.encoding | {"source": source}
    return scene


def variables_in(dataset: xr.Dataset) -> SceneVariables:
    arrays, coordinates = (
        [_variable(name, dataset.variables[name], dataset.attrs) for name in names]
        for names in (dataset, dataset.coords)
    )
    return find_scene("the Dataset", arrays, advice=_ADVICE, coordinates=coordinates)


def _variable(
    name: Any, array: xr.Variable, inherited: Mapping[Any, Any] | None = None
) -> Variable:
    # xarray may have moved this attribute to the encoding.
    decoded = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    return Variable(
        name=str(name),
        shape=array.shape,
        dtype=array.dtype if isinstance(array.dtype, np.dtype) else np.dtype(object),
        load=array.to_numpy,
        dimensions=tuple(map(str, array.dims)),
        attributes=decoded | array.attrs,
        inherited=inherited or {},
    )


def _cube(dataset: xr.Dataset, variables: SceneVariables) -> xr.DataArray:
    cube = variables.first
    scene = dataset[cube.name].copy(deep=False)
    kept = main_axes(cube.shape, cube.axis_names)
    named = identify_axes([(cube.axis_names or ())[axis] for axis in kept])
    for axis in kept if named is None else [kept[named[0]]]:
        dimension = scene.dims[axis]
        metadata = variables.band_metadata(cube.shape[axis], str(dimension))
        scene = scene.assign_coords(
            {
                column: (dimension, values, attributes)
                for column, (_, values, attributes) in band_coordinates(metadata).items()
                if column not in scene.coords
            }
        )
    return scene


def _stacked(dataset: xr.Dataset, variables: SceneVariables) -> xr.DataArray:
    images = [_image(dataset[layer.name], layer) for layer in variables.members]
    tile = tile_shape(images[0].shape, (1, 1), len(images) * images[0].dtype.itemsize)  # type: ignore[arg-type]
    parts = [finish_decoding(_lazy(image, tile), image.attrs, image.encoding) for image in images]
    dtype, nodata = common_nodata([rule for _, rule in parts])
    values = da.stack([decode_lazily(image, rule, dtype, nodata) for image, rule in parts])
    described = band_coordinates(variables.band_metadata(len(images)))
    first = images[0].drop_vars(["band", *described], errors="ignore")
    attributes = {} if nodata is None else {"_FillValue": nodata}
    if len({str(image.attrs.get("units")) for image in images}) == 1 and "units" in first.attrs:
        attributes["units"] = first.attrs["units"]
    scene = xr.DataArray(values, first.coords, ("band", *first.dims), attrs=attributes)
    return scene.assign_coords(described)


def _image(array: xr.DataArray, layer: Variable) -> xr.DataArray:
    names = [array.dims[axis] for axis in layer.layer_axes[1:]]
    return array.squeeze([d for d in array.dims if d not in names], drop=True).transpose(*names)


def _lazy(image: xr.DataArray, tile: tuple[int, int]) -> da.Array:
    if image.chunks is not None:
        return image.data
    if image.variable._in_memory:
        return da.from_array(image.values, tile, name=False)
    return image.chunk(dict(zip(image.dims, tile, strict=True))).data
