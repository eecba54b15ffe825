"""Spectra that repeat over an area, as fill does."""

from typing import NamedTuple

import numpy as np

from dbs.arrays import Array

_PROBES = 16
# With fewer bands, real pixels too can be equal in all of them.
_LEAST_BANDS_FOR_FLATNESS = 5


class Repeats(NamedTuple):
    """The commonest first."""

    spectra: Array  #: (kind, probe)
    counts: Array
    places: Array  #: (kind, 2): the row and column of the first


def probes_among(bands: Array) -> Array:
    """A few evenly spaced ones, which tell pixels apart as well as all do."""
    return bands[np.unique(np.linspace(0, len(bands) - 1, min(_PROBES, len(bands))).astype(int))]


def find_repeats(stored: Array, valid: Array, probes: Array) -> Repeats:
    """Count the valid pixels that equal the next in their row or column, or are flat."""
    first = np.ascontiguousarray(stored[probes[len(probes) // 2]])
    found = []
    for down, right in ((0, 1), (1, 0)):
        height, width = first.shape[0] - down, first.shape[1] - right
        is_same = (first[:height, :width] == first[down:, right:]) & valid[:height, :width]
        rows, columns = np.nonzero(is_same & valid[down:, right:])
        for band in probes:
            keep = stored[band, rows, columns] == stored[band, rows + down, columns + right]
            rows, columns = rows[keep], columns[keep]
        found.append(rows * first.shape[1] + columns)
    if len(probes) >= _LEAST_BANDS_FOR_FLATNESS:
        rows, columns = np.nonzero((first == stored[probes[0]]) & valid)
        is_flat = (stored[probes[:, None], rows, columns] == first[rows, columns]).all(axis=0)
        found.append((rows * first.shape[1] + columns)[is_flat])
    is_found = np.zeros(first.size, bool)
    is_found[np.concatenate(found)] = True
    places = np.argwhere(is_found.reshape(first.shape))
    return tally(stored[probes[:, None], *places.T].T, np.ones(len(places), int), places)


def tally(spectra: Array, counts: Array, places: Array) -> Repeats:
    """Sum the counts of equal spectra."""
    # Compared as bytes, which is many times quicker; adding 0 makes −0 and 0 the same.
    rows = np.ascontiguousarray(spectra + 0).view(f"V{spectra.shape[1] * spectra.itemsize}")
    _, firsts, kinds = np.unique(rows.ravel(), return_index=True, return_inverse=True)
    totals = np.bincount(kinds, counts, len(firsts)).astype(int)
    order = np.argsort(-totals, kind="stable")
    return Repeats(spectra[firsts[order]], totals[order], places[firsts[order]])
