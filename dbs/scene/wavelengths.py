"""Wavelengths in any unit, to nanometres."""

import re
from collections.abc import Sequence
from itertools import count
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
# In a name, bare numbers outside this range, or in steps of one, count bands.
_LEAST_BARE_NM, _MOST_BARE_NM = 300, 20_000
_NUMBER_AND_WORD = re.compile(r"([0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?)[\s_]*([^\W\d_]*)")
MICROMETRES, NANOMETRES = "micrometres", "nanometres"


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
        factor = _NANOMETRES_PER[(guess := guess_unit(centres)).removesuffix("s")]
        said = f"the unit {unit!r}, which does not fit them" if name else "no unit"
        warn(f"The wavelengths have {said}; from their size they were read as {guess}.")
    # Rounding removes the binary dust that turns 0.4554 µm into 455.40000000000003 nm.
    return np.round(centres * factor, 9), None if widths is None else np.round(widths * factor, 9)


def guess_unit(centres: Any) -> str:
    """Of wavelengths that state none. By the median, as a library's spectrum may pass 100 µm."""
    return MICROMETRES if np.nanmedian(centres) < _SHORTEST_NM else NANOMETRES


def guessed_nanometres(centres: Any) -> NDArray:
    return centres * (1e3 if guess_unit(centres) == MICROMETRES else 1.0)


def wavelengths_in_names(names: Sequence[str | None]) -> tuple[NDArray | None, str | None]:
    """The centres and their unit, if stated, from "376.44 Nanometers", "b1_450nm" or "rhos_443".

    A few layers among the bands, such as "Alpha" or "NDVI", may have none, and get NaN.
    """
    per_name = [_NUMBER_AND_WORD.findall(name or "") for name in names]
    in_nm = [[float(n) * f for n, word in pairs if (f := _named_unit(word))] for pairs in per_name]
    if 2 * sum(map(bool, in_nm)) > len(names):
        return np.array([values[-1] if values else np.nan for values in in_nm]), "nm"
    for back in count(1):  # The last number may be a version, as in rhos_443_v2.
        numbers = np.array([float(p[-back][0]) if len(p) >= back else np.nan for p in per_name])
        if 2 * len(known := numbers[~np.isnan(numbers)]) <= len(names):
            break
        if _are_wavelengths(known):
            return numbers, None
    return None, None


def _named_unit(word: str) -> float | None:
    # Single letters and metres in a name more likely mean a resolution, or nothing.
    factor = nanometres_per(word) if len(word) > 1 else None
    return factor if factor in (1.0, 1e3) else None


def _are_wavelengths(bare: NDArray) -> bool:
    steps, is_whole = np.abs(np.diff(bare)), np.array_equal(bare, np.round(bare))
    if not steps.any() or (is_whole and np.median(steps) <= 1):
        return False
    centres = bare if is_whole else guessed_nanometres(bare)
    return bool(centres.min() >= _LEAST_BARE_NM and centres.max() <= _MOST_BARE_NM)


def _as_decimal(values: Any) -> NDArray:
    """As float64, taking a float32 for the short decimal that it was made from."""
    array = np.asarray(values)
    return (array.astype(str) if array.dtype == np.float32 else array).astype(np.float64)
