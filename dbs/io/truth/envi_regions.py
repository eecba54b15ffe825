"""ENVI's regions of interest, as text with a line per pixel or as XML with their outlines."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.io.formats.base import opening_errors
from dbs.io.text_tables import MOST_TABLE_BYTES, is_table_file
from dbs.io.truth.answers import Wanted, classes_of
from dbs.io.truth.features import Features
from dbs.io.truth.rasters import NamedLabels
from dbs.io.truth.samples import LABELS
from dbs.io.truth.vectors import as_features
from dbs.scene.cells import numbers_of
from dbs.scene.scene import Scene
from dbs.storage.location import Location
from dbs.storage.text import decode, read_bytes

_MARK = re.compile(
    rb"<RegionsOfInterest\b|^; *(ENVI Output of ROIs|Number of ROIs|ROI name:)", re.M
)
_TOO_LARGE = "{name} has {size} bytes, and regions may have {most}; export them without spectra."
_REMEDY = "export the regions from ENVI as a shapefile or a classification image"


def is_regions_file(location: Location) -> bool:
    if location.suffix != ".xml" and not is_table_file(location):
        return False
    with opening_errors(location):
        return bool(_MARK.search(location.head(1024)))


def read_regions(location: Location, scene: Scene, wanted: Wanted) -> NamedLabels | Features:
    """The regions' names are the classes."""
    if wanted.kind != LABELS:
        raise InputError(f"{location} holds ENVI's regions, which are classes; give `labels=`.")
    data = read_bytes(location, MOST_TABLE_BYTES, _TOO_LARGE)
    if location.suffix != ".xml":
        return _of_text(decode(data), location, scene)
    with opening_errors(location):
        root = ElementTree.fromstring(data)
    regions = root.findall("Region")
    systems = {(each.text or "").strip() for each in root.iter("CoordSysStr")} - {"none", ""}
    if len(systems) > 1:
        raise InputError(f"The regions of {location} are in several CRSs; {_REMEDY}.")
    names = pd.DataFrame({"name": [region.get("name") for region in regions]})
    outlines = (_outlines(region, location) for region in regions)
    return as_features(outlines, names, next(iter(systems), None), wanted)


def _of_text(text: str, location: Location, scene: Scene) -> NamedLabels:
    def stated(key: str) -> list[str]:
        return re.findall(rf"^;\s*{key}:(.*)$", text, re.M)

    if not re.search(r"^;\s*ID\s+X\s+Y\b", text, re.M):
        raise InputError(f"{location} lacks the columns ID, X and Y; add them, or {_REMEDY}.")
    lines = [line.split(None, 3) for line in text.splitlines() if line.strip()[:1] not in ("", ";")]
    titles, counts = stated("ROI name"), numbers_of(stated("ROI npts"), "ROI npts")
    is_whole = len(titles) == len(counts) and (counts >= 0).all() and not (counts % 1).any()
    if not is_whole or counts.sum() != len(lines) or any(len(cells) < 3 for cells in lines):
        raise InputError(f"{location} does not list the pixels that it counts; export it again.")
    x, y = (numbers_of([cells[at] for cells in lines], name) for at, name in enumerate("XY", 1))
    shape = scene.extent.shape
    for size in stated("File Dimension"):
        fitting = [each for each in (shape, scene.shape) if size.split() == _as_size(each)]
        if not fitting:
            raise InputError(
                f"The regions of {location} were drawn on {size.strip()} pixels, and the scene "
                f"has {' '.join(_as_size(shape))}; check that they belong to this scene."
            )
        shape = fitting[0]
    if not ((x >= 1) & (x <= shape[1]) & (y >= 1) & (y <= shape[0])).all():
        raise InputError(f"{location} lists pixels outside the scene; X and Y count from 1.")
    classes, names = classes_of(titles)
    image = np.zeros(shape, np.min_scalar_type(len(names)))
    image[y.astype(int) - 1, x.astype(int) - 1] = np.repeat(classes + 1, counts.astype(int))
    return NamedLabels(image, ["", *names])


def _as_size(shape: tuple[int, int]) -> list[str]:
    return [str(shape[1]), "x", str(shape[0])]


def _outlines(region: ElementTree.Element, location: Location) -> Iterator[list[NDArray]]:
    """The rings of each of its polygons and points."""
    for shape in (
        each for part in region for each in (part if part.tag == "GeometryDef" else [part])
    ):
        if shape.tag == "CoordSysStr":
            continue
        rings = [numbers_of((c.text or "").split(), shape.tag) for c in shape.iter("Coordinates")]
        if shape.tag not in ("Polygon", "Point") or any(len(ring) % 2 for ring in rings):
            raise InputError(
                f"The region {region.get('name')!r} of {location} has a {shape.tag} that is no "
                f"list of a polygon's corners or of points; {_REMEDY}."
            )
        rings = [ring.reshape(-1, 2) for ring in rings]
        if shape.tag == "Polygon":
            yield [np.vstack([ring, ring[:1]]) for ring in rings]
        else:
            yield from ([point[None]] for ring in rings for point in ring)
