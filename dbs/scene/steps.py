"""A stack: an array or Dataset with a further dimension, such as time, whose steps are scenes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dbs.errors import InputError
from dbs.scene.axes import is_time, named_axes
from dbs.scene.from_xarray import cube_dimensions


def steps_of(given: Any) -> Iterator[tuple[str | None, Any]]:
    """Each scene of a stack, after its name. Anything else comes as it is, with no name."""
    if not (dimensions := _step_dimensions(given)):
        yield None, given
        return
    for place in np.ndindex(*(given.sizes[name] for name in dimensions)):
        step = dict(zip(dimensions, place, strict=True))
        labels = (f"{name} {_label(given[name].values[at])}" for name, at in step.items())
        yield ", ".join(labels), given.isel(step, drop=True)


def check_no_steps(given: Any) -> None:
    if dimensions := _step_dimensions(given):
        name = dimensions[0]
        raise InputError(
            f"A scene has the three dimensions band, y and x, and this has {given.sizes[name]} "
            f"steps of {name!r} too. Take one with .isel(), or cut the bands of all with "
            "selection.subset(stack)."
        )


def _step_dimensions(given: Any) -> list[Any]:
    if isinstance(given, xr.Dataset):
        arrays = [array for array in given.values() if array.ndim >= 3]
        given = max(arrays, key=lambda array: array.size, default=None)
        if given is not None and given.ndim == 3:
            # A variable per band. The steps of a lone variable are its bands.
            has_cube = any("band" in named_axes(array.dims) for array in arrays)
            if has_cube or sum(array.sizes == given.sizes for array in arrays) < 2:
                return []
            return [d for d in given.dims if is_time(d, given[d].dtype) and given.sizes[d] > 1]
    if not isinstance(given, xr.DataArray) or sum(size > 1 for size in given.shape) < 3:
        return []
    cube = cube_dimensions(given) if given.ndim > 3 else given.dims
    return [name for name in given.dims if name not in cube and given.sizes[name] > 1]


def _label(value: Any) -> str:
    is_date = isinstance(value, np.datetime64)
    return str(np.datetime_as_string(value, "auto") if is_date else value)
