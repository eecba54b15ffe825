"""What AVIRIS Classic's and CRISM's files leave unsaid."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dbs.errors import InputError, warn
from dbs.io.metadata.claims import Claims, Sidecar, parse_numbers
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import read_text

_AVIRIS_RADIANCE = r"f\d{6}t\d\dp\d\d_?r\d\d.*rdn.*img"
# Files that share a flight line's name, and hold something else than its radiance.
_NOT_RADIANCE = r"rfl|refl|corr|glt|igm|obs|h2o"
_AVIRIS_FILL = -50
_CRISM_NAME = r"(frt|frs|hrl|hrs|ato|atu|ffc|msp|msw|msv|hsp|hsv)[0-9a-f]{8}_"
_CRISM_FILL = 65535


def known_fill(
    image: Location, dtype: np.dtype[Any], tags: Mapping[str, str]
) -> tuple[int | None, str]:
    """The fill that the image's mission uses without declaring it, and its origin in words."""
    name = image.name.lower()
    label = " ".join(tags.get(key, "") for key in ("INSTRUMENT_ID", "DATA_SET_ID"))
    if dtype.kind == "f" and ("CRISM" in label.upper() or re.match(_CRISM_NAME, name)):
        return _CRISM_FILL, "CRISM's convention"
    if (
        dtype.name == "int16"
        and re.match(_AVIRIS_RADIANCE, name)
        and not re.search(_NOT_RADIANCE, name)
    ):
        return _AVIRIS_FILL, "AVIRIS Classic's convention"
    return None, ""


def gains_beside(image: Location, count: int, dtype: np.dtype[Any]) -> Iterator[Sidecar]:
    """AVIRIS Classic's divisors, in a file that is named by the start of the image's name."""
    if dtype.name != "int16":
        return
    cuts = [match.start() for match in re.finditer(r"[._]|$", image.name)]
    files = (
        image.sibling(image.name[:cut] + ending)
        for cut in reversed(cuts)
        for ending in (".gain", "_gain")
        if cut and not re.search(_NOT_RADIANCE, image.name[cut:].lower())
    )
    # Each guess costs a request on a remote store, so other sensors' files get only their own name.
    if not re.search("rdn|img", image.name.lower()):
        files = (image.sibling(f"{stem}.gain") for stem in (image.name, image.stem))
    if (file := next((file for file in files if file.is_file()), None)) is None:
        return
    divisors = _divisors(file)
    if len(divisors) != count:
        warn(
            f"{file} lists {len(divisors)} gains for the scene's {count} bands, so it was ignored."
        )
        return
    yield Sidecar(file, Claims(scale=1 / np.array(divisors), origin=file.name))


def _divisors(file: Location) -> list[float]:
    """In the order of the band numbers, which follow them on each line."""
    rows = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", ";")):
            continue
        values = parse_numbers(line)
        if values is None or len(values) not in (1, 2) or not 0 < values[0] < np.inf:
            raise InputError(
                f"Line {number} of {file}, {line[:40]!r}, is not a gain and a band number; mend "
                "it, or move the file away to read the image without gains."
            )
        rows.append((values[1] if len(values) == 2 else number, float(values[0])))
    return [divisor for _, divisor in sorted(rows)]
