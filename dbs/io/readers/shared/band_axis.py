"""The axes of a stored cube. Where the file leaves a doubt, it is refused."""

from dbs.errors import InputError
from dbs.io.storage.location import Location
from dbs.scene.axes import Axes, identify_axes, looks_band_last, main_axes, named_axes
from dbs.scene.variables import Variable, find_column


def find_axes(
    location: Location, cube: Variable, others: list[Variable], band_axis: int | None
) -> Axes:
    kept = main_axes(cube.shape, cube.axis_names)
    names = [cube.axis_names[axis] if cube.axis_names else "" for axis in kept]
    choices = "{}, {} or {}".format(*kept)
    if band_axis is not None:
        count = len(cube.shape)
        if band_axis not in range(-count, count) or band_axis % count not in kept:
            raise InputError(f"The band axis is {choices}, not {band_axis!r}.")
        band_axis = int(band_axis) % count
    elif (named := identify_axes(names)) is not None:
        band_axis = kept[named[0]]
    else:
        spatial = named_axes(names).values()
        free = [axis for at, axis in enumerate(kept) if at not in spatial]
        band_axis = _by_length(cube, others, kept, free)
    if band_axis is None:
        raise InputError(
            f"{location} does not say which axis of its {cube.shape} array holds the bands; "
            f"give --band-axis {choices}."
        )
    y, x = (axis for axis in kept if axis != band_axis)
    roles = {role: kept[at] for role, at in named_axes(names).items()}
    is_turned = roles.get("x") == y or roles.get("y") == x
    return (band_axis, x, y) if is_turned else (band_axis, y, x)


def _by_length(
    cube: Variable, others: list[Variable], kept: list[int], free: list[int]
) -> int | None:
    """The one free axis as long as the wavelengths; without them, the last, if it looks right."""
    for role in ("wavelength", "fwhm", "good"):
        found = {axis: find_column(cube, others, role, cube.shape[axis]) for axis in free}
        fitting = {axis: column for axis, column in found.items() if column is not None}
        along = [
            a for a, c in fitting.items() if cube.dimensions and c.dimension == cube.dimensions[a]
        ]
        if axes := along or list(fitting):
            return axes[0] if len(axes) == 1 else None
    is_plain = kept[-1] in free and looks_band_last([cube.shape[axis] for axis in kept])
    return kept[-1] if is_plain else None
