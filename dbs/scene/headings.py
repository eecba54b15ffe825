"""Which of a table's headings are bands, and at what wavelengths."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.bands import BandTable
from dbs.scene.wavelengths import guess_unit, to_nanometres

_HEADING = re.compile(
    r"(?P<prefix>(?:[^\W\d]|[ .(\[:])*?)(?P<number>\d+(?:[.,]\d+)?(?:e[-+]\d+)?)[\s_.(\[]*"
    r"(?P<unit>nm|[uµμ]m|microns?|cm\^?[-−._]?1|cm⁻¹|1?/cm)?[)\]]?",
    re.IGNORECASE,
)
_WAVENUMBER = "cm-1"
# Whole numbers that start below this count bands: no spectrometer in air works at so few nm.
_FIRST_BAND_NUMBERS = 150
# Silicon detectors end here, so numbers that fall from no higher are still nanometres.
_LONGEST_SILICON_NM = 1100
# Reflectance spectrometers end near 2500 nm, and mid-infrared ones near 4000 per cm.
_LONGEST_USUAL_NM, _MOST_MID_INFRARED = 2700, 4500
# Where two detectors overlap, wavelengths step back; more often than this, they are data.
_MOST_STEPS_BACK = 4


def find_bands(headings: Sequence[Any], name: str) -> tuple[list[int], BandTable]:
    """The positions of the bands: the largest set of numbers that are written alike."""
    families: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for position, heading in enumerate(headings):
        if match := _HEADING.fullmatch(str(heading).strip()):
            prefix = match["prefix"].strip(" _.([:").lower()
            number = float(match["number"].replace(",", "."))
            families[prefix, _unit_of(prefix, match["unit"])][position] = number
    if not families:
        shown = ", ".join(repr(str(heading)[:30]) for heading in headings[:4])
        raise InputError(
            f"No heading of {name} is a wavelength; they start {shown}. Give each spectrum a row, "
            "and head its columns like 454, 454 nm, 1801.3 cm-1 or b1."
        )
    (prefix, unit), members = max(families.items(), key=lambda f: (len(f[1]), not f[0][0]))
    positions, numbers = list(members), np.array(list(members.values()))
    _warn_of_others(headings, families, (prefix, unit), name)
    if not prefix and not unit:
        _check_order(numbers, name)
    names = [str(headings[position]).strip() for position in positions]
    wavelength = _wavelengths(numbers, unit, name)
    return positions, BandTable.numbered(len(names), wavelength=wavelength, band_name=names)


def _unit_of(prefix: str, written: str | None) -> str:
    if written:
        return _WAVENUMBER if "cm" in written.lower() else "nm" if written.lower() == "nm" else "um"
    if prefix in ("wn", "wavenumber"):
        return _WAVENUMBER
    return prefix if prefix in ("nm", "um") else ""


def _warn_of_others(
    headings: Sequence[Any],
    families: dict[tuple[str, str], dict[int, float]],
    chosen: tuple[str, str],
    name: str,
) -> None:
    bands = families[chosen]
    for (prefix, unit), members in families.items():
        if members is not bands and (unit or not prefix or len(members) >= len(bands)):
            band, other = (str(headings[min(each)]) for each in (bands, members))
            warn(
                f"The columns of {name} headed like {band!r} were taken as the bands, and not "
                f"those like {other!r}. Head all bands alike, and nothing else like them."
            )
            return


def _check_order(numbers: NDArray, name: str) -> None:
    steps = np.diff(numbers)
    if min((steps >= 0).sum(), (steps <= 0).sum()) > _MOST_STEPS_BACK:
        raise InputError(
            f"The first row of {name} rises and falls like a spectrum, not like wavelengths. "
            "Add a row of headings, or give the wavelengths their unit, as in 454 nm."
        )


def _wavelengths(numbers: NDArray, unit: str, name: str) -> NDArray | None:
    if unit:
        return to_nanometres(numbers, None, unit)[0]
    starts_low = numbers.min() < _FIRST_BAND_NUMBERS
    if starts_low and np.array_equal(numbers, numbers.round()):
        return None
    # Only tables hold wavenumbers, as only they come from mid-infrared spectrometers.
    highest, falls = numbers.max(), len(numbers) > 1 and (np.diff(numbers) < 0).all()
    if (
        falls and highest > _LONGEST_SILICON_NM
    ) or _LONGEST_USUAL_NM < highest <= _MOST_MID_INFRARED:
        guess = "wavenumbers"
    elif starts_low or highest > _LONGEST_USUAL_NM:
        guess = guess_unit(numbers)
    else:
        return numbers
    warn(
        f"The headings of {name}, {numbers[0]:g} to {numbers[-1]:g}, have no unit and were read "
        f"as {guess}. To be sure, end each in nm, um or cm-1."
    )
    return to_nanometres(numbers, None, guess)[0]
