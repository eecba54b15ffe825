"""The tasks of one step: the FFT along the bands, t-CUR on its faces, and the state's update.

After that FFT the t-product is one matrix product per face. On a cluster all tasks are pure, so
that a lost result can be computed again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.methods.thbscur import kernels
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import LineBlock, SampledLines, within
from dbs.scene.tiles import COLUMNS, ROWS
from dbs.tensor.cur import CoreInverse, invert_core
from dbs.tensor.proximal import tail_of

# A few lines at a time go from product to FFT to kernel, while they are still in cache.
_VALUES_PER_BATCH = 400_000
# Squares of larger values leave the range of float32.
_OVERFLOWING = 1e15


@dataclass(frozen=True)
class CurFactors:
    """B = C * U† * R as two thin factors. With U = PΣQᴴ, they are C·QΣ⁻¹ and Pᴴ·R on each face."""

    sampled: SampledLines
    inverse: Handle  #: U†, a `CoreInverse`
    #: By number of a sampled block, as (face, rank, position): of C if it holds columns, else of R.
    parts: dict[int, Handle]

    def c_at_rows(self, graph: Graph, rows: NDArray) -> Handle:
        """C's factor at these rising rows of the scene."""
        return self._at(graph, COLUMNS, rows)

    def r_at_columns(self, graph: Graph, columns: NDArray) -> Handle:
        return self._at(graph, ROWS, columns)

    def _at(self, graph: Graph, axis: int, positions: NDArray) -> Handle:
        """The factor of the sampled rows or columns, at positions along them; None beyond them."""
        slices = [
            graph.call(take_positions, self.parts[number], local)
            for number in self.sampled.blocks_of(axis)
            if len(local := within(positions, self.sampled.blocks[number].span))
        ]
        if len(slices) > 1:
            return graph.call(join_positions, slices)
        return slices[0] if slices else None

    def around(self, graph: Graph, block: LineBlock) -> list[Handle]:
        """The factor just before a block's span, on it, and just after it."""
        axis, span = block.axis, block.span
        number = next(
            n for n in self.sampled.blocks_of(axis) if self.sampled.blocks[n].span == span
        )
        before, after = (self._at(graph, axis, np.array([p])) for p in (span.start - 1, span.stop))
        return [before, self.parts[number], after]

    def detached(self, executor: Executor) -> Self:
        parts = {number: executor.detach(part) for number, part in self.parts.items()}
        return replace(self, inverse=None, parts=parts)


class StepTotals(NamedTuple):
    """What the valid values of one block, or of several, add to a step's record."""

    values: int
    sums: NDArray  #: as in `kernels`, with the axes in the order (y, x, band)
    sample: NDArray  #: (axis, n) magnitudes of V, from which thresholds are estimated


class BlockState(NamedTuple):
    slots: NDArray  #: (line, slot, band, position); see `kernels`
    totals: StepTotals | None  #: None once read back from a checkpoint


def fft_of_observed(observed: NDArray, mean: NDArray) -> NDArray:
    """The Fourier faces of Y on a block, as (face, line, position)."""
    filled = np.where(observed > kernels.UNOBSERVED, observed, mean.astype(observed.dtype)[:, None])
    return _fft(filled)


