from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from storm_samples import study

import cosim
from benchmarks.storm.foresight import TrueWindow, all_at_once
from benchmarks.storm.targeted import critical_repairs
from controllers.agents.clustering import cut_subsystems
from controllers.agents.context import Context, Effort
from controllers.solvers import highs
from controllers.storm.central import solve_window, with_topology
from controllers.storm.dmpc import genetic, search
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import Coordination, DmpcSettings
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.published import PublishedCoordination
from controllers.storm.dmpc.subsystem import aitken
from controllers.storm.dmpc.window import Chromosomes, Window
from controllers.storm.islands import Decoder
from controllers.storm.problem import StormModel
from cosim.studies.stepwise.field import Field
from feeders.data import storms
from feeders.network import topology
from feeders.scenario import catalogue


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
    assert routes_after(search.hand_over, 0, 3, False) == [[4], [2], [1, 6, 3, 5]]
    assert routes_after(search.hand_over, 5, 2, True) == [[6, 4, 5], [2], [1, 3]]
    assert routes_after(search.exchange, 0, 2, False) == [[1, 3, 5], [2], [6, 4]]
    assert routes_after(search.exchange, 0, 2, True) == [[6, 3, 5], [2], [1, 4]]


def test_offspring_visit_each_damage_once():
    parent = Chromosomes.of([[0, 1], [], [2, 3, 4], [5]], np.ones((6, 5), dtype=bool))
    rng = np.random.default_rng(0)
    children = search.between_crews(genetic.offspring(parent, 500, rng), rng)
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


@pytest.mark.parametrize("kind", [Coordination, PublishedCoordination])
def test_dmpc_is_within_one_percent_of_the_central_dispatch(kind):
    model = start_of(2)[0]
    decoder, whole = Decoder(model), model.feeder.outage_costs(0).sum()
    program = model.on_paper(0).program
    teams = [kind(DmpcSettings(aitken=a), Context(), Effort()) for a in (True, False)]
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
def test_the_search_finds_an_optimum_that_its_first_generation_misses():
    model, situation, _ = start_of(3)
    exact = solve_window(model, situation, gap=1e-5, seconds=300)
    assert exact.status is highs.Status.OPTIMAL
    planner, costs = Dmpc(model.feeder, Context()), []
    planner.adopt(model)
    window = Window(planner.island_costs, situation, 6)
    one_crew = Chromosomes.of([list(range(10)), [], [], []], planner.all_allowed(6))
    for seed in range(10):
        first = genetic.first_generation(one_crew, planner.settings, np.random.default_rng(seed))
        assert window.costs(first).min() > 1.005 * exact.cost
        planner.rng = np.random.default_rng(seed)
        costs.append(window.costs(planner.search(window, one_crew))[0])
    assert np.isclose(costs, exact.cost, rtol=1e-3).sum() >= 9


@pytest.mark.parametrize("error", [1e-5, 0.1])
def test_a_search_settles_only_if_the_price_bears_its_bound_out(error):
    model, situation, _ = start_of(5)
    none = situation.reach_min[:, :0]
    repaired = replace(situation, jobs=(), reach_min=none, between_min=none[:0])
    served = (1 - error) * model.feeder.outage_costs(0)
    by_zone = np.bincount(model.load_zone, served, len(model.wiring.zone_bus))
    costs = IslandCosts(model, lambda level, islands: by_zone)
    idle = Chromosomes.of([[], [], []], np.ones((6, len(costs.decoder.genes)), dtype=bool))
    settings, rng = DmpcSettings(generations=1), np.random.default_rng(0)
    found = search.search(Window(costs, repaired, 6), idle, settings, rng, Context())
    assert found.is_settled == (error < 0.1)


@pytest.mark.parametrize("storm", ["1", "3-targeted"])
def test_foresight_times_routes_through_the_events_as_the_field_does(storm):
    run = study(f"ieee123-storm-{storm}")
    whole = all_at_once(run.story, 10)
    window = TrueWindow(IslandCosts(StormModel(run.feeder, whole.lines), None), run.story, 1)
    crews = len(whole.crews)
    routes = [list(range(crew, len(whole.jobs), crews)) for crew in range(crews)]
    (finish,) = window.finish_min(Chromosomes.of(routes, np.ones((1, 0), dtype=bool)))
    field = Field(run.story, 10)
    while field.outstanding:
        named = ([f"d{job + 1}" for job in route] for route in routes)
        field.order(dict(zip(whole.crews, named, strict=True)))
        field.advance()
    ends = {a.site: a.end_min for crew in field.crews() for a in crew.timetable}
    assert finish == pytest.approx([ends[job.name] for job in whole.jobs], abs=1e-3)


@pytest.mark.slow
def test_a_targeted_storm_is_the_seeded_draw_and_strikes_the_baseline():
    written = storms.built_in(storms.ieee123(), 5, critical_repairs("5"))
    assert catalogue.scenario_file("ieee123-storm-5-targeted").read_text("utf-8") == written
    result = cosim.run("ieee123-storm-5-targeted", controller="pre-designed")
    waits = [each for crew in result.crews for each in crew.timetable if each.kind == "wait"]
    assert len(waits) == storms.CASES[4].blocked_roads
