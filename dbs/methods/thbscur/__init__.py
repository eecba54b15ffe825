"""THBSCUR: group the bands of the smooth low-rank part B, and keep one band of Y per group.

K. Henneberger and J. Qin, "Hyperspectral Band Selection based on Generalized 3DTV and
Tensor CUR Decomposition".
"""

from dbs.methods.thbscur.fitting import METHOD

__all__ = ["METHOD"]
