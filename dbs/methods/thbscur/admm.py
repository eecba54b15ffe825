"""Algorithm 1's first stage: ADMM, on a patch inside one task or on a scene across a cluster.

the paper   here
Y           `Problem.observed`, a block of lines at a time
I, J        `Problem.sampled.lines`
C, R, U     the `faces` of a step, on the columns, on the rows, and where they cross
U†          `AdmmState.inverse`
B           anywhere, from `AdmmState.factors`; on the lines, the slot `kernels.LOW_RANK`
S           not stored, as B + S − Y = clip(B − Y, ±λ1)
Xᵢ, X̃ᵢ      the auxiliary variables and their duals. Only their sum Vᵢ is stored, in the slots
                ACROSS, ALONG and SPECTRAL, as X̃ᵢ = clip(Vᵢ, ±θᵢ) and Xᵢ = Vᵢ − X̃ᵢ
prox of ℓ₁ᵖ a soft threshold at θᵢ, `AdmmState.thresholds`
r, s_r, s_c the parameters `rank`, `rows`, `columns`
T, ε        `max_iter`, `tol`; λ1, λ2, β, τ and p keep their names
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.methods.thbscur import fourier_cur
from dbs.methods.thbscur.fourier_cur import CurFactors, StepTotals
from dbs.methods.thbscur.history import Step, check_progress, divergence, is_last, record
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import SampledLines, within
from dbs.scene.tiles import COLUMNS, ROWS
from dbs.statistics.faults import NeighbourDifferences
from dbs.tensor.proximal import Tail, find_threshold, tail_of

_THRESHOLD_SAMPLE = 2**14


@dataclass(frozen=True)
class Problem:
    """What stays fixed while the solver runs."""

    sampled: SampledLines
    observed: list[Handle]  #: Y, per block with state
    mean: NDArray  #: the scaled mean spectrum, at which invalid pixels start
    valid_pixels: int
    smoothness: float  #: λ2, as the weight of Σᵢ mean|∇ᵢB|ᵖ in the objective per value
    parameters: SolverParameters
    in_place: bool  #: whether a step may write over its state, as no task can run twice

    @property
    def counted(self) -> list[int]:
        return [number for number, block in enumerate(self.sampled.blocks) if block.is_counted]

    @cached_property
    def sample_stride(self) -> int:
        """One in this many values of V enters the estimate of a threshold."""
        blocks = self.sampled.blocks_with_state
        pixels = sum(len(block.lines) * len(block.span) for block in blocks)
        valid_share = self.valid_pixels / math.prod(self.sampled.shape)
        stride = max(1, int(pixels * valid_share * len(self.mean) / _THRESHOLD_SAMPLE))
        # A common factor would leave some bands or lines out of the sample altogether.
        period = len(self.mean) * math.prod(map(len, self.sampled.lines)) * len(blocks[0].lines)
        while math.gcd(stride, period) > 1:
            stride += 1
        return stride


class AdmmState(NamedTuple):
    """What one step hands to the next. On a cluster, the handles stay on the workers."""

    blocks: list[Handle]  #: a `BlockState` per block of lines
    inverse: Handle  #: U†, the next step's warm start
    factors: dict[int, Handle]  #: `CurFactors.parts`
    thresholds: NDArray  #: θ per axis (y, x, band)
    first_objective: float
    history: list[Step]

    def low_rank(self, problem: Problem) -> CurFactors:
        return CurFactors(problem.sampled, self.inverse, self.factors)

    def copy(self) -> "AdmmState":
        """Of one that holds values, to be stepped in place."""
        return self._replace(blocks=[b._replace(slots=b.slots.copy()) for b in self.blocks])


class Solution(NamedTuple):
    """What the first stage gives for one scene."""

    gram: NDArray  #: BᵀB per valid pixel
    differences: NeighbourDifferences  #: of Y, on the pixels that were solved
    histories: list[list[Step]]  #: one per patch
    resumed_from: int  #: the step of the checkpoint that this run started from
    #: What gives B anywhere in the scene: its `CurFactors`, or its `PatchSolver`.
    model: Any


def solve(
    executor: Executor,
    problem: Problem,
    state: AdmmState | None = None,
    *,
    last_step: float = math.inf,
    after_step: Callable[[AdmmState], None] = lambda state: None,
) -> AdmmState:
    """The loop: step until max|ΔB| < ε or T steps are done, or pause at `last_step`."""
    state = state or initialise(executor, problem)
    while not is_last(state.history, problem.parameters) and len(state.history) < last_step:
        state = step(executor, problem, state)
        after_step(state)
    return state


def step(executor: Executor, problem: Problem, state: AdmmState) -> AdmmState:
    """The loop's body. The first three calls build one dask graph."""
    graph = Graph()
    faces = gradient_step(graph, problem, state)  # C and R of B − τ∇f(B)
    low_rank = tensor_cur(graph, problem, faces, state.inverse)  # B = C * U† * R
    blocks = update_sparse_and_auxiliary(graph, problem, low_rank, state)  # S; Vᵢ = ∇ᵢB + X̃ᵢ
    state, totals = _run(executor, graph, problem, low_rank, blocks, state)
    return find_thresholds(executor, problem, state, totals)  # θᵢ parts Vᵢ into Xᵢ and X̃ᵢ


