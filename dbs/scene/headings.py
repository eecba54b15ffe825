"""Which of a table's headings are bands, and at what wavelengths.

Numbers without a unit are wavenumbers if they fall from above 1100, or if their highest lies
between 2700 and 4500. Whole numbers that start below 150 are band numbers.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, some_of, warn
from dbs.scene.bands import BandTable
from dbs.scene.cells import any_number
from dbs.scene.wavelengths import guess_unit, to_nanometres

_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]\d+)?)"
_UNIT = r"(nm|[uµμ]m|microns?|(?:nano|micro)met(?:er|re)s?|cm\^?[-−._]?1|cm⁻¹|1?/cm)"
_PLAIN = re.compile(rf"((?:[^\W\d]|[ .(\[:])*?){_NUMBER}[\s_.(\[]*{_UNIT}?[)\]]?", re.IGNORECASE)
_NUMBER_AND_UNIT = re.compile(rf"{_NUMBER}(?:[\s_(\[]*{_UNIT}(?![a-z]))?", re.IGNORECASE)
_LONGEST_HEADING = 200
#: Of a column of wavelengths, beside which each column is a spectrum.
AXIS_HEADING = re.compile(
    r"wave|wellen[lz]|longueur|lambda|λ|^\W*wv?l\b|^\W*([nuµμ]m|microns?|cm-1)\W*$", re.IGNORECASE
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
_FEW_STRAYS = 0.1
#: One list of wavelengths spans less than this factor.
WIDEST_RATIO = 200


class Family(NamedTuple):
    """Headings that are written alike, but for a number."""

    positions: list[int]
    numbers: NDArray
    unit: str


def find_bands(headings: Sequence[Any], name: str) -> tuple[list[int], BandTable]:
    """The positions of the bands: the largest set of numbers that are written alike."""
    families = _families(headings)
    if not families:
        shown = ", ".join(repr(str(heading)[:30]) for heading in headings[:4])
        raise InputError(
            f"No heading of {name} is a wavelength; they start {shown}. Give each spectrum a row, "
            "and head its columns like 454, 454 nm, 1801.3 cm-1 or b1; or, in a file, give each "
            "a column, beside one headed 'wavelength'."
        )
    (words, (positions, numbers, unit)), *others = families
    names = [str(headings[position]).strip() for position in positions]
    for other_words, other in others:
        if other.unit or not other_words or len(other.positions) >= len(positions):
            warn(
                f"The columns of {name} headed like {names[0]!r} were taken as the bands, and not "
                f"those like {str(headings[other.positions[0]])!r}. Head all bands alike, and "
                "nothing else like them."
            )
            break
    if not words and not unit:
        _check_order(numbers, name)
        _warn_of_strays(numbers, names, name)
    wavelength = _wavelengths(numbers, unit, name)
    return positions, BandTable.numbered(len(names), wavelength=wavelength, band_name=names)


def band_family(headings: Sequence[Any]) -> Family:
    """The headings that `find_bands` would take; it may be empty."""
    return next((family for _, family in _families(headings)), Family([], np.zeros(0), ""))


def run_like_wavelengths(numbers: NDArray) -> bool:
    """Whether they rise or fall, but where detectors overlap, and do not just count."""
    if len(numbers) < 2 or not 0 < numbers.max() / WIDEST_RATIO < numbers.min():
        return False
    steps = np.diff(numbers)
    back = min((steps >= 0).sum(), (steps <= 0).sum())
    return back <= min(_MOST_STEPS_BACK, len(steps) // 10) and not _count_bands(numbers)


def _count_bands(numbers: NDArray) -> bool:
    return numbers.min() < _FIRST_BAND_NUMBERS and np.array_equal(numbers, numbers.round())


def _families(headings: Sequence[Any]) -> list[tuple[str, Family]]:
    """Each with the words around its number, the largest first."""
    plain: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    worded: dict[str, dict[int, list[tuple[str, str]]]] = defaultdict(dict)
    for position, heading in enumerate(headings):
        if len(text := _undisguised(str(heading).strip())) > _LONGEST_HEADING:
            continue
        if match := _PLAIN.fullmatch(text) or _PLAIN.fullmatch(_ungrouped(text)):
            prefix = match[1].strip(" _.([:").lower()
            plain[prefix, _unit_of(prefix, match[3])][position] = _value(match[2])
        elif found := _NUMBER_AND_UNIT.findall(text):
            worded[_NUMBER_AND_UNIT.sub("0", text.lower()) + str(len(found))][position] = found
    families = [
        (prefix, Family(list(members), np.array(list(members.values())), unit))
        for (prefix, unit), members in plain.items()
    ]
    for words, members in worded.items():
        family = _among_words(members)
        # Dates and plots are numbered too, so beside plainer headings only wavelengths count.
        is_spectral = run_like_wavelengths(family.numbers)
        if len(members) > 1 and (is_spectral or (not plain and re.match(r"b(and)?[\W_]?0", words))):
            families.append((words, family))
    return sorted(families, key=lambda each: (-len(each[1].positions), bool(each[0])))


def _undisguised(heading: str) -> str:
    """NumPy marks its first heading as a comment, and MATLAB writes 400.5 as x400_5."""
    return re.sub(r"^x(\d{3,})_(\d+)$", r"x\1.\2", heading.removeprefix("# "))


def _ungrouped(heading: str) -> str:
    """With a number such as "1 010" or "1.010,5" written plainly."""
    number = re.search(r"\d(.*\d)?", heading)
    value = any_number(re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", number[0])) if number else np.nan
    return heading.replace(number[0], f"{value:.12g}") if number and value > 0 else heading


def _among_words(members: dict[int, list[tuple[str, str]]]) -> Family:
    """Of each heading's numbers, the one with a unit, or else the last that could be one."""
    families = [
        Family(list(members), np.array([_value(n) for n, _ in found]), _unit_of("", found[0][1]))
        for found in zip(*members.values(), strict=True)
    ]
    return max(
        reversed(families),
        key=lambda f: (len(set(f.numbers)) > 1, bool(f.unit), run_like_wavelengths(f.numbers)),
    )