def fft_of_gradient_step(
    state: BlockState, block: LineBlock, thresholds: NDArray, parameters: SolverParameters
) -> NDArray:
    """The Fourier faces of Z = B − τ∇f(B) on a block, as (face, line, position)."""
    lines, _, bands, width = state.slots.shape
    dtype = state.slots.dtype
    faces = np.empty((bands // 2 + 1, lines, width - 2), np.result_type(dtype, 1j))
    with np.errstate(over="ignore", invalid="ignore"):
        bounds = _swap_spatial_axes(thresholds, block).astype(dtype)
        tau_beta = dtype.type(parameters.step_size * parameters.beta)
        for batch in _batches(lines, bands * width):
            descended = np.empty_like(state.slots[batch, kernels.LOW_RANK])
            kernels.gradient_step(
                _flattened(state.slots[batch]), bounds, width, tau_beta, _flattened(descended)
            )
            faces[:, batch] = _fft(descended)
    return faces


def cut_lines(faces: NDArray, block: LineBlock) -> NDArray:
    """The faces on a block's lines, from those of a whole patch."""
    lines = faces.take(block.lines, axis=1 + block.axis)
    return lines.mT if block.axis == COLUMNS else lines


def take_positions(faces: NDArray, positions: NDArray) -> NDArray:
    return faces.take(positions, axis=2)


def join_positions(parts: list[NDArray]) -> NDArray:
    return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]


def invert_u(parts: list[NDArray], rank: int, previous: CoreInverse | None) -> CoreInverse:
    """U†, from the faces of R at the sampled columns."""
    core = join_positions(parts)
    if not np.abs(core.view(core.real.dtype)).max() < _OVERFLOWING:
        raise OverflowError("the solver's core is no longer finite")
    return invert_core(core, rank, previous.of_rows if previous else None)


def factor_of_b(faces: NDArray, inverse: CoreInverse, block: LineBlock) -> NDArray:
    """A block's part of one factor of B, as (face, rank, position)."""
    with np.errstate(over="ignore", invalid="ignore"):
        return (inverse.of_columns if block.axis == COLUMNS else inverse.of_rows) @ faces


def multiply_factors(of_c: NDArray, of_r: NDArray, band_count: int) -> NDArray:
    """B as (band, y, x), from C's factor on some rows and R's on some columns."""
    return _inverse_fft_of_product(of_c, _as_real_matrices(of_r), band_count).transpose(1, 0, 2)


def _as_real_matrices(factor: NDArray) -> NDArray:
    """Each row z followed by i·z, with real and imaginary parts side by side."""
    faces, rank, _ = factor.shape
    pairs = np.ascontiguousarray(np.stack([factor, 1j * factor], axis=2))
    return pairs.view(factor.real.dtype).reshape(faces, 2 * rank, -1)


def _inverse_fft_of_product(on_lines: NDArray, on_positions: NDArray, band_count: int) -> NDArray:
    """B as (line, band, position), from the factor on those lines and that on those positions."""
    # OpenBLAS's complex product is slower at this size, and leaves the vector registers in a
    # state that halves the speed of the FFT after it.
    product = (np.ascontiguousarray(on_lines.mT).view(on_positions.dtype) @ on_positions).view(
        on_lines.dtype
    )
    return scipy.fft.irfft(product.transpose(1, 0, 2), band_count, axis=1, norm="forward")


def update_block(
    state: BlockState | None,
    observed: NDArray,
    block: LineBlock,
    on_lines: NDArray,
    neighbours: NDArray,
    on_span: list[Any],
    thresholds: NDArray,
    parameters: SolverParameters,
    sample_stride: int,
    in_place: bool,
) -> BlockState:
    """Form B on a block from its factors, and update S, Xᵢ and X̃ᵢ; with no `state`, Vᵢ = ∇ᵢB.

    One factor comes `on_lines`, the block's and those beside them, and `neighbours` gives each
    line's (previous, itself, next) in it. The other comes `on_span`, as from `CurFactors.around`.
    `in_place` writes over `state`: touching fresh memory costs as much as the arithmetic.
    """
    lines, bands, width = observed.shape
    dtype, along_span = observed.dtype, _as_real_matrices(_with_neighbours(*on_span))
    if state is None:
        new = np.zeros((lines, kernels.SLOTS, bands, width), dtype)
    else:
        new = state.slots if in_place else state.slots.copy()
    sums, tau = np.zeros(kernels.TOTALS), parameters.step_size
    with np.errstate(over="ignore", invalid="ignore"):
        bounds = _swap_spatial_axes(thresholds, block).astype(dtype)
        constants = np.array([parameters.lambda1, tau, tau * parameters.beta], dtype)
        for batch in _batches(lines, bands * width):
            first, last = neighbours[batch].min(), neighbours[batch].max()
            low_rank = _inverse_fft_of_product(on_lines[:, :, first : last + 1], along_span, bands)
            kernels.update_state(
                _flattened(new[batch]),
                _flattened(low_rank),
                neighbours[batch] - first,
                _flattened(observed[batch]),
                bounds,
                width,
                constants,
                sums,
            )
    sums[kernels.VARIATIONS :] = _swap_spatial_axes(sums[kernels.VARIATIONS :], block)
    sample = _swap_spatial_axes(_sample_of_v(new, observed, block, sample_stride), block)
    return BlockState(
        new, StepTotals(bands * int(np.count_nonzero(_valid(observed))), sums, sample)
    )


def totals_of(state: BlockState) -> StepTotals | None:
    return state.totals


def merge_totals(parts: list[StepTotals]) -> StepTotals:
    sums = np.sum([part.sums for part in parts], axis=0)
    sums[kernels.CHANGE] = max(part.sums[kernels.CHANGE] for part in parts)
    sample = np.concatenate([part.sample for part in parts], axis=1)
    return StepTotals(sum(part.values for part in parts), sums, sample)


def tail_sums(state: BlockState, observed: NDArray, axis: int, threshold: float) -> NDArray:
    """The sum and number of a row block's valid |V| above `threshold`, for one axis."""
    magnitudes = np.abs(state.slots[:, kernels.ACROSS + axis]) * _valid(observed)[:, None]
    return np.array(tail_of(magnitudes)(threshold))


def gram_sums(state: BlockState, observed: NDArray, mean: NDArray) -> NDArray:
    """Σ (b − mean)(b − mean)ᵀ of B's valid pixels, bordered by Σ (b − mean) and their number."""
    _, bands, width = observed.shape
    total, shifted = np.zeros((bands + 1, bands + 1)), np.ones((bands + 1, width), observed.dtype)
    for line, valid in zip(state.slots[:, kernels.LOW_RANK], _valid(observed), strict=True):
        np.subtract(line, mean.astype(observed.dtype)[:, None], out=shifted[:-1])
        pixels = shifted * valid
        total += pixels @ pixels.T
    return total


def add(parts: list[NDArray]) -> NDArray:
    return np.sum(parts, axis=0)


def _with_neighbours(before: NDArray | None, inside: NDArray, after: NDArray | None) -> NDArray:
    """At the scene's edge the end position is repeated, which makes that difference zero."""
    ends = (
        inside[:, :, :1] if before is None else before,
        inside[:, :, -1:] if after is None else after,
    )
    return join_positions([ends[0], inside, ends[1]])


def _fft(lines: NDArray) -> NDArray:
    # The forward transform takes the 1/n, as it sees a third of the lines that the inverse does.
    return scipy.fft.rfft(lines[..., 1:-1].transpose(1, 0, 2), axis=0, norm="forward")


def _valid(observed: NDArray) -> NDArray:
    """(line, position); False in the margins."""
    return observed[:, 0] > kernels.UNOBSERVED


def _flattened(array: NDArray) -> NDArray:
    """A view with band and position as one axis, as the kernels take it."""
    return array.reshape(*array.shape[:-2], -1)


def _batches(lines: int, values_per_line: int) -> Iterator[slice]:
    size = max(1, _VALUES_PER_BATCH // values_per_line)
    return (slice(start, start + size) for start in range(0, lines, size))


def _sample_of_v(slots: NDArray, observed: NDArray, block: LineBlock, stride: int) -> NDArray:
    """|V| at every `stride`-th value of the lines, counted so that no cut into blocks shows."""
    lines, bands, _ = observed.shape
    first = -block.span.start * lines * bands % stride
    sample = np.empty((3, len(block.span) * lines * bands // stride + 1), slots.dtype)
    return sample[:, : kernels.sample_v(slots, observed, first, stride, sample)]


def _swap_spatial_axes(per_axis: NDArray, block: LineBlock) -> NDArray:
    """Swap between the scene's (y, x, band) and a block's (across, along, spectral)."""
    return per_axis[[1, 0, 2]] if block.axis == COLUMNS else per_axis