def initialise(executor: Executor, problem: Problem) -> AdmmState:
    """The paper starts from zeros. Here B⁰ is the t-CUR of Y, and S, Xᵢ and X̃ᵢ follow from it."""
    graph = Graph()
    faces = _on_sampled_lines(
        graph,
        problem,
        lambda n: graph.call(fourier_cur.fft_of_observed, problem.observed[n], problem.mean),
    )
    low_rank = tensor_cur(graph, problem, faces, warm_start=None)
    blocks = update_sparse_and_auxiliary(graph, problem, low_rank, None)
    state, totals = _run(executor, graph, problem, low_rank, blocks, None)
    return find_thresholds(executor, problem, state, totals)


def gradient_step(graph: Graph, problem: Problem, state: AdmmState) -> dict[int, Handle]:
    """The Fourier faces of Z = B − τ∇f(B) on the rows I and the columns J, by block.

    These are the new C and R. The paper steps the last C and R instead, which is the same only
    while B passes through them; with U truncated, that makes the objective rise.
    """

    def faces_of(number: int) -> Handle:
        return graph.call(
            fourier_cur.fft_of_gradient_step,
            state.blocks[number],
            problem.sampled.blocks[number],
            state.thresholds,
            problem.parameters,
        )

    return _on_sampled_lines(graph, problem, faces_of)


def tensor_cur(
    graph: Graph, problem: Problem, faces: dict[int, Handle], warm_start: Handle
) -> CurFactors:
    """Equation 4: B = C * U† * R, with each face of U truncated to the rank."""
    sampled = problem.sampled
    # C and R hold the same U, so R's copy stands for the paper's mean of both.
    crossings = [
        graph.call(fourier_cur.take_positions, faces[number], positions)
        for number in sampled.blocks_of(ROWS)
        if len(positions := within(sampled.lines[COLUMNS], sampled.blocks[number].span))
    ]
    inverse = graph.call(fourier_cur.invert_u, crossings, problem.parameters.rank, warm_start)
    parts = {
        number: graph.call(fourier_cur.factor_of_b, faces[number], inverse, sampled.blocks[number])
        for number in faces
    }
    return CurFactors(sampled, inverse, parts)


def update_sparse_and_auxiliary(
    graph: Graph, problem: Problem, low_rank: CurFactors, state: AdmmState | None
) -> list[Handle]:
    """Each block's new state: B on its lines, S (equation 5), and Vᵢ = ∇ᵢB + X̃ᵢ."""
    blocks = []
    on_lines: dict[tuple[int, int], Handle] = {}  # Blocks of the same lines share it.
    for number, block in enumerate(problem.sampled.blocks_with_state):
        needed, neighbours = problem.sampled.neighbourhood(block)
        if (lines := (block.axis, int(block.lines[0]))) not in on_lines:
            factor_at = low_rank.c_at_rows if block.axis == ROWS else low_rank.r_at_columns
            on_lines[lines] = factor_at(graph, needed)
        update = graph.call(
            fourier_cur.update_block,
            state.blocks[number] if state else None,
            problem.observed[number],
            block,
            on_lines[lines],
            neighbours,
            low_rank.around(graph, block),
            state.thresholds if state else np.zeros(3),
            problem.parameters,
            problem.sample_stride,
            problem.in_place,
        )
        blocks.append(update)
    return blocks


