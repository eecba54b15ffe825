"""Band metadata that GDAL reports: tags and domains, inside the file or in its .aux.xml."""

from dataclasses import replace
from typing import Any

import numpy as np

from dbs.io.metadata.claims import Claims, claims_of_fields, claims_of_tags

_IMAGERY_KEYS = {"CENTRAL_WAVELENGTH_UM": "wavelength", "FWHM_UM": "fwhm"}
# GDAL rounds the IMAGERY values that it derives from other tags to a whole nanometre.
_IMAGERY_ROUNDING_UM = 0.00051


def claims_of_dataset(dataset: Any, name: object) -> list[Claims]:
    """In order of trust."""

    def per_band(domain: str | None) -> list[dict[str, str]]:
        return [dataset.tags(index, ns=domain) for index in dataset.indexes]

    renamed = [
        {new: tags[old] for old, new in _IMAGERY_KEYS.items() if old in tags}
        for tags in per_band("IMAGERY")
    ]
    imagery = replace(claims_of_tags(renamed), unit="um", origin="the IMAGERY tags")
    shared = [
        replace(claims_of_fields(dataset.tags(ns=ns), dataset.count, name), origin=origin)
        for ns, origin in (("ENVI", "the file's ENVI tags"), (None, "the file's tags"))
    ]
    unit = shared[0].unit or shared[1].unit
    own = [claims_of_tags(per_band(domain)) for domain in (None, "ENVI")]
    others = [replace(c, unit=c.unit or unit, origin="the bands' tags") for c in own] + shared
    finer = [refined for claims in others if (refined := _refinement(imagery, claims))]
    calibration = Claims(scale=dataset.scales, offset=dataset.offsets, origin="the bands' tags")
    return [calibration, *finer, imagery, *others]


def _refinement(imagery: Claims, other: Claims) -> Claims | None:
    """`other`, with its unit settled, if it gives the same wavelengths as IMAGERY does."""
    if imagery.wavelength is None or other.wavelength is None:
        return None
    for unit, per_um in (("um", 1), ("nm", 1000)):
        if np.allclose(
            other.wavelength / per_um, imagery.wavelength, 0, _IMAGERY_ROUNDING_UM, True
        ):
            return Claims(other.wavelength, other.fwhm, unit, origin=other.origin)
    return None
