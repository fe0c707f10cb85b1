"""The fitness of chromosomes: (3m) and (3n) of Fu and others, then (3a) over the window."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.storm.dmpc.costs import IslandCosts, State
from controllers.storm.routes import Routes, job_times, urgencies
from feeders.arrays import Bools, Floats, Ints
from feeders.storm.situation import Situation

_INSTANT_MIN = 1e-9
# Among equal windows: repair sooner, weightier lines first, and hold no switch open for nothing.
HASTE = 1e-4
OPEN_GENE = 1e-4  # of one step's cost of all load


@dataclass(frozen=True, eq=False)
class Chromosomes:
    """The three parts of Fig. 3. Each array has a row for each chromosome."""

    damages: Ints  # a sequence of all jobs
    cuts: Ints  # where each crew but the last ends in it: the running sums of the paper's counts
    allowed: Bools  # steps × switch genes

    def __len__(self) -> int:
        return len(self.damages)

    def take(self, rows: Ints | Sequence[int]) -> "Chromosomes":
        return Chromosomes(self.damages[rows], self.cuts[rows], self.allowed[rows])

    def routes(self, row: int) -> Routes:
        return [each.tolist() for each in np.split(self.damages[row], self.cuts[row])]

    @staticmethod
    def joined(*parts: "Chromosomes") -> "Chromosomes":
        columns = zip(*((each.damages, each.cuts, each.allowed) for each in parts), strict=True)
        return Chromosomes(*map(np.concatenate, columns))

    @staticmethod
    def of(routes: Routes, allowed: Bools) -> "Chromosomes":
        damages = np.array([[job for route in routes for job in route]], dtype=int)
        cuts = np.cumsum([len(route) for route in routes])[None, :-1]
        return Chromosomes(damages, cuts, allowed[None])


def crew_at(damages: Ints, cuts: Ints) -> Ints:
    """The crew of each place in each sequence."""
    return np.asarray((np.arange(damages.shape[1])[:, None] >= cuts[:, None]).sum(axis=2))


class Window:
    def __init__(self, island_costs: IslandCosts, situation: Situation, steps: int) -> None:
        self.island_costs, self.situation, self.steps = island_costs, situation, steps
        model = island_costs.model
        self.levels = [model.feeder.level(situation.step + each) for each in range(steps)]
        self._starts_min = model.feeder.step_min * np.arange(steps) + _INSTANT_MIN
        self._back_min = np.array([situation.under_repair.get(line, 0.0) for line in model.lines])
        self._job_line = [model.lines.index(job.line) for job in situation.jobs]
        self._first_min, self._next_min = job_times(situation)
        self._weights = urgencies(model, situation)
        self.outage_cost = sum(float(model.feeder.outage_costs(e).sum()) for e in self.levels)
        self._open_cost = OPEN_GENE * self.outage_cost / steps

    def finish_min(self, chromosomes: Chromosomes) -> Floats:
        """(3m): when each job is done, from now."""
        order = chromosomes.damages
        crew = crew_at(order, chromosomes.cuts)
        is_first = np.diff(crew, axis=1, prepend=-1) > 0
        previous = np.roll(order, 1, axis=1)
        legs = np.where(is_first, self._first_min[crew, order], self._next_min[previous, order])
        total = legs.cumsum(axis=1)
        total -= np.maximum.accumulate(np.where(is_first, total - legs, 0), axis=1)
        finish = np.empty_like(total)
        np.put_along_axis(finish, order, total, axis=1)
        return finish

    def in_service(self, finish_min: Floats) -> Bools:
        """(3n), for each chromosome, step and damaged line."""
        back = np.tile(self._back_min, (len(finish_min), 1))
        back[:, self._job_line] = finish_min
        return back[:, None] <= self._starts_min[:, None]

    def _states(self, chromosomes: Chromosomes, finish_min: Floats) -> list[list[bytes]]:
        """For each step and chromosome."""
        repaired = self.in_service(finish_min)
        flags = np.ascontiguousarray(np.concatenate([repaired, chromosomes.allowed], axis=2))
        if not flags.size:
            return [[b""] * len(chromosomes)] * self.steps
        states: list[list[bytes]] = flags.view(f"V{flags.shape[2]}")[..., 0].T.tolist()
        return states

    def states(self, chromosomes: Chromosomes) -> list[State]:
        """Step by step, each chromosome's."""
        states = self._states(chromosomes, self.finish_min(chromosomes))
        return [(level, s) for level, each in zip(self.levels, states, strict=True) for s in each]

    def costs(self, chromosomes: Chromosomes, finish_min: Floats | None = None) -> Floats:
        """(3a)."""
        finish_min = self.finish_min(chromosomes) if finish_min is None else finish_min
        steps = zip(self.levels, self._states(chromosomes, finish_min), strict=True)
        return np.asarray(np.sum([self.island_costs.costs(*each) for each in steps], axis=0))

    def fitness(self, chromosomes: Chromosomes) -> Floats:
        """(3a), and the small costs that tell equal windows apart."""
        finish = self.finish_min(chromosomes)
        held_open = (~chromosomes.allowed).sum(axis=(1, 2))
        ties = HASTE * finish @ self._weights + self._open_cost * held_open
        return np.asarray(self.costs(chromosomes, finish) + ties)
