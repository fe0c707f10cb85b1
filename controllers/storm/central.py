"""The window as one MILP, with its routes: the judge of the genetic algorithm and of DMPC."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from controllers.agents.context import Context, Effort
from controllers.agents.power_flow import PowerFlow
from controllers.model.lindistflow import Formulation
from controllers.model.program import Builder, Program, Role
from controllers.model.radiality import add_switching
from controllers.solvers import highs
from controllers.solvers.central import central_settings, fixed, move_weights, required
from controllers.storm.controller import Decision, StormController
from controllers.storm.islands import Decoder
from controllers.storm.problem import Island, StormModel
from controllers.storm.routes import Routes, completed, job_times, urgencies
from feeders.arrays import Bools, Floats, Ints
from feeders.storm.feeder import StormFeeder
from feeders.storm.situation import Situation

_MOVED_SWITCH = 1e-5  # in the programme's units; it only decides between equal plans
_MOVED_DEVICE = 1e-3


@dataclass(frozen=True, eq=False)
class SolvedWindow:
    status: highs.Status
    bound: float  # on (3a)
    cost: float | None = None
    routes: Routes | None = None  # as far as they end inside the window
    closed: Floats | None = None  # each switch, at the present step


def solve_window(
    model: StormModel, situation: Situation, gap: float, seconds: float
) -> SolvedWindow:
    """(3a) to (3n) with radiality. Taps and capacitors are continuous, as in the search."""
    feeder, wiring = model.feeder, model.wiring
    steps = feeder.window_steps
    builder, starts_min = Builder(steps), feeder.step_min * np.arange(steps)
    switching = add_switching(
        builder,
        wiring,
        np.zeros(len(model.case.network.buses), dtype=bool),
        np.zeros(len(model.position), dtype=bool),
        _MOVED_SWITCH * model.is_operable * np.where(wiring.normally_closed, -1, 1),
    )
    levels = [feeder.level(situation.step + each) for each in range(steps)]
    flow = model.add_network(builder, switching, levels, model.uncorrected(steps))

    back_min = np.array([situation.under_repair.get(line, 0.0) for line in model.lines])
    is_job = np.isin(model.lines, [job.line for job in situation.jobs])
    known = back_min <= starts_min[:, None] + 1e-9
    repaired = builder.variables(Role.TOPOLOGY, _nowhere(len(is_job)), known & ~is_job, known)
    for index, line in enumerate(model.lines):
        if (at := model.position.get(line)) is not None:
            terms = [(1, switching.closed[:, [at]]), (-1, repaired[:, [index]])]
            builder.rows(_nowhere(1), terms, -1 if model.is_operable[at] else 0, 0)
    done = repaired[:, [model.lines.index(job.line) for job in situation.jobs]]
    arcs = _add_routes(builder, situation, done, starts_min) if situation.jobs else None

    program = builder.build()
    outcome = _solve(program, gap, seconds)
    # The switches' own small cost is no part of (3a).
    slack = _MOVED_SWITCH * steps * (model.is_operable & ~wiring.normally_closed).sum()
    bound = max(outcome.bound - slack, 0.0) * model.cost_unit
    if (x := outcome.x) is None:
        return SolvedWindow(outcome.status, bound)
    cost = program.constant + (program.variables.cost[flow.shares] * x[flow.shares]).sum()
    routes = [[] for _ in situation.crews] if arcs is None else _followed(x[arcs] > 0.5)
    return SolvedWindow(
        outcome.status, bound, float(cost * model.cost_unit), routes, x[switching.closed[0]]
    )


def _solve(program: Program, gap: float, seconds: float) -> highs.Solution:
    """Voltages and ratings seldom decide a route, and without them HiGHS is many times faster.

    That gives a bound and a candidate. The whole programme follows only if they lie apart.
    """
    deadline, rows = time.monotonic() + seconds, program.rows
    is_whole = program.variables.role == Role.TOPOLOGY
    lower, upper = np.where(rows.lazy, -np.inf, rows.lower), np.where(rows.lazy, np.inf, rows.upper)
    loose = replace(program, rows=replace(rows, lower=lower, upper=upper))
    start = program.variables.start
    first = highs.solve(loose, gap=gap, seconds=0.8 * seconds, integer=is_whole, guess=start)
    if first.x is None:
        return first
    held = fixed(program, is_whole, first.x)
    left = deadline - time.monotonic()
    x = highs.solve(held, gap=gap, seconds=left, integer=np.zeros_like(is_whole)).x
    if x is not None and program.cost_of(x) <= program.cost_of(first.x) + gap * program.constant:
        return replace(first, x=x)
    left = deadline - time.monotonic()
    whole = highs.solve(program, gap=gap, seconds=left, integer=is_whole, guess=x)
    found = [each for each in (whole.x, x) if each is not None]
    best = min(found, key=program.cost_of, default=None)
    return highs.Solution(whole.status, best, max(first.bound, whole.bound))


def _nowhere(count: int) -> Ints:
    """This programme is never partitioned, so its routes need no bus."""
    return np.zeros(count, dtype=int)


def _add_routes(builder: Builder, situation: Situation, done: Ints, starts_min: Floats) -> Ints:
    """(3m) and (3n). Returns the arcs: from each crew, then from each job, to each job."""
    first, onward = job_times(situation)
    jobs, last_min = len(onward), starts_min[-1] + 1e-9
    soonest = first.min(axis=0)
    earliest = np.vstack([first, soonest[:, None] + onward + 2 * last_min * np.eye(jobs)])
    is_useful = earliest <= last_min
    builder.rows(_nowhere(jobs), [(1, done[1:]), (-1, done[:-1])], lower=0)

    builder.steps = 1  # a route spans the window
    arcs = builder.variables(Role.TOPOLOGY, _nowhere(earliest.size), 0, is_useful.ravel())
    finish = builder.variables(Role.SHARE, _nowhere(jobs), 0, last_min)
    into = sp.kron(np.ones((1, len(earliest))), sp.eye_array(jobs), format="csr")
    out_of = sp.kron(sp.eye_array(len(earliest)), np.ones((1, jobs)), format="csr")
    crews = len(first)
    builder.equations(_nowhere(jobs), [(into, arcs), (-1, done[-1:])], 0)
    builder.rows(_nowhere(crews), [(out_of[:crews], arcs)], upper=1)
    builder.rows(_nowhere(jobs), [(out_of[crews:], arcs), (-1, done[-1:])], upper=0)

    timed = into @ sp.diags_array((earliest * is_useful).ravel())
    builder.rows(_nowhere(jobs), [(1, finish), (-timed, arcs)], lower=0)
    grid = arcs.reshape(earliest.shape)
    before, after = np.nonzero(is_useful[crews:])
    taken = (-last_min - onward[before, after], grid[None, crews + before, after])
    terms = [(1, finish[:, after]), (-1, finish[:, before]), taken]
    builder.rows(_nowhere(len(after)), terms, lower=-last_min)
    # A job that counts as done from some step on has finished by that step's start.
    lengths = np.diff(starts_min)
    steps = [(float(length), done[[step]]) for step, length in enumerate(lengths)]
    builder.rows(_nowhere(jobs), [(1, finish), *steps, (-last_min, done[-1:])], upper=0)
    return grid


def _followed(taken: Bools) -> Routes:
    crews = len(taken) - taken.shape[1]
    routes: Routes = [[] for _ in range(crews)]
    for row, route in enumerate(routes):
        while taken[row].any():
            route.append(int(taken[row].argmax()))
            row = crews + route[-1]
    return routes


def with_topology(program: Program, values: Floats) -> Program:
    """A dispatch, with the values of `StormModel.topology` put in."""
    count = len(program.variables)
    return fixed(program, np.arange(count) < len(values), np.resize(values, count))


class CentralStorm(StormController):
    """The same receding horizon as `dmpc`, with HiGHS in place of both levels."""

    def __init__(self, feeder: StormFeeder, context: Context) -> None:
        super().__init__(feeder, context)
        self.settings = central_settings(feeder.case, gap=1e-5, seconds=20.0)
        self._last: Floats | None = None

    def adopt(self, model: StormModel) -> None:
        self.model, self.decoder, self._last = model, Decoder(model), None

    def power_flow(self, model: StormModel) -> PowerFlow:
        return PowerFlow(model.case, Context(), Effort())  # in one place, so nothing is sent

    def decide(self, situation: Situation) -> Decision:
        self.context.progress("HiGHS: window")
        model, genes = self.model, self.decoder.genes
        seconds = self.settings.seconds_within(self.context)
        solved = solve_window(model, situation, self.settings.gap, seconds)
        # The window says nothing about the jobs that end after it.
        begun = solved.routes or [[] for _ in situation.crews]
        routes = completed(begun, situation, urgencies(model, situation) ** 0.5)
        out = situation.unrepaired
        allowed = np.ones(len(genes)) if solved.closed is None else solved.closed[genes]
        islands = self.decoder.islands(
            bytes(line not in out for line in model.lines), (allowed > 0.5).tobytes()
        )
        return Decision(routes, islands, solved.cost, solved.status is highs.Status.OPTIMAL)

    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        self.context.progress("HiGHS: dispatch")
        program = with_topology(formulation.program, self.model.topology(islands))
        variables, seconds = program.variables, self.settings.seconds_within(self.context)
        anchor = variables.start if self._last is None else self._last
        near = anchor, _MOVED_DEVICE * move_weights(variables)
        found = highs.solve(program, gap=1e-4, seconds=seconds, near=near)
        self._last = required(found, "dispatch")
        return self._last, found.status is highs.Status.OPTIMAL
