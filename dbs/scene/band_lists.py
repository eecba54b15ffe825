"""Lists of bands as text: ``1-5, 104, 1340-1450nm``."""

from collections.abc import Iterable
from itertools import groupby


def format_bands(numbers: Iterable[int], most: int | None = None) -> str:
    """Runs of numbers as ranges; beyond `most` of them, dots."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(parts if most is None or len(parts) <= most else [*parts[:most], "..."])
