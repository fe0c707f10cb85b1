from dataclasses import replace

import numpy as np
import pytest
from storm_samples import scenario, study, write_feeder

from controllers.agents.context import Context, Effort
from controllers.agents.power_flow import PowerFlow
from feeders.case import build_case
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import normal_setting
from feeders.scenario.scenario import load_scenario
from validation.replay.step import replay_step


def solved_like_opendss(case, setting, bus_area=None):
    effort = Effort()
    solved = PowerFlow(case, Context(), effort, bus_area).solve(setting)
    with open_engine() as engine:
        judge = replay_step(engine, case, setting, None).state
    assert effort.messages > 0 and not solved.state.failure
    assert solved.state.voltages_pu == pytest.approx(judge.voltages_pu, abs=1e-5)
    assert solved.state.conductor_kva == pytest.approx(judge.conductor_kva, abs=0.05)
    return solved


@pytest.mark.parametrize("by_zone", [False, True])
def test_a_back_fed_step_with_generation_and_shedding(by_zone):
    case = build_case(load_scenario("ieee123-fault"))
    network, normal = case.network, normal_setting(case.network)
    setting = replace(
        normal,
        closed=normal.closed | {"Line.sw4": False, "Line.sw5": False, "Line.sw7": True},
        shares={each.name: 0.4 for each in network.loads[::3]},
        outputs_kva={each.name: 100 + 40j for each in network.generators},
        capacitor_stages={each.name: 0 for each in network.capacitors[1:]},
        taps={each.name: 3 for each in network.regulators},
    )
    areas = case.circuit.bus_zone if by_zone else None
    assert solved_like_opendss(case, setting, areas).keeps_limits
    sagging = replace(setting, taps=dict.fromkeys(setting.taps, -8))
    assert not solved_like_opendss(case, sagging, areas).keeps_limits


def test_an_island_behind_a_forming_source(tmp_path):
    source = scenario(write_feeder(tmp_path), generators=[{"name": "dg", "bus": "c", "kw": 300}])
    feeder = study(source).feeder
    case = feeder.cut_at(["Line.l2", "Line.l4"])
    normal = normal_setting(case.network)
    closed = normal.closed | {"Line.l2": False, "Line.l4": False, "Line.dg_forming": True}
    setting = replace(normal, closed=closed, shares={"Load.b": 0.0})
    state = solved_like_opendss(case, setting, case.circuit.bus_zone).state
    assert 240 < -state.drawn_kva([feeder.formers[0].source])[0].real < 241
    assert not state.live[np.equal(case.network.node_bus, case.network.bus_index["d"])].any()
