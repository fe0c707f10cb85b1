from functools import cache

import numpy as np
import pytest
from storm_samples import study

from controllers.agents.clustering import cut_subsystems
from controllers.agents.context import Context, Effort
from controllers.solvers import highs
from controllers.storm.central import solve_window, with_topology
from controllers.storm.dmpc import genetic
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import Coordination, DmpcSettings
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.subsystem import aitken
from controllers.storm.dmpc.window import Chromosomes, Window
from controllers.storm.islands import Decoder
from controllers.storm.problem import StormModel
from cosim.studies.stepwise.field import Field
from feeders.network import topology


@cache
def start_of(number):
    storm = study(f"ieee123-storm-{number}")
    situation = Field(storm.story, 10).situation()
    return StormModel(storm.feeder, situation.lines), situation, storm.story


def random_states(model, count):
    rng, genes = np.random.default_rng(1), int(model.is_operable.sum())
    for share in np.linspace(0, 1, count):
        yield (rng.random(len(model.lines)) < share).tobytes(), (rng.random(genes) < 0.9).tobytes()


def routes_after(operator, *arguments):
    """Of the chromosome of Fig. 3."""
    one = Chromosomes.of([[6, 4], [2], [1, 3, 5]], np.ones((1, 0), dtype=bool))
    arguments = [np.array([[each]]) for each in arguments]
    if len(arguments) == 2:
        return Chromosomes(operator(one.damages, *arguments), one.cuts, one.allowed).routes(0)
    return Chromosomes(*operator(one.damages, one.cuts, *arguments), one.allowed).routes(0)


def test_the_operators():
    assert routes_after(genetic.flip, 4, 1) == [[6, 3], [1], [2, 4, 5]]
    assert routes_after(genetic.swap, 0, 5) == [[5, 4], [2], [1, 3, 6]]
    assert routes_after(genetic.slide, 0, 3) == [[4, 2], [1], [6, 3, 5]]
    assert routes_after(genetic.hand_over, 0, 3, False) == [[4], [2], [1, 6, 3, 5]]
    assert routes_after(genetic.hand_over, 5, 2, True) == [[6, 4, 5], [2], [1, 3]]
    assert routes_after(genetic.exchange, 0, 2, False) == [[1, 3, 5], [2], [6, 4]]
    assert routes_after(genetic.exchange, 0, 2, True) == [[6, 3, 5], [2], [1, 4]]


def test_offspring_visit_each_damage_once():
    parent = Chromosomes.of([[0, 1], [], [2, 3, 4], [5]], np.ones((6, 5), dtype=bool))
    children = genetic.offspring(parent, 500, np.random.default_rng(0))
    assert (np.sort(children.damages) == np.arange(6)).all()
    assert (np.diff(children.cuts, prepend=0, append=6) >= 0).all()
    assert 0.05 < (~children.allowed).any(axis=(1, 2)).mean() < 0.15


def test_the_window_times_routes_as_the_field_does():
    model, situation, story = start_of(1)
    routes = [[3, 0, 7, 1], [], [2, 4, 5, 6, 8], list(range(9, 17)), [17]]
    window = Window(IslandCosts(model, None), situation, 1)
    (finish,) = window.finish_min(Chromosomes.of(routes, np.ones((1, 0), dtype=bool)))
    field = Field(type(story)(story.events[:18], story.depots, story.roads), 1000)
    field.order({c: [f"d{j + 1}" for j in r] for c, r in zip(situation.crews, routes, strict=True)})
    field.advance()
    ends = {a.site: a.end_min for crew in field.crews() for a in crew.timetable}
    assert finish == pytest.approx([ends[job.name] for job in situation.jobs], abs=1e-3)


def test_every_chromosome_is_radial_and_leaves_no_phase_dark():
    model = start_of(1)[0]
    network, decoder, forming = model.case.network, Decoder(model), set()
    for repaired, allowed in random_states(model, 60):
        islands = decoder.islands(repaired, allowed)
        closed = {n: any(at in i.switches for i in islands) for n, at in model.position.items()}
        forest = topology.reach(network, topology.source_nodes(network), closed)
        live = model.topology(islands)[model.wiring.node_zone] > 0
        assert not forest.closures
        assert (forest.reached[model.grid.nodes] == live).all()
        assert not any(closed[n] for n, ok in zip(model.lines, repaired, strict=True) if not ok)
        forming.add(len(islands) - 1)
    assert {0, 1, 2} <= forming


@pytest.mark.parametrize("count", [1, 4, 7])
def test_subsystems_are_balanced_subtrees(count):
    grid = start_of(1)[0].grid
    part = cut_subsystems(grid, count)[grid.node_bus]
    sizes, fed = np.bincount(part), np.flatnonzero(grid.link_start[: len(part)] >= 0)
    assert len(sizes) == count and sizes.max() < 2 * sizes.min()
    assert len(set(grid.link_branch[fed[part[fed] != part[grid.link_start[fed]]]])) == count - 1


def test_aitken_sums_a_geometric_series_and_guards_its_denominator():
    series = np.array([[0, 1, 0, 2, 1], [1, 0, 1, 2, 2], [1.25, 0.4, 2, 2, 5]])
    assert aitken(*series) == pytest.approx([4 / 3, 1 - 1 / 1.4, 2, 2, 5])


def test_dmpc_is_within_one_percent_of_the_central_dispatch():
    model = start_of(2)[0]
    decoder, whole = Decoder(model), model.feeder.outage_costs(0).sum()
    program = model.dispatch(0, model.uncorrected(), with_margin=False).program
    teams = [Coordination(DmpcSettings(aitken=a), Context(), Effort()) for a in (True, False)]
    for team in teams:
        team.settle(model)
    for repaired, allowed in list(random_states(model, 6))[:-1]:
        islands = decoder.islands(repaired, allowed)
        fixed = with_topology(program, model.topology(islands))
        x = highs.solve(fixed, gap=0, seconds=60, integer=np.zeros(len(program.variables), bool)).x
        central = program.cost_of(x) * model.cost_unit
        assert central > 1
        for team in teams:
            assert whole - team.served(0, islands).sum() == pytest.approx(central, rel=0.01)
        (bound,) = IslandCosts(model, None).costs(0, [repaired + allowed])
        assert bound <= central + 1e-6
    assert teams[0].driver.effort.residuals != teams[1].driver.effort.residuals


@pytest.mark.slow
@pytest.mark.parametrize("number", [3, 5])
def test_the_search_finds_the_windows_optimum(number):
    model, situation, _ = start_of(number)
    exact = solve_window(model, situation, gap=1e-5, seconds=300)
    assert exact.status is highs.Status.OPTIMAL
    planner, costs = Dmpc(model.feeder, Context()), []
    planner.adopt(model)
    window = Window(planner.island_costs, situation, 6)
    for seed in range(10):
        planner.rng = np.random.default_rng(seed)
        costs.append(window.cost(planner.search(window, *planner.greedy_seeds(situation, 6))))
    assert np.isclose(costs, exact.cost, rtol=1e-3).sum() >= 9
