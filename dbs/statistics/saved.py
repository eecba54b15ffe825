"""A scene's statistics as a checkpoint's record."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.scene.scene import Scene
from dbs.scene.tiles import COLUMNS, ROWS, Window
from dbs.statistics.overview import Overview
from dbs.statistics.sampling import PixelSample
from dbs.statistics.scan import SceneStatistics
from dbs.statistics.screening.rules import BlendedEdges, Fills, Imputer, OutlierRule, Screen
from dbs.statistics.tile_statistics import Moments, PixelCounts
from dbs.storage.checkpoints import Record

# What checkpoints call each rule of a screen, with its type and the keys of its fields, in order.
_RULES: dict[str, tuple[str, Any, tuple[str, ...]]] = {
    "fills": ("fills", Fills, ("probes", "spectra")),
    "rim": ("blended_edges", BlendedEdges, ("width", "probes", "centre", "weights")),
    "fence": ("outliers", OutlierRule, ("probes", "centre", "spread", "limit")),
    "mender": ("imputer", Imputer, ("mean", "deviation", "precision", "low", "high")),
}


def scan_to_record(scan: SceneStatistics) -> Record:
    """The keys are a stored format, and stay as they are whatever the code calls them."""
    moments, sample, counts = scan.moments, scan.pixel_sample, scan.pixel_counts
    holes = np.asarray(counts.holes).tolist()
    header = {
        "pixels": int(moments.pixels),
        "excluded": list(scan.excluded.items()),
        "census": [counts.pixels, counts.left_out, holes, counts.imputed],
    }
    arrays = {
        "bands": scan.scene.bands.numbers,
        "mean": moments.mean,
        "scatter": moments.scatter,
        "low": moments.low,
        "high": moments.high,
        "row_counts": scan.valid_counts[ROWS],
        "column_counts": scan.valid_counts[COLUMNS],
        "dead_lines": scan.dead_lines,
        "lots": sample.keys,
        "places": sample.places,
        "spectra": sample.spectra,
    }
    if (screen := scan.screen) is not None:
        header["screen"] = {"ceilings": screen.ceilings, "limits": screen.limits}
        arrays["judged"] = screen.bands
        for name, (attribute, _, keys) in _RULES.items():
            if rule := getattr(screen, attribute):
                arrays |= {f"{name}.{key}": value for key, value in zip(keys, rule, strict=True)}
    if (overview := scan.overview) is not None:
        arrays |= {
            "overview.bands": overview.bands,
            "overview.values": overview.values,
            "overview.is_read": overview.is_read,
            "overview.fates": overview.status,
            "overview.dead_bands": overview.dead_bands,
        }
    return Record(header, arrays)


def scan_from_record(scene: Scene, blocks: list[Window] | None, record: Record) -> SceneStatistics:
    """What an older record lacks is left empty."""
    header, arrays = record
    scene = scene.take(np.flatnonzero(np.isin(scene.bands.numbers, arrays["bands"])))
    pixels, left_out, holes, imputed = header.get("census", (0, {}, 0, 0))
    return SceneStatistics(
        scene=scene,
        blocks=blocks,
        moments=Moments(
            header["pixels"], arrays["mean"], arrays["scatter"], arrays["low"], arrays["high"]
        ),
        valid_counts=(arrays["row_counts"], arrays["column_counts"]),
        dead_lines=arrays.get("dead_lines", np.zeros(len(scene.bands), int)),
        pixel_sample=PixelSample(
            *(arrays.get(key, np.empty(0)) for key in ("lots", "places", "spectra"))
        ),
        excluded=dict(header["excluded"]),
        screen=_restore_screen(scene, record),
        pixel_counts=PixelCounts(pixels, Counter(left_out), np.array(holes), imputed),
        overview=_restore_overview(scene, arrays),
    )


def _restore_screen(scene: Scene, record: Record) -> Screen | None:
    if (stored := record.header.get("screen")) is None:
        return None
    rules = {
        attribute: kind(*(record.arrays[f"{name}.{key}"] for key in keys))
        for name, (attribute, kind, keys) in _RULES.items()
        if f"{name}.{keys[0]}" in record.arrays
    }
    ceilings, limits = tuple(stored["ceilings"]), tuple(stored["limits"])
    return Screen(scene.nodata, record.arrays["judged"], ceilings=ceilings, limits=limits, **rules)


def _restore_overview(scene: Scene, arrays: dict[str, NDArray]) -> Overview | None:
    if "overview.values" not in arrays:
        return None
    return Overview(
        shape=scene.shape,
        bands=arrays["overview.bands"],
        values=arrays["overview.values"],
        is_read=arrays["overview.is_read"],
        status=arrays["overview.fates"],
        nodata=scene.nodata,
        dead_bands=arrays["overview.dead_bands"],
    )
