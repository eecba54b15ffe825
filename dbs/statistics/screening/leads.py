"""Places that the pass marks for a second look, as the first may have missed some dirt."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.statistics.screening.repeats import find_repeats, probes_among
from dbs.statistics.screening.rules import INCOMPLETE, OUTLYING, Screen, Screened
from dbs.statistics.screening.settling import LEAST_REPEATS

#: By kind: how strong the strongest is, and its column and row.
Leads = dict[str, tuple[float, int, int]]


def find_leads(
    screen: Screen,
    screened: Screened,
    valid: Array,
    column_ranges: tuple[Array, Array],
    corner: tuple[int, int],
) -> Leads:
    """In one tile, of which some pixels are valid."""
    tile, leads = screened.values, {}
    bands = screen.bands if len(screen.bands) else np.arange(len(tile))

    def note(kind: str, strength: float, row: Any, column: Any) -> None:
        leads[kind] = float(strength), corner[1] + int(column), corner[0] + int(row)

    for kind, sign, ends in zip(("lowest", "highest"), (-1, 1), column_ranges, strict=True):
        scores = sign * ends[:, bands].astype(np.float64)
        column, at = np.unravel_index(scores.argmax(), scores.shape)
        is_there = (tile[bands[at], :, column] == ends[column, bands[at]]) & valid[:, column]
        note(kind, scores[column, at], is_there.argmax(), column)
    _, counts, places = find_repeats(tile, valid, probes_among(bands))
    if len(counts) and counts[0] >= LEAST_REPEATS:
        note("repeated", counts[0], *places[0])
    for reason, pixels in screened.left_out.items():
        # The middle one lies amid an area of them; nodata and fill matter for their edges.
        if reason not in (INCOMPLETE, OUTLYING):
            pixels = pixels & (np.roll(valid, 1, 0) | np.roll(valid, 1, 1) | np.roll(valid, -1, 1))
        if len(places := np.argwhere(pixels)):
            note(reason, len(places), *places[len(places) // 2])
    return leads


def merge_leads(parts: Iterable[Leads]) -> Leads:
    merged: Leads = {}
    for leads in parts:
        for kind, lead in leads.items():
            merged[kind] = max(lead, merged.get(kind, lead), key=lambda t: (t[0], -t[1], -t[2]))
    return merged
