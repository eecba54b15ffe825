"""``dbs info``: describe a scene."""

import json
from argparse import Namespace
from typing import Any

from dbs.cli.options import reading_of
from dbs.cli.text import fields, show
from dbs.io.opening import open_scene
from dbs.scene.bands import format_bands
from dbs.scene.scene import PROVENANCE_ENCODING, Scene, describe


def info(arguments: Namespace) -> None:
    scene = open_scene(arguments.scene, **reading_of(arguments))
    description = describe(Scene.of(scene), scene.encoding[PROVENANCE_ENCODING])
    show(json.dumps(description) if arguments.json else _summary(description))


def _summary(info: dict[str, Any]) -> str:
    known = [nm for nm in info["wavelengths_nm"] or [] if nm is not None]
    transform = info["transform"]

    def with_origin(name: str, value: object) -> object:
        origin = info["provenance"][name]
        return value if origin is None else f"{value} (from {origin})"

    return fields(
        {
            "size": f"{info['height']} rows, {info['width']} columns, {info['band_count']} bands",
            "dtype": info["dtype"],
            "wavelengths": with_origin(
                "wavelengths", f"{min(known):g} to {max(known):g} nm" if known else None
            ),
            "bad bands": format_bands(info["bad_bands"]) or None,
            "nodata": with_origin("nodata", info["nodata"]),
            "scale": with_origin(
                "scale", "per band" if isinstance(info["scale"], list) else info["scale"]
            ),
            "offset": "per band" if isinstance(info["offset"], list) else info["offset"],
            "mask": "yes" if info["has_mask"] else None,
            "placed by": ", ".join(info["placed_by"]) or None,
            "crs": info["crs"],
            "transform": transform and ", ".join(f"{term:.12g}" for term in transform),
        }
    )
