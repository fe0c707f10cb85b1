import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import cosim
from benchmarks.sequence import ZONE_LINES, changed, order, with_dear_generator
from controllers.sequence.nodal.agents import NodeAgent, NodeData, Supply


def generators_kw(result):
    return [each.kw for each in result.plan.steps[-1].generators.values()]


@pytest.mark.parametrize(("rho", "as_published"), [(2, False), (1, True), (2, True), (4, True)])
def test_the_published_case_reaches_the_central_cost(built_in, rho, as_published):
    result = cosim.run("node44-zone8", settings={"rho": rho}, as_published=as_published)
    assert result.holds and result.converged
    central = built_in("node44-zone8", controller="central")
    # As published, nothing tells the agents of the losses, whose energy costs 0.35.
    losses = 5 * central.table("steps").losses_kw.sum() / 1000 * as_published
    assert result.objective + losses == pytest.approx(central.objective, rel=1e-6)
    assert order(result) == "35-37 38-40 30-44"
    assert result.steps[-1].served_kw == pytest.approx(1400, abs=0.1)
    assert generators_kw(result) == [30, 30]


@pytest.mark.parametrize("as_published", [False, True])
def test_the_dear_generator_idles(as_published):
    assert generators_kw(cosim.run(with_dear_generator(), as_published=as_published)) == [30, 0]


@pytest.mark.parametrize(
    ("line", "zone_kw"),
    list(zip(ZONE_LINES, (100, 200, 200, 100, 100, 200, 100, 200, 400), strict=True)),
)
def test_a_fault_in_any_zone_loses_only_that_zone(line, zone_kw):
    result = cosim.run(changed("node44-zone8") | {"faults": [line]})
    assert result.holds and result.converged
    assert result.steps[-1].served_kw == pytest.approx(1600 - zone_kw, abs=0.1)


def test_a_low_voltage_comes_back_as_a_flow_limit():
    result = cosim.run("node44-zone1-c", controller="nodal-admm")
    assert result.holds and len(result.attempts) == 1
    assert order(result) == "s1-1 4-5 7-9 8-22 11-25"
    actions = [each.action for step in result.steps for each in step.switched]
    assert actions == ["open"] * 3 + ["close"] * 2


@pytest.mark.slow
def test_switches_that_flip_at_a_limit_come_to_rest():
    scenario = {"feeder": "node44-shen", "faults": ["Line.31-32"], "sequence": {"shedding": False}}
    result = cosim.run(scenario, controller="nodal-admm")
    assert result.holds and result.converged


def test_agents_that_have_not_agreed_say_so_and_make_no_loop():
    result = cosim.run("node44-zone8", settings={"max_iterations": 5})
    assert result.converged is False
    assert not {"radiality", "fault"} & {each.rule for each in result.violations}


@pytest.mark.parametrize("seed", range(5))
def test_the_node_update_is_the_optimum_of_its_problem(seed):
    random, rho = np.random.default_rng(seed), 2.0
    target = random.normal(0.3, 1, 9)
    supplies = (Supply(1.5, 0.4), Supply(0.5, 0.3))
    data = NodeData(1.0, random.uniform(0, 3), supplies, is_source=False, is_faulted=False)
    x = (NodeAgent(data, target.tolist(), 0.0, rho).send(rho) + target) / 2

    live = minimize(
        lambda v: rho / 2 * np.sum((v[:3] - target[::3]) ** 2) + v[3:] @ [1.5, 0.5],
        np.zeros(5),
        bounds=[(None, None)] * 3 + [(0, 0.4), (0, 0.3)],
        constraints={"type": "eq", "fun": lambda v: v.sum() - 1},
        tol=1e-12,
    )
    options = [(data.dead_cost + rho / 2 * target @ target, np.zeros(9))]
    for parents, children in itertools.product(np.eye(3), itertools.product((0, 1), repeat=3)):
        if not parents @ children:
            point = np.transpose([live.x[:3], parents, children]).ravel()
            options.append(
                (rho / 2 * np.sum((point - target) ** 2) + live.x[3:] @ [1.5, 0.5], point)
            )
    assert x == pytest.approx(min(options, key=lambda each: each[0])[1], abs=1e-5)