def find_thresholds(
    executor: Executor, problem: Problem, state: AdmmState, totals: StepTotals
) -> AdmmState:
    """Equation 6 is Xᵢ = soft(Vᵢ, θᵢ), and the dual update X̃ᵢ = Vᵢ − Xᵢ; so θᵢ settles both.

    The next step's kernels apply it as they read Vᵢ. It comes from a sample of V or, if it is to
    be exact, from sums over every value.
    """
    parameters = problem.parameters
    if is_last(state.history, parameters):
        return state  # B is final.
    if parameters.thresholds == "exact":
        count = totals.values
        tails: list[Tail] = [partial(_exact_tail, executor, problem, state, i) for i in range(3)]
    else:
        count, tails = max(1, totals.sample.shape[1]), list(map(tail_of, totals.sample))
    weight = problem.smoothness / parameters.beta / float(count) ** (parameters.p - 1)
    thresholds = [
        find_threshold(tail, weight, parameters.p, guess)
        for tail, guess in zip(tails, state.thresholds, strict=True)
    ]
    return state._replace(thresholds=np.array(thresholds))


def sum_over_blocks(
    executor: Executor, problem: Problem, state: AdmmState, task: Callable[..., NDArray], *rest: Any
) -> NDArray:
    """Σ ``task(block's state, its Y, *rest)`` over the blocks that count."""
    graph = Graph()
    parts = [graph.call(task, state.blocks[n], problem.observed[n], *rest) for n in problem.counted]
    return executor.compute(graph, graph.reduce(fourier_cur.add, parts))


def _on_sampled_lines(
    graph: Graph, problem: Problem, faces_of: Callable[[int], Handle]
) -> dict[int, Handle]:
    """A small patch keeps its state in one block, from whose faces the lines are cut."""
    blocks = problem.sampled.blocks
    whole = None if all(block.has_state for block in blocks) else faces_of(0)
    return {
        number: faces_of(number)
        if block.has_state
        else graph.call(fourier_cur.cut_lines, whole, block)
        for number, block in enumerate(blocks)
        if block.is_sampled
    }


def _run(
    executor: Executor,
    graph: Graph,
    problem: Problem,
    low_rank: CurFactors,
    blocks: list[Handle],
    previous: AdmmState | None,
) -> tuple[AdmmState, StepTotals]:
    """Persist a step's results, fetch its few totals, and enter them in the history."""
    per_block = [graph.call(fourier_cur.totals_of, blocks[number]) for number in problem.counted]
    merged = graph.reduce(fourier_cur.merge_totals, per_block)
    number = len(previous.history) + 1 if previous else 0
    try:
        pending, inverse, *handles = executor.persist(
            graph, [merged, low_rank.inverse, *blocks, *low_rank.parts.values()]
        )
        if previous:
            previous.blocks.clear()  # Workers then free each block as its successor is made.
        totals = executor.fetch(pending)
    except OverflowError:
        raise divergence(f"B overflowed in step {number}", problem.parameters) from None
    entry = record(number, totals, problem.smoothness, problem.parameters.p)
    state = AdmmState(
        blocks=handles[: len(blocks)],
        inverse=inverse,
        factors=dict(zip(low_rank.parts, handles[len(blocks) :], strict=True)),
        thresholds=previous.thresholds if previous else np.zeros(3),
        first_objective=previous.first_objective if previous else entry["objective"],
        history=[*previous.history, entry] if previous else [],
    )
    if previous:
        check_progress(state.history, state.first_objective, problem.parameters)
    return state, totals


def _exact_tail(
    executor: Executor, problem: Problem, state: AdmmState, axis: int, threshold: float
) -> tuple[float, float]:
    total, count = sum_over_blocks(executor, problem, state, fourier_cur.tail_sums, axis, threshold)
    return float(total), float(count)
