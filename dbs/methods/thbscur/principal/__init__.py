"""The decomposition along a scene's principal axes, on plain arrays; see docs/denoising.md."""

from dbs.methods.thbscur.principal.axes import Axes, find_axes
from dbs.methods.thbscur.principal.splitting import IGNORED_PARAMETERS, sparse_part, split_patch

__all__ = ["IGNORED_PARAMETERS", "Axes", "find_axes", "sparse_part", "split_patch"]
