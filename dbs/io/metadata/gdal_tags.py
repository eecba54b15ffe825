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
    imagery = replace(claims_of_tags(renamed), unit="um")
    shared = [claims_of_fields(dataset.tags(ns=ns), dataset.count, name) for ns in ("ENVI", None)]
    unit = shared[0].unit or shared[1].unit
    own = [claims_of_tags(per_band(domain)) for domain in (None, "ENVI")]
    others = [replace(claims, unit=claims.unit or unit) for claims in own] + shared
    finer = [refined for claims in others if (refined := _refinement(imagery, claims))]
    return [Claims(scale=dataset.scales, offset=dataset.offsets), *finer, imagery, *others]


def _refinement(imagery: Claims, other: Claims) -> Claims | None:
    """`other`, with its unit settled, if it gives the same wavelengths as IMAGERY does."""
    if imagery.wavelength is None or other.wavelength is None:
        return None
    for unit, per_um in (("um", 1), ("nm", 1000)):
        if np.allclose(
            other.wavelength / per_um, imagery.wavelength, 0, _IMAGERY_ROUNDING_UM, True
        ):
            return Claims(other.wavelength, other.fwhm, unit)
    return None
