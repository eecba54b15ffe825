"""Wavelengths in any unit, to nanometres."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.errors import warn

# Keyed by what is left of a unit once all but ASCII letters is gone, and the plural s.
_NANOMETRES_PER = {
    **dict.fromkeys(("n", "nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("u", "um", "micron", "micrometer", "micrometre"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e7),
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
    "angstrom": 0.1,
}
_NOT_WAVELENGTHS = ("index", "ghz", "mhz")
# No imaging spectrometer works below 100 nm, or above 100 µm.
_SHORTEST_NM = 100


def nanometres_per(unit: Any) -> float | None:
    """The size of a length unit in nm, or None if it is not one."""
    text = str(unit or "").strip().strip("\"'").lower()
    # The micro sign reaches us in every encoding and mis-decoding, or as a question mark.
    if re.fullmatch(r"([^\x00-\x7f]|\?)+m", text):
        return 1e3
    if re.search(r"-\s*1|1\s*/", text):
        return None
    return _NANOMETRES_PER.get(re.sub("[^a-z]", "", text).removesuffix("s"))


def to_nanometres(centres: Any, widths: Any, unit: Any) -> tuple[NDArray | None, NDArray | None]:
    """Band centres and widths in nm. A missing or impossible unit is guessed, with a warning."""
    name = str(unit or "").strip().lower()
    if centres is None or name in _NOT_WAVELENGTHS:
        return None, None
    centres = _as_decimal(centres)
    centres = np.where(np.isfinite(centres) & (centres > 0), centres, np.nan)
    if np.isnan(centres).all():
        return None, None
    widths = None if widths is None else _as_decimal(widths)
    if re.fullmatch(r"wavenumbers?|cm\^?-1|1/cm", name):
        return 1e7 / centres, None if widths is None else 1e7 * widths / centres**2
    factor, longest = nanometres_per(unit), np.nanmax(centres)
    if factor is None or not _SHORTEST_NM <= longest * factor <= 1e3 * _SHORTEST_NM:
        if np.array_equal(centres, np.arange(1, len(centres) + 1)):
            return None, None
        factor, guess = (1e3, "micrometres") if longest < _SHORTEST_NM else (1.0, "nanometres")
        said = f"the unit {unit!r}, which does not fit them" if name else "no unit"
        warn(f"The wavelengths have {said}; from their size they were read as {guess}.")
    # Rounding removes the binary dust that turns 0.4554 µm into 455.40000000000003 nm.
    return np.round(centres * factor, 9), None if widths is None else np.round(widths * factor, 9)


def _as_decimal(values: Any) -> NDArray:
    """As float64, taking a float32 for the short decimal that it was made from."""
    array = np.asarray(values)
    return (array.astype(str) if array.dtype == np.float32 else array).astype(np.float64)