def _value(number: str) -> float:
    return float(number.replace(",", "."))


def _unit_of(prefix: str, written: str | None) -> str:
    if written:
        return _WAVENUMBER if "cm" in written.lower() else "nm" if written[0] in "nN" else "um"
    if prefix in ("wn", "wavenumber"):
        return _WAVENUMBER
    return prefix if prefix in ("nm", "um") else ""


def _check_order(numbers: NDArray, name: str) -> None:
    steps = np.diff(numbers)
    if min((steps >= 0).sum(), (steps <= 0).sum()) > _MOST_STEPS_BACK:
        raise InputError(
            f"The first row of {name} rises and falls like a spectrum, not like wavelengths. "
            "Add a row of headings, or give the wavelengths their unit, as in 454 nm."
        )


def _warn_of_strays(numbers: NDArray, headings: list[str], name: str) -> None:
    """A few that lie further from the rest than those span, as years or depths may."""
    order = np.argsort(numbers)
    if len(gaps := np.diff(numbers[order])) and 2 * gaps.max() > gaps.sum():
        strays = min(np.split(order, [gaps.argmax() + 1]), key=len)
        if len(strays) <= _FEW_STRAYS * len(numbers):
            warn(
                f"These columns of {name} were taken as bands, though far from the others: "
                f"{some_of([headings[at] for at in strays])}. If they are none, add a word to "
                "their headings; if they are, give all bands their unit, as in 454 nm."
            )


def _wavelengths(numbers: NDArray, unit: str, name: str) -> NDArray | None:
    if unit:
        return to_nanometres(numbers, None, unit)[0]
    if _count_bands(numbers):
        return None
    # Only tables hold wavenumbers, as only they come from mid-infrared spectrometers.
    highest, falls = numbers.max(), len(numbers) > 1 and (np.diff(numbers) < 0).all()
    if (
        falls and highest > _LONGEST_SILICON_NM
    ) or _LONGEST_USUAL_NM < highest <= _MOST_MID_INFRARED:
        guess = "wavenumbers"
    elif numbers.min() < _FIRST_BAND_NUMBERS or highest > _LONGEST_USUAL_NM:
        guess = guess_unit(numbers)
    else:
        return numbers
    warn(
        f"The headings of {name}, {numbers[0]:g} to {numbers[-1]:g}, have no unit and were read "
        f"as {guess}. To be sure, end each in nm, um or cm-1."
    )
    return to_nanometres(numbers, None, guess)[0]
