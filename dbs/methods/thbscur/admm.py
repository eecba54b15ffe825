"""The ADMM iteration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.methods.thbscur import fourier_cur
from dbs.methods.thbscur.fourier_cur import BlockState, Factors
from dbs.methods.thbscur.history import Step, check_progress, divergence, is_last, record
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import SampledLines, within
from dbs.statistics.dead_lines import COLUMNS, ROWS
from dbs.storage.checkpoints import Record
from dbs.tensor.cur import CoreInverse
from dbs.tensor.proximal import find_threshold, tail_of

_THRESHOLD_SAMPLE = 2**14


class Iterate(NamedTuple):
    """What one step hands to the next, persisted on the workers."""

    states: list[Handle]  #: a `blocks.BlockState` per strip
    inverse: Handle  #: U⁺, the next step's warm start
    factors: dict[int, Handle]

    @classmethod
    def of(cls, parts: Mapping[str, Handle]) -> "Iterate":
        """The reverse of `parts`."""

        def numbered(kind: str) -> dict[int, Handle]:
            return {int(n[len(kind) :]): part for n, part in parts.items() if n.startswith(kind)}

        return cls(list(numbered("state-").values()), parts["inverse"], numbered("factor-"))

    def parts(self) -> dict[str, Handle]:
        """By their names in a checkpoint."""
        states = {f"state-{number}": state for number, state in enumerate(self.states)}
        factors = {f"factor-{number}": factor for number, factor in self.factors.items()}
        return states | {"inverse": self.inverse} | factors

    def copy(self) -> "Iterate":
        """Of one whose parts are values, to be stepped in place."""
        return self._replace(states=[s._replace(slots=s.slots.copy()) for s in self.states])

    def release(self) -> None:
        """Let go of the state, so that workers free each strip as its successor is made."""
        self.states.clear()


def part_names(sampled: SampledLines) -> list[str]:
    blocks_of = dict.fromkeys(n for n, block in enumerate(sampled.blocks) if block.is_sampled)
    return list(Iterate([None] * len(sampled.blocks_with_state), None, blocks_of).parts())


@dataclass(frozen=True)
class Problem:
    """What stays fixed while the solver runs."""

    sampled: SampledLines
    observed: list[Handle]  #: per strip, from `panels.observe`
    mean: NDArray  #: the scaled mean spectrum, at which invalid pixels start
    valid_pixels: int
    smoothness: float  #: the weight of Σᵢ mean|∇ᵢB|ᵖ in the objective per value
    parameters: SolverParameters

    @property
    def counted(self) -> list[int]:
        return [number for number, block in enumerate(self.sampled.blocks) if block.is_counted]

    @cached_property
    def sample_stride(self) -> int:
        pixels = sum(len(block.lines) * len(block.span) for block in self.sampled.blocks_with_state)
        valid_share = self.valid_pixels / math.prod(self.sampled.shape)
        stride = max(1, int(pixels * valid_share * len(self.mean) / _THRESHOLD_SAMPLE))
        # A common factor would leave some bands or lines out of the sample altogether.
        period = len(self.mean) * math.prod(map(len, self.sampled.lines))
        while math.gcd(stride, period * len(self.sampled.blocks_with_state[0].lines)) > 1:
            stride += 1
        return stride


def submit_step(
    executor: Executor, problem: Problem, previous: Iterate | None, thresholds: NDArray
) -> tuple[Iterate, Handle]:
    """Start a step, or with no `previous` the t-CUR of Y; also returns its `blocks.StepTotals`."""
    graph, sampled, parameters = Graph(), problem.sampled, problem.parameters

    def transformed(number: int) -> Handle:
        if previous is None:
            return graph.call(
                fourier_cur.transform_observed, problem.observed[number], problem.mean
            )
        state, block = previous.states[number], sampled.blocks[number]
        return graph.call(fourier_cur.transform_descended, state, block, thresholds, parameters)

    whole = transformed(0) if len(sampled.blocks_with_state) < len(sampled.blocks) else None
    faces = {
        number: transformed(number)
        if block.has_state
        else graph.call(fourier_cur.cut, whole, block)
        for number, block in enumerate(sampled.blocks)
        if block.is_sampled
    }
    # Both panels hold the same U, so the row panel's copy stands for their mean.
    crossings = [
        graph.call(fourier_cur.take_positions, faces[number], positions)
        for number in sampled.blocks_of(ROWS)
        if len(positions := within(sampled.lines[COLUMNS], sampled.blocks[number].span))
    ]
    warm_start = None if previous is None else previous.inverse
    inverse = graph.call(fourier_cur.invert_crossings, crossings, parameters.rank, warm_start)
    factors = Factors(
        sampled,
        {n: graph.call(fourier_cur.project, faces[n], inverse, sampled.blocks[n]) for n in faces},
    )

    states = []
    across: dict[tuple[int, int], Handle] = {}
    for number, block in enumerate(sampled.blocks_with_state):
        needed, places = sampled.neighbourhood(block)
        group = block.axis, int(block.lines[0])
        if group not in across:
            across[group] = factors.at(graph, 1 - block.axis, needed)
        states.append(
            graph.call(
                fourier_cur.advance,
                None if previous is None else previous.states[number],
                problem.observed[number],
                block,
                across[group],
                places,
                factors.around(graph, block),
                thresholds,
                parameters,
                problem.sample_stride,
                executor.never_repeats,
            )
        )
    parts_totals = [graph.call(fourier_cur.totals_of, states[number]) for number in problem.counted]
    totals = graph.reduce(fourier_cur.merge_totals, parts_totals)

    parts = Iterate(states, inverse, factors.parts).parts()
    *handles, totals = executor.persist(graph, [*parts.values(), totals])
    return Iterate.of(dict(zip(parts, handles, strict=True))), totals


def next_thresholds(
    executor: Executor,
    problem: Problem,
    iterate: Iterate,
    totals: fourier_cur.StepTotals,
    last: NDArray,
) -> NDArray:
    """θ per axis (y, x, band): from the tally's sample, or from sums over every value."""
    parameters = problem.parameters
    is_exact = parameters.thresholds == "exact"
    count = totals.values if is_exact else max(1, totals.sample.shape[1])
    weight = problem.smoothness / parameters.beta / float(count) ** (parameters.p - 1)
    tails: list[Any] = [
        partial(_exact_tail, executor, problem, iterate, axis) if is_exact else tail_of(sample)
        for axis, sample in enumerate(totals.sample)
    ]
    return np.array(
        [
            find_threshold(t, weight, parameters.p, guess)
            for t, guess in zip(tails, last, strict=True)
        ]
    )


