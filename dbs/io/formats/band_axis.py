"""Which axis of a stored cube holds the bands.

The first of these decides: the user's word or a product's layout; a dimension named for bands, or
along which the wavelengths lie; words in the names; the one axis as long as the wavelengths; the
last axis. The last is beyond doubt if it is the shortest, or the first two are nearly equal. A file
is refused if only its last two axes are equal, or if its wavelengths fit only the other two.
"""

from collections.abc import Iterable
from itertools import product

from dbs.errors import InputError, warn
from dbs.io.formats.base import Hints
from dbs.scene.axes import (
    Axes,
    identify_axes,
    looks_band_last,
    main_axes,
    named_axes,
)
from dbs.scene.band_metadata import SYNONYMS
from dbs.scene.variables import Variable, find_vector, stated_column
from dbs.storage.location import Location


def find_axes(location: Location, cube: Variable, others: list[Variable], hints: Hints) -> Axes:
    """Where the file leaves a doubt, it is refused or warned of."""
    kept, band_axis = main_axes(cube.shape, cube.axis_names), hints.band_axis
    names = {axis: cube.axis_names[axis] if cube.axis_names else "" for axis in kept}
    if band_axis is not None:
        count = len(cube.shape)
        if band_axis not in range(-count, count) or band_axis % count not in kept:
            raise InputError(f"The band axis is {_listed(kept)}, not {band_axis!r}.")
        band_axis = int(band_axis) % count
    elif (band_axis := _by_names(cube, others, names)) is None:
        # GDAL, too, takes a layer's first dimension for its bands.
        band_axis = (
            _unnamed(names)[0] if hints.is_layer else _by_lengths(location, cube, others, names)
        )
    y, x = (axis for axis in kept if axis != band_axis)
    roles = {role: kept[at] for role, at in named_axes(list(names.values())).items()}
    is_turned = roles.get("x") == y or roles.get("y") == x
    return (band_axis, x, y) if is_turned else (band_axis, y, x)


def _by_names(cube: Variable, others: list[Variable], names: dict[int, str]) -> int | None:
    """By its name; or that along which the wavelengths lie; or by words in the names."""
    if cube.dimensions and "band" not in named_axes(list(names.values()), by_words=False):
        for column, axis in product(SYNONYMS, _unnamed(names)):
            along = [v for v in others if v.longest_dimension == cube.dimensions[axis]]
            if find_vector(along, column, cube.shape[axis]):
                return axis
    named = identify_axes(list(names.values()))
    return None if named is None else list(names)[named[0]]


def _by_lengths(
    location: Location, cube: Variable, others: list[Variable], names: dict[int, str]
) -> int:
    """The one axis that is as long as the wavelengths, or else the last."""
    free, last = _unnamed(names), max(names)
    sizes = [cube.shape[axis] for axis in names]
    is_plain = looks_band_last(sizes) and 2 not in named_axes(list(names.values())).values()
    per_column = (
        [axis for axis in free if stated_column(cube, others, column, cube.shape[axis])]
        for column in (["wavelength"] if is_plain else SYNONYMS)
    )
    fitting: list[int] = next(filter(None, per_column), [])
    if len(fitting) == 1:
        return fitting[0]
    doubt = f"{location} does not say which axis of its {cube.shape} array holds the bands"
    is_square_with_bands_first = sizes[1] == sizes[2] and sizes[2] not in (sizes[0], 1)
    if last not in (fitting or free) or is_square_with_bands_first:
        raise InputError(f"{doubt}; give `band_axis=` {_listed(names)}.")
    if fitting or not is_plain:
        warn(f"{doubt}, and the last was taken. To be sure, give `band_axis=` {_listed(names)}.")
    return last


def _unnamed(names: dict[int, str]) -> list[int]:
    """The axes that are not plainly y or x."""
    named = named_axes(list(names.values()), by_words=False).values()
    return [axis for at, axis in enumerate(names) if at not in named]


def _listed(axes: Iterable[int]) -> str:
    return "{}, {} or {}".format(*axes)
