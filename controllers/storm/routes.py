"""The crews' routes: how long each job takes, how urgent it is, and a greedy order."""

import numpy as np

from controllers.storm.problem import StormModel
from feeders.arrays import Floats
from feeders.storm.situation import Situation

Routes = list[list[int]]  # for each crew, positions in `Situation.jobs`

_NO_ROAD_MIN = 1e6


def job_times(situation: Situation) -> tuple[Floats, Floats]:
    """Minutes to the end of each job: as each crew's next, and after each other job."""
    repair = np.array([job.repair_min for job in situation.jobs])
    first = situation.busy_min[:, None] + np.minimum(situation.reach_min, _NO_ROAD_MIN) + repair
    return first, np.minimum(situation.between_min, _NO_ROAD_MIN) + repair


def urgencies(model: StormModel, situation: Situation) -> Floats:
    """For each job, the cost per minute of the load that its line normally carries."""
    grid = model.grid
    per_min = model.feeder.outage_costs(model.feeder.level(situation.step)) / model.feeder.step_min
    behind = np.bincount(grid.loads.node, per_min, len(grid.link_end))
    for node in range(len(grid.nodes) - 1, 0, -1):
        if (start := grid.link_start[node]) >= 0:
            behind[start] += behind[node]
    links = [grid.links_of.get(grid.network.branch_index[job.line], []) for job in situation.jobs]
    least = 1e-3 * per_min.sum() or 1.0  # a line that feeds nothing must be repaired too
    return np.array([behind[each].sum() + least for each in links])


def completed(routes: Routes, situation: Situation, weights: Floats | None = None) -> Routes:
    """The routes, with each other job added at the end of one: the soonest for its weight first."""
    ends, onward = job_times(situation)
    weights = np.ones(len(situation.jobs)) if weights is None else weights
    routes = [list(route) for route in routes]
    for crew, route in enumerate(routes):
        for job in route:
            ends[crew] = ends[crew, job] + onward[job]
    left = sorted(set(range(len(situation.jobs))).difference(*routes))
    while left:
        crew, at = divmod(int(np.argmin(ends[:, left] / weights[left])), len(left))
        routes[crew].append(job := left.pop(at))
        ends[crew] = ends[crew, job] + onward[job]
    return routes
