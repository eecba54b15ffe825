"""Ground truth as people have it: rasters, arrays, features, tables and targets' spectra."""

from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import LABELS, VALUES, Samples, TruthMissesError
from dbs.io.truth.targets import read_targets

__all__ = ["LABELS", "VALUES", "Samples", "TruthMissesError", "draw_truth", "read_targets"]
