"""From stored values to those that methods see."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.scene.validity import measured
from dbs.statistics.screening.rules import Screen


@dataclass(frozen=True)
class Normaliser:
    """Turns stored values into the usable bands, scaled to [0, 1] by one global range."""

    positions: Array  #: of the usable bands among the stored ones
    nodata: Any
    gain: Array  #: scaled value = stored value × gain + bias
    bias: Array
    screen: Screen | None = None

    def __call__(self, stored: Array, mask: Array | None, dtype: Any) -> tuple[Array, Array]:
        """The scaled (band, y, x) values, and which (y, x) pixels are valid.

        The values of the other pixels are finite, and mean nothing.
        """
        if self.screen is not None:
            stored, mask, *_ = self.screen(stored, mask)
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
