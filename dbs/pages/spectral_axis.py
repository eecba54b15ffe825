"""How bands are laid out and named for a reader: by wavelength, or else by number."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A line is not drawn across a gap of more than this many usual band spacings.
_WIDEST_STEP = 3


class SpectralAxis(NamedTuple):
    x: NDArray  #: per band
    label: str

    @classmethod
    def of(cls, bands: ArrayLike, wavelengths: Sequence[float | None] | NDArray) -> Self:
        nm = np.array(wavelengths, float)
        if np.isnan(nm).any():
            return cls(np.array(bands, float), "band")
        return cls(nm, "wavelength (nm)")

    @property
    def spacing(self) -> float:
        steps = np.diff(np.unique(self.x))
        return float(np.median(steps)) if len(steps) else 1.0

    def gaps(self, order: NDArray) -> NDArray:
        """Where a line through the bands at these positions must start anew."""
        return np.flatnonzero(np.abs(np.diff(self.x[order])) > _WIDEST_STEP * self.spacing) + 1


def band_label(band: int, nm: float | None, style: str = ".0f") -> str:
    return str(band) if nm is None or np.isnan(nm) else f"{band} ({nm:{style}} nm)"
