"""The model with losses, beside OpenDSS: its power flow, its slopes, and what each area knows."""

import pickle

import numpy as np
import pytest
from support import random_feeder, two_legs

from benchmarks.stressed import stressed_scenario
from controllers.agents.clustering import cut_into_areas
from controllers.agents.context import Context
from controllers.model.ac.area import hand_out
from controllers.pickup.exchange.area.agent import PER_PU, AreaAgent
from controllers.pickup.exchange.controller import BranchExchange
from controllers.pickup.exchange.dispatch import SupplyLimits
from cosim.studies.arguments import resolve_scenario
from feeders.case import build_case
from feeders.scenario.plan import normal_setting

DEVICES = """
New Transformer.service phases=1 windings=3 buses=[a4.1 x.1.0 x.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %noloadloss=.2
New Load.house phases=1 bus1=x.1.2 kv=.24 kw=30 pf=.95 model=4 cvrwatts=.8 cvrvars=3
New Transformer.mill phases=3 buses=[b4 m] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=5
New Load.mill bus1=m kv=.48 kw=300 kvar=150 model=8 zipv=[.3 .3 .4 .5 .2 .3 0]
New Load.sagging bus1=a2.2.3 phases=1 conn=delta kv=14.4 kw=100 pf=.9
New Capacitor.bank bus1=a2 kv=12.47 numsteps=2 kvar=[150 300] states=[1 0] conn=delta
New Reactor.shunt bus1=b2 kv=12.47 kvar=90
New Generator.engine bus1=b2 kv=12.47 kw=200 kvar=50
New Line.mesh bus1=b1 bus2=b2 linecode=wire length=3 units=km
"""


def started(scenario, **settings):
    case = build_case(resolve_scenario(scenario | {"settings": {"branch-exchange": settings}}))
    controller = BranchExchange(case, Context())
    controller.start(case.circuit.intact)
    return controller


@pytest.mark.parametrize("clusters", [1, 3, 100])
@pytest.mark.parametrize("feeder", ["devices", "ieee123", "random"])
def test_the_areas_find_opendss_power_flow_however_they_are_cut(tmp_path, feeder, clusters):
    masters = {"devices": two_legs(tmp_path, more=DEVICES), "ieee123": "ieee123"}
    master = masters.get(feeder) or random_feeder(tmp_path, 3)["feeder"]
    controller = started({"feeder": str(master)}, clusters=clusters)
    case, intact = controller.case, controller.case.circuit.intact
    predicted = controller.predict(normal_setting(case.network), intact)
    measured = dict(zip(case.network.nodes, intact.magnitudes_pu, strict=True))
    assert predicted.voltages_pu == pytest.approx(
        {n: measured[n] for n in predicted.voltages_pu}, abs=3e-6
    )
    loadings = 100 * intact.heaviest_current[0] / case.rating_amps
    assert list(predicted.loadings_pct.values()) == pytest.approx(loadings, abs=0.01)
    assert predicted.source_kw == pytest.approx(
        -intact.drawn_kva(case.network.sources).real.sum(), abs=0.05
    )


def test_the_slopes_are_those_of_the_power_flow(tmp_path):
    """For a load, a capacitor, a generator's kW and kvar, and a tap, by finite differences."""
    controller = started({"feeder": stressed_scenario(tmp_path, 29)["feeder"]})
    dispatch, agents = controller.dispatch, controller.driver.team.agents
    dispatch.set_supply(SupplyLimits(np.array([1e-4, 1e-4j]), np.zeros(2)))
    dispatch.survey(1e-9)
    state = dispatch.survey(1e-9)
    dispatch.lot(state)
    tried = set()
    for agent in agents:
        decisions = agent._decisions
        for kind in ("loads", "banks", "outputs", "kvars", "taps"):
            places = range(len(decisions.x))[getattr(decisions, kind)]
            if kind in tried or not places:
                continue
            tried.add(kind)
            x, levels = decisions.x, agent._levels
            agent._set(x - (1 if kind == "kvars" else 1e-2) * (np.arange(len(x)) == places[0]))
            expected = (agent._slopes @ (agent._levels - levels)).real / PER_PU
            dispatch._prices = dict.fromkeys(state.keys, 0.0)
            moved = dispatch.survey(1e-9)
            excess = dict(zip(moved.keys, moved.excess_pu, strict=True))
            found = np.array([excess[key] for key in state.keys]) - state.excess_pu
            assert np.abs(found).max() > 1e-6
            assert found == pytest.approx(expected, abs=0.01 * np.abs(found).max()), kind
            agent._set(x)
    assert len(tried) == 5


def test_an_area_is_handed_nothing_of_another(tmp_path):
    def areas(more):
        case = build_case(resolve_scenario(two_legs(tmp_path, more=more)))
        return case, hand_out(case, cut_into_areas(case, 4)[0])

    _, plain = areas("")
    case, changed = areas("Edit Load.b4 kw=520\nEdit Line.lb2 length=2.1")
    differ = [pickle.dumps(a) != pickle.dumps(b) for a, b in zip(plain, changed, strict=True)]
    holds = [
        any(each.name in ("Load.b4", "Line.lb2") for each in (*area.loads, *area.branches))
        for area in changed
    ]
    assert differ == holds and 0 < sum(holds) < len(holds) - 1
    assert sum(len(area.branches) for area in changed) == len(case.network.branches)


def test_with_the_same_messages_the_others_never_learn_of_a_change():
    """Through every phase of a run, each call to an agent is repeated on a twin made from the
    same area alone. Whatever it answers must follow from that area and from those calls."""
    scenario = resolve_scenario("ieee123-fault")
    case, calls = build_case(scenario), []
    controller = BranchExchange(case, Context())
    team, call = controller.driver.team, controller.driver.team.call
    twins = pickle.loads(pickle.dumps(team.agents))

    def repeated(by_agent):
        answers = call(by_agent)
        for (number, each), answer in zip(by_agent.items(), answers, strict=True):
            again = pickle.loads(pickle.dumps(each))(twins[number])
            np.testing.assert_equal(again, answer)
            calls.append(each.__reduce__()[1][0])
        return answers

    team.call = repeated
    controller.start(case.circuit.intact)
    controller.propose()
    assert {AreaAgent.reduce.__name__, "bid", "bid_whole", "prices", "outcome"} <= set(calls)
    assert controller.effort.messages > len(calls)
