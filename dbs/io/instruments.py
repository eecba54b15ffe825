"""What the columns hold in the files of field spectrometers and spectral libraries.

Each function gives a sheet's headings if it knows the file. A blank heading leaves a column out.
"""

import re
from dataclasses import replace
from pathlib import PurePath

from dbs.io.table_layout import Row
from dbs.io.text_tables import Sheet
from dbs.scene.cells import any_number, is_number


def as_instrument_means(sheet: Sheet) -> Sheet:
    """Any other sheet is left as it is."""
    width = len(sheet.top[-1].cells)
    for headings_of in (_spectral_evolution, _spectra_vista, _ecostress, _envi_plot):
        if (headings := headings_of(sheet)) and len(headings) <= width:
            rows = [row for row in sheet.top if is_number(row.cells[0])]
            if rows:
                headings += [""] * (len(rows[0].cells) - len(headings))
                return replace(
                    sheet, headings=headings, top=[Row(0, headings), *rows], start=rows[0].line
                )
    return sheet


def _spectral_evolution(sheet: Sheet) -> list[str] | None:
    """Of the reference's signal, the target's, and their ratio, the last that it has."""
    headings = [heading.strip() for heading in sheet.headings]
    if "data" not in sheet.notes or headings[0] != "Wvl":
        return None
    ratios = [at for at, heading in enumerate(headings) if re.search("Reflect|Tgt./Ref", heading)]
    signals = [at for at, heading in enumerate(headings) if "(Target)" in heading]
    chosen = (ratios or signals or [len(headings) - 1])[-1]
    return ["wavelength", *[""] * (chosen - 1), headings[chosen]]


def _spectra_vista(sheet: Sheet) -> list[str] | None:
    is_sig = "Spectra Vista SIG Data" in sheet.text[:100]
    return ["wavelength", "", "", f"{PurePath(sheet.name).stem} (%)"] if is_sig else None


def _ecostress(sheet: Sheet) -> list[str] | None:
    """ASTER's library has the same form."""
    if "x units" not in sheet.notes or "first column" not in sheet.notes:
        return None
    return [f"wavelength: {sheet.notes['x units']}", sheet.notes.get("name") or "spectrum"]


def _envi_plot(sheet: Sheet) -> list[str] | None:
    if not sheet.text.startswith("ENVI ASCII Plot File"):
        return None
    # A name ends in the colour of its line.
    names = [v.partition("~~")[0] for k, v in sheet.notes.items() if re.fullmatch(r"column \d+", k)]
    counts_bands = [any_number(cells[0]) for _, cells in sheet.top[:2]] in ([0, 1], [1, 2])
    return names and ["band" if counts_bands else f"wavelength: {names[0]}", *names[1:]]
