"""An `AdmmState` in a checkpoint: a manifest, and parts that workers write one by one."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dbs.execution.graph import Handle
from dbs.methods.thbscur.admm import AdmmState
from dbs.methods.thbscur.fourier_cur import BlockState
from dbs.methods.thbscur.sampled_lines import SampledLines
from dbs.storage.checkpoints import Record
from dbs.tensor.cur import CoreInverse

# The names and keys here are a stored format.
_BLOCK, _INVERSE, _FACTOR = "state-", "inverse", "factor-"


def manifest_of(state: AdmmState) -> Record:
    header = {"start": state.first_objective, "history": state.history}
    return Record(header, {"thresholds": state.thresholds})


def parts_of(state: AdmmState) -> dict[str, Handle]:
    blocks = {f"{_BLOCK}{number}": block for number, block in enumerate(state.blocks)}
    factors = {f"{_FACTOR}{number}": factor for number, factor in state.factors.items()}
    return blocks | {_INVERSE: state.inverse} | factors


def part_names(sampled: SampledLines) -> list[str]:
    """Those that `parts_of` gives."""
    blocks = [f"{_BLOCK}{number}" for number in range(len(sampled.blocks_with_state))]
    factors = [f"{_FACTOR}{n}" for n, block in enumerate(sampled.blocks) if block.is_sampled]
    return [*blocks, _INVERSE, *factors]


def restore_state(manifest: Record, parts: Mapping[str, Handle]) -> AdmmState:
    def numbered(kind: str) -> dict[int, Handle]:
        return {
            int(name[len(kind) :]): part for name, part in parts.items() if name.startswith(kind)
        }

    return AdmmState(
        blocks=list(numbered(_BLOCK).values()),
        inverse=parts[_INVERSE],
        factors=numbered(_FACTOR),
        thresholds=manifest.arrays["thresholds"],
        first_objective=manifest.header["start"],
        history=manifest.header["history"],
    )


def part_to_record(part: BlockState | CoreInverse | NDArray) -> Record:
    if isinstance(part, BlockState):
        return Record({}, {"slots": part.slots})
    if isinstance(part, CoreInverse):
        return Record({}, {"of_rows": part.of_rows, "of_columns": part.of_columns})
    return Record({}, {"factor": part})


def part_from_record(record: Record) -> BlockState | CoreInverse | NDArray:
    arrays = record.arrays
    if "slots" in arrays:
        return BlockState(np.array(arrays["slots"], order="C"), None)
    if "of_rows" in arrays:
        return CoreInverse(arrays["of_rows"], arrays["of_columns"])
    return arrays["factor"]


def state_to_record(state: AdmmState) -> Record:
    """All in one, for a patch."""
    header, arrays = manifest_of(state)
    for name, part in parts_of(state).items():
        arrays |= {f"{name}.{key}": array for key, array in part_to_record(part).arrays.items()}
    return Record(header, arrays)


def state_from_record(record: Record) -> AdmmState:
    members: dict[str, dict[str, NDArray]] = defaultdict(dict)
    for name, _, key in (full.partition(".") for full in record.arrays if "." in full):
        members[name][key] = record.arrays[f"{name}.{key}"]
    parts = {name: part_from_record(Record({}, arrays)) for name, arrays in members.items()}
    return restore_state(record, parts)
