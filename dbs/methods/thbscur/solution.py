"""What solving one scene gives."""

from typing import NamedTuple

from dbs.arrays import Array
from dbs.methods.thbscur.patches import PatchSolver
from dbs.methods.thbscur.solver.factors import Factors
from dbs.methods.thbscur.solver.history import Step
from dbs.statistics.texture import Texture


class Solution(NamedTuple):
    gram: Array  #: BᵀB per valid pixel
    texture: Texture  #: of Y, on the pixels that were solved
    histories: list[list[Step]]  #: one per patch
    resumed_from: int  #: the step of the checkpoint that this run started from
    #: What gives B anywhere in the scene; None once it is no longer needed.
    model: Factors | PatchSolver | None
