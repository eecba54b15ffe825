"""Which stored values are measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dbs.arrays import Array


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


@dataclass(frozen=True)
class Normaliser:
    """Turns stored values into the usable bands, scaled to [0, 1] by one global range."""

    positions: Array  #: of the usable bands among the stored ones
    nodata: Any
    gain: Array  #: scaled value = stored value × gain + bias
    bias: Array

    def __call__(self, stored: Array, mask: Array | None, dtype: Any) -> tuple[Array, Array]:
        """The scaled (band, y, x) values, and which (y, x) pixels are valid.

        The values of the other pixels are finite, and mean nothing.
        """
        if len(self.positions) < len(stored):
            stored = stored[self.positions]
        valid = np.asarray(measured(stored, self.nodata).all(axis=0))
        if mask is not None:
            valid &= mask
        if not valid.all():
            stored = np.where(valid, stored, 0)
        scaled = np.empty(stored.shape, dtype)
        # Band by band and in float64, so that a large offset costs no precision and no memory.
        for band, (gain, bias) in enumerate(zip(self.gain, self.bias, strict=True)):
            np.add(stored[band] * gain, bias, out=scaled[band], casting="same_kind")
        return scaled, valid

    def to_stored(self, scaled: Array, *, is_difference: bool = False) -> Array:
        """Undo the scaling; a difference of two values takes no bias."""
        bias = 0 if is_difference else self.bias[:, None, None]
        return ((scaled - bias) / self.gain[:, None, None]).astype(scaled.dtype)