def low_rank_gram(executor: Executor, problem: Problem, iterate: Iterate) -> NDArray:
    """BᵀB per pixel, over the valid pixels of the strips that count."""
    graph, mean = Graph(), problem.mean
    parts = [
        graph.call(fourier_cur.products, iterate.states[n], problem.observed[n], mean)
        for n in problem.counted
    ]
    total = executor.compute(graph, graph.reduce(fourier_cur.add, parts))
    # Summed about the mean spectrum to spare float32; b = [I mean]·[b − mean; 1] puts it back.
    restore = np.column_stack([np.eye(len(mean)), mean])
    return restore @ total @ restore.T / total[-1, -1]


def _exact_tail(
    executor: Executor, problem: Problem, iterate: Iterate, axis: int, threshold: float
) -> tuple[float, float]:
    graph = Graph()
    parts = [
        graph.call(fourier_cur.tail_sums, iterate.states[n], problem.observed[n], axis, threshold)
        for n in problem.counted
    ]
    total, count = executor.compute(graph, graph.reduce(fourier_cur.add, parts))
    return float(total), float(count)


class AdmmState(NamedTuple):
    """Everything that the next step needs."""

    iterate: Iterate
    thresholds: NDArray
    start: float  #: the objective before the first step
    history: list[Step]

    @property
    def manifest(self) -> Record:
        """All but the iterate, whose parts are saved one by one."""
        return Record(
            {"start": self.start, "history": self.history}, {"thresholds": self.thresholds}
        )

    @classmethod
    def restored(cls, manifest: Record, parts: Mapping[str, Handle]) -> "AdmmState":
        header, arrays = manifest
        return cls(Iterate.of(parts), arrays["thresholds"], header["start"], header["history"])


def next_position(executor: Executor, problem: Problem, position: AdmmState | None) -> AdmmState:
    """One step on; from no position, the t-CUR of Y."""
    parameters = problem.parameters
    iterate, thresholds, start, history = position or (None, np.zeros(3), 0.0, [])
    number = 0 if position is None else len(history) + 1
    try:
        iterate, pending = submit_step(executor, problem, iterate, thresholds)
        if position is not None:
            position.iterate.release()
        totals = executor.fetch(pending)
    except OverflowError:
        raise divergence(f"B overflowed in step {number}", parameters) from None
    step = record(number, totals, problem.smoothness, parameters.p)
    if position is None:
        start = step["objective"]
    else:
        history = [*history, step]
        check_progress(history, start, parameters)
    if not is_last(history, parameters):
        thresholds = next_thresholds(executor, problem, iterate, totals, thresholds)
    return AdmmState(iterate, thresholds, start, history)


def part_to_record(part: Any) -> Record:
    if isinstance(part, BlockState):
        return Record({}, {"slots": part.slots})
    return Record({}, part._asdict() if isinstance(part, CoreInverse) else {"factor": part})


def part_from_record(header: dict[str, Any], arrays: dict[str, NDArray]) -> Any:
    if "slots" in arrays:
        return BlockState(np.array(arrays["slots"], order="C"), None)
    return arrays["factor"] if "factor" in arrays else CoreInverse(**arrays)
