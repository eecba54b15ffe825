"""One step of the iteration as a dask graph."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph, Handle
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver import strips
from dbs.methods.thbscur.solver.cross import COLUMNS, ROWS, Cross, within
from dbs.methods.thbscur.solver.factors import Factors
from dbs.tensor.proximal import find_threshold, tail_of

_THRESHOLD_SAMPLE = 2**14


class Iterate(NamedTuple):
    """What one step hands to the next, persisted on the workers."""

    states: list[Handle]  #: a `strips.State` per strip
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


def part_names(cross: Cross) -> list[str]:
    sampled = dict.fromkeys(n for n, strip in enumerate(cross.strips) if strip.is_sampled)
    return list(Iterate([None] * len(cross.carriers), None, sampled).parts())


@dataclass(frozen=True)
class Problem:
    """What stays fixed while the solver runs."""

    cross: Cross
    observed: list[Handle]  #: per strip, from `panels.observe`
    mean: Array  #: the scaled mean spectrum, at which invalid pixels start
    valid_pixels: int
    smoothness: float  #: the weight of Σᵢ mean|∇ᵢB|ᵖ in the objective per value
    parameters: SolverParameters

    @property
    def counted(self) -> list[int]:
        return [number for number, strip in enumerate(self.cross.strips) if strip.is_counted]

    @cached_property
    def sample_stride(self) -> int:
        pixels = sum(len(strip.lines) * len(strip.span) for strip in self.cross.carriers)
        valid_share = self.valid_pixels / math.prod(self.cross.shape)
        stride = max(1, int(pixels * valid_share * len(self.mean) / _THRESHOLD_SAMPLE))
        # A common factor would leave some bands or lines out of the sample altogether.
        period = len(self.mean) * math.prod(map(len, self.cross.lines))
        while math.gcd(stride, period * len(self.cross.carriers[0].lines)) > 1:
            stride += 1
        return stride


def submit_step(
    executor: Executor, problem: Problem, previous: Iterate | None, thresholds: Array
) -> tuple[Iterate, Handle]:
    """Start a step, or with no `previous` the t-CUR of Y; also returns its `strips.Tally`."""
    graph, cross, parameters = Graph(), problem.cross, problem.parameters

    def transformed(number: int) -> Handle:
        if previous is None:
            return graph.call(strips.transform_observed, problem.observed[number], problem.mean)
        state, strip = previous.states[number], cross.strips[number]
        return graph.call(strips.transform_descended, state, strip, thresholds, parameters)

    whole = transformed(0) if len(cross.carriers) < len(cross.strips) else None
    faces = {
        number: transformed(number) if strip.has_state else graph.call(strips.cut, whole, strip)
        for number, strip in enumerate(cross.strips)
        if strip.is_sampled
    }
    # Both panels hold the same U, so the row panel's copy stands for their mean.
    crossings = [
        graph.call(strips.take_positions, faces[number], positions)
        for number in cross.sampled(ROWS)
        if len(positions := within(cross.lines[COLUMNS], cross.strips[number].span))
    ]
    warm_start = None if previous is None else previous.inverse
    inverse = graph.call(strips.invert_crossings, crossings, parameters.rank, warm_start)
    factors = Factors(
        cross, {n: graph.call(strips.project, faces[n], inverse, cross.strips[n]) for n in faces}
    )

    states = []
    across: dict[tuple[int, int], Handle] = {}
    for number, strip in enumerate(cross.carriers):
        needed, places = cross.neighbourhood(strip)
        group = strip.axis, int(strip.lines[0])
        if group not in across:
            across[group] = factors.at(graph, 1 - strip.axis, needed)
        states.append(
            graph.call(
                strips.advance,
                None if previous is None else previous.states[number],
                problem.observed[number],
                strip,
                across[group],
                places,
                factors.around(graph, strip),
                thresholds,
                parameters,
                problem.sample_stride,
                executor.never_repeats,
            )
        )
    tallies = [graph.call(strips.tally_of, states[number]) for number in problem.counted]
    tally = graph.reduce(strips.merge_tallies, tallies)

    parts = Iterate(states, inverse, factors.parts).parts()
    *handles, tally = executor.persist(graph, [*parts.values(), tally])
    return Iterate.of(dict(zip(parts, handles, strict=True))), tally


def next_thresholds(
    executor: Executor, problem: Problem, iterate: Iterate, tally: strips.Tally, last: Array
) -> Array:
    """θ per axis (y, x, band): from the tally's sample, or from sums over every value."""
    parameters = problem.parameters
    is_exact = parameters.thresholds == "exact"
    count = tally.values if is_exact else max(1, tally.sample.shape[1])
    weight = problem.smoothness / parameters.beta / float(count) ** (parameters.p - 1)
    tails: list[Any] = [
        partial(_exact_tail, executor, problem, iterate, axis) if is_exact else tail_of(sample)
        for axis, sample in enumerate(tally.sample)
    ]
    return np.array(
        [
            find_threshold(t, weight, parameters.p, guess)
            for t, guess in zip(tails, last, strict=True)
        ]
    )


def low_rank_gram(executor: Executor, problem: Problem, iterate: Iterate) -> Array:
    """BᵀB per pixel, over the valid pixels of the strips that count."""
    graph, mean = Graph(), problem.mean
    parts = [
        graph.call(strips.products, iterate.states[n], problem.observed[n], mean)
        for n in problem.counted
    ]
    total = executor.compute(graph, graph.reduce(strips.add, parts))
    # Summed about the mean spectrum to spare float32; b = [I mean]·[b − mean; 1] puts it back.
    restore = np.column_stack([np.eye(len(mean)), mean])
    return restore @ total @ restore.T / total[-1, -1]


def _exact_tail(
    executor: Executor, problem: Problem, iterate: Iterate, axis: int, threshold: float
) -> tuple[float, float]:
    graph = Graph()
    parts = [
        graph.call(strips.tail, iterate.states[n], problem.observed[n], axis, threshold)
        for n in problem.counted
    ]
    total, count = executor.compute(graph, graph.reduce(strips.add, parts))
    return float(total), float(count)
