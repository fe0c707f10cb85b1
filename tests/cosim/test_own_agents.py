"""A user's own distributed algorithm. The consensus ADMM is the notebook's own."""

import nbformat
import numpy as np
import pytest
from support import ROOT, two_legs

import cosim


@pytest.fixture(scope="module")
def consensus():
    notebook = nbformat.read(ROOT / "notebooks" / "06-writing-a-distributed-algorithm.ipynb", 4)
    names = {"__name__": "__main__"}
    exec(next(each.source for each in notebook.cells if each.cell_type == "code"), names)
    return names["Consensus"]


@pytest.fixture
def scenario(tmp_path):
    return {"feeder": str(two_legs(tmp_path)), "faults": ["Line.la1"]}


class Quiet(cosim.Agent):
    def send(self):
        return {}

    def receive(self, inbox):
        return 0, 0


def test_consensus_admm_restores_over_the_tie_and_is_corrected(consensus, scenario):
    result = cosim.run(scenario, controller=consensus)
    assert (result.verdict, result.converged, result.ending) == ("pass", True, "settled")
    assert result.controller == "Consensus" and result.served_kw == pytest.approx(1250, abs=0.1)
    (step,) = result.steps  # only a correction can teach the model its losses
    assert abs(step.linear_source_kw - step.source_kw) < step.losses_kw / 2
    assert set(result.layout.bus_clusters) == set(range(1, result.agents + 1)) != {1}
    assert result.messages > result.iterations == len(result.residuals.primal)


@pytest.mark.parametrize("links", [{"message_loss": 0.2}, {"delay_rounds": 1}])
def test_messages_are_really_lost_or_late(scenario, links):
    ages = []

    class Clock(Quiet):
        max_iterations, now = 20, 0

        def send(self):
            self.now += 1
            return {other: [self.now, self.number] for other in self.shared}

        def receive(self, inbox):
            assert {other: each[1] for other, each in inbox.items()} == {n: n for n in self.shared}
            ages.extend(self.now - each[0] for each in inbox.values())
            return 1, 1

    perfect = cosim.run(scenario, controller=Clock, repair=False)
    assert set(ages) == {0} and perfect.converged is False and perfect.iterations == 20
    assert perfect.messages == len(ages) + 2 * 20 * perfect.agents  # with the stopping tests
    cosim.run(scenario | {"communication": links}, controller=Clock, repair=False)
    assert max(ages) >= 1


def test_an_agent_is_shown_only_its_own_devices(scenario):
    shown = []

    class Looking(Quiet):
        def start(self):
            shown.append(set(self.model.columns))
            assert all(self.owned[at].all() for at in self.model.columns.values())
            assert not self.model.cost[~self.owned].any()

    cosim.run(scenario, controller=Looking, repair=False)
    assert sum(map(len, shown)) == len(set().union(*shown)) == 9 and max(map(len, shown)) < 9


def test_compare_takes_agents(consensus, scenario):
    rows = cosim.compare(scenario, controllers=[consensus, consensus(rho=2), "central"])
    assert list(rows.controller) == ["Consensus", "Consensus 2", "central"]
    assert list(rows.gap_pct) == pytest.approx([0, 0, 0], abs=1e-6)
    assert rows.iterations[0] != rows.iterations[1]


@pytest.mark.slow
def test_a_class_from_a_notebook_runs_on_dask_as_it_does_here(consensus, scenario):
    here, there = (
        cosim.run(scenario, controller=consensus, repair=False, workers=n) for n in (None, 2)
    )
    assert (there.plan, there.iterations) == (here.plan, here.iterations)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"send": cosim.Agent.send}, "needs a method send"),
        ({"areas": 0}, "areas: it must be a whole number"),
        ({"send": lambda self: None}, "return a mapping"),
        ({"send": lambda self: {99: 1.0}}, "send of agent 1: agent 99 is not a neighbour"),
        ({"send": lambda self: dict.fromkeys(self.shared, "hello")}, "array of numbers"),
        ({"receive": lambda self, inbox: (np.nan, 0)}, "two finite numbers"),
        ({"start": lambda self: self.solve([1.0], 1)}, "finite values"),
        ({"start": lambda self: setattr(self, "x", None)}, "x of agent 1: it must hold"),
    ],
)
def test_a_mistake_is_named(scenario, members, cause):
    with pytest.raises(cosim.InputError, match=cause):
        cosim.run(scenario, controller=type("Mine", (Quiet,), members))


def test_a_fraction_of_a_decision_is_not_converged(scenario):
    class Halves(Quiet):
        def start(self):
            self.x[self.kinds == "pickup"] = 0.4

    assert cosim.run(scenario, controller=Quiet, repair=False).converged
    assert not cosim.run(scenario, controller=Halves, repair=False).converged
