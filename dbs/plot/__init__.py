"""Plots, with matplotlib (the extra ``plot``). Each draws on the axes given, or on new ones, and
returns them."""

from dbs.plot.bands import correlation, noise, rebuilt, spectrum
from dbs.plot.curves import accuracy, convergence, relevance, scores
from dbs.plot.held_out import predictions
from dbs.plot.images import components, false_colour

__all__ = [
    "accuracy",
    "components",
    "convergence",
    "correlation",
    "false_colour",
    "noise",
    "predictions",
    "rebuilt",
    "relevance",
    "scores",
    "spectrum",
]
