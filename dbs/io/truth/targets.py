"""Targets' spectra, from arrays, spreadsheets and spectral libraries, in a scene's bands."""

from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.scene.bands import BandTable


def read_targets(target: Any, bands: BandTable, column: Any) -> tuple[list[str], Array]:
    """Names, and (target, band) physical spectra that are NaN where a target has no value."""
    spectra = np.atleast_2d(np.asarray(target, float))
    if spectra.shape[1:] != (len(bands),):
        raise InputError(f"A target needs one value for each of the scene's {len(bands)} bands.")
    return [f"target {at + 1}" for at in range(len(spectra))], spectra
