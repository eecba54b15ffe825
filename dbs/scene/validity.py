"""Which stored values are measurements."""

from typing import Any

import numpy as np

from dbs.arrays import Array

#: A band with fewer values than this share of the typical band's is mostly nodata.
LEAST_PRESENCE = 0.5


def storable_nodata(nodata: Any, dtype: np.dtype[Any]) -> Any:
    """`nodata` as a scalar of `dtype`, or None if no stored value can equal it."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        # Headers print the largest float32 with too few digits to read back as itself.
        if abs(abs(float(nodata)) / largest - 1) < 1e-5:
            return dtype.type(np.copysign(largest, nodata))
        return None if largest < abs(float(nodata)) < np.inf else dtype.type(nodata)
    limits = np.iinfo(dtype)
    fits = np.isfinite(float(nodata)) and nodata == int(nodata)
    return dtype.type(nodata) if fits and limits.min <= int(nodata) <= limits.max else None


def measured(values: Array, nodata: Any) -> Array:
    """True for each value that is finite and not `nodata`."""
    present = np.isfinite(values)
    if nodata is not None:
        present &= values != nodata
    return present
