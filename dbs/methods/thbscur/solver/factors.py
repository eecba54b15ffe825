"""B as two thin factors, held in parts on the workers."""

from dataclasses import dataclass

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph, Handle
from dbs.methods.thbscur.solver import strips
from dbs.methods.thbscur.solver.cross import Cross, Strip, within


@dataclass(frozen=True)
class Factors:
    cross: Cross
    parts: dict[int, Handle]  #: by number of the sampled strip; each is (face, rank, position)

    def at(self, graph: Graph, panel: int, positions: Array) -> Handle:
        """The factor that runs along a panel, at rising `positions`; None if it has none."""
        slices = [
            graph.call(strips.take_positions, self.parts[number], local)
            for number in self.cross.sampled(panel)
            if len(local := within(positions, self.cross.strips[number].span))
        ]
        if len(slices) > 1:
            return graph.call(strips.join_positions, slices)
        return slices[0] if slices else None

    def around(self, graph: Graph, strip: Strip) -> list[Handle]:
        """The factor just before a strip's span, on it, and just after it."""
        panel, span = strip.axis, strip.span
        own = next(n for n in self.cross.sampled(panel) if self.cross.strips[n].span == span)
        before, after = (self.at(graph, panel, np.array([p])) for p in (span.start - 1, span.stop))
        return [before, self.parts[own], after]

    def fetched(self, executor: Executor) -> "Factors":
        """With the parts brought here, to outlive the cluster that made them."""
        return Factors(self.cross, {n: executor.fetch(part) for n, part in self.parts.items()})
