"""What a user must hear of before trusting a selection: pixels left out, and absurd outcomes."""

import numpy as np

from dbs.errors import warn
from dbs.statistics.noise import correlation_of
from dbs.statistics.pooled import COMPUTED, COPY, Statistics
from dbs.statistics.screening.rules import (
    BLENDED,
    FILL,
    INCOMPLETE,
    MASKED,
    NODATA,
    OUTLYING,
    SATURATED,
    SCREENED,
)

#: To follow a number of pixels.
DESCRIPTIONS = {
    MASKED: "masked",
    NODATA: "of nodata",
    INCOMPLETE: "that lack bands",
    FILL: "of undeclared fill",
    BLENDED: "blended with nodata at an edge",
    SATURATED: "saturated",
    OUTLYING: "so far out that they outweigh the rest",
}

# Of the variance of the median band. With few bands or pixels, one band may rightly do as much.
_ALL_REBUILT, _LEAST_BANDS, _LEAST_PIXELS = 0.9995, 8, 30


def warn_of_doubts(statistics: Statistics) -> None:
    counts = statistics.pixel_counts
    left_out, used = counts["left_out"], counts["used"]
    told = [why for why in left_out if why in SCREENED]
    if loses_most := left_out.get(INCOMPLETE, 0) > used:
        told.append(INCOMPLETE)
    if told:
        listed = ", ".join(f"{left_out[why]:,} {DESCRIPTIONS[why]}" for why in told)
        mends = ["--no-screen (screen=False) counts them"] * (told != [INCOMPLETE])
        mends += ["excluding the bands with gaps keeps more pixels"] * loses_most
        warn(
            f"Left out of the statistics, of {used + sum(left_out.values()):,} pixels: {listed}. "
            f"Outputs keep the source's values; {', and '.join(mends)}."
        )
    if symptom := _absurdity(statistics):
        cure = "" if statistics.options.screen else ", drop --no-screen"
        warn(
            f"{symptom}, which no real spectrum does. The likely cause is fill or a few extreme "
            "pixels that outweigh the rest, a wrong band axis, or bands that were resampled from "
            f"fewer. Give --nodata or --mask{cure}, or check the axes with 'dbs info'."
        )


def _absurdity(statistics: Statistics) -> str | None:
    redundant = sum(why.startswith((COPY, COMPUTED)) for why in statistics.excluded.values())
    count = redundant + len(statistics.bands)
    if count < _LEAST_BANDS or statistics.moments.pixels < _LEAST_PIXELS:
        return None
    if redundant > count / 2:
        return f"{redundant} of {count} bands are copies or combinations of others"
    if np.median(correlation_of(statistics.covariance) ** 2, axis=1).max() >= _ALL_REBUILT:
        return "One band rebuilds nearly all the others"
    return None
