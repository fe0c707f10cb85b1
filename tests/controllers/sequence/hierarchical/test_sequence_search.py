"""The coordinator's search, and the zones' estimates that it rests on."""

from itertools import permutations

import pytest

import cosim
from benchmarks.sequence import changed, classic, order
from controllers.agents.context import Context
from controllers.sequence.hierarchical.controller import HierarchicalAdmm
from cosim.api import resolve_scenario
from cosim.studies.sequence import SequenceStudy


def hierarchy(scenario):
    return HierarchicalAdmm(SequenceStudy(resolve_scenario(scenario), None).case, Context())


def test_the_estimate_is_close_to_what_ac_measures(built_in):
    controller, result = hierarchy("node44-zone1-b"), built_in("node44-zone1-b")
    prices, chosen = controller.problem.prices, controller.coordinator.choose(lambda: False)[0]
    assert result.details["costs"]["shedding"] > 1 and controller.effort.iterations == 0
    estimate = chosen.cost * prices.scale + 8 * prices.dead_zones.sum()
    assert estimate == pytest.approx(result.objective, rel=0.03)


def test_the_search_finds_the_cheapest_of_all_orders():
    """No tie can carry both dark zones, so the best first move is an opening that gains nothing."""
    controller = hierarchy(changed("node44-zone1-c") | {"steps": 6})
    coordinator, schedule = controller.coordinator, controller.problem.schedule
    chosen = coordinator.choose(lambda: False)[0]
    free = [1 << n for n, held in enumerate(schedule.held_open) if not held]
    every = (coordinator.candidate(each) for n in range(4) for each in permutations(free, n))
    costs = [(each.cost, len(each.order)) for each in every if each]
    assert (chosen.cost, 3) == pytest.approx(min(costs))
    assert min(cost for cost, length in costs if length < 3) > chosen.cost + 0.1


@pytest.mark.parametrize(
    ("system", "line", "shedding", "operations", "served_kw"),
    [
        ("civanlar16", "l5", True, "l5 l14 l7 l15", 28_700),
        pytest.param("baran33", "l28", False, "l28 l11 l37 l35", 3_715, marks=pytest.mark.slow),
    ],
)
def test_load_is_moved_where_every_line_is_a_switch(
    others_feeders, system, line, shedding, operations, served_kw
):
    result = cosim.run(classic(system, line, shedding=shedding), controller="hierarchical-admm")
    assert result.holds and result.converged and len(result.attempts) == 1
    assert order(result) == operations
    assert result.steps[-1].served_kw == pytest.approx(served_kw, abs=1)
    assert result.iterations < 150
