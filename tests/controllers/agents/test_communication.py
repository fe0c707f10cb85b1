"""Lost and late messages, and agents on Dask workers."""

import os
import signal

import numpy as np
import pytest
from support import two_legs

import cosim
from controllers.agents.bus import MessageBus, Route
from controllers.agents.channel import Channel
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from feeders.scenario.sections.communication import Communication


def heard(rounds, seed=0, reliable=False, **settings):
    """What agent 2 holds after each round, while agent 1 sends the round's number."""
    context = Context(channel=Channel(Communication(**settings), seed))
    bus = MessageBus([Route(0, 1, np.array([0]))], [1, 0], context, Effort(), reliable)
    return [int(bus.deliver([np.array([n + 1.0]), np.zeros(0)])[1][0]) for n in range(rounds)]


def test_a_lost_message_leaves_the_last_value():
    values = np.array(heard(2000, message_loss=0.3))
    is_fresh = values == np.arange(1, 2001)
    assert is_fresh.mean() == pytest.approx(0.7, abs=0.04)
    assert (np.diff(values)[~is_fresh[1:]] == 0).all()
    assert values.tolist() == heard(2000, message_loss=0.3) != heard(2000, 1, message_loss=0.3)


def test_delay_silence_and_resending():
    assert heard(6, delay_rounds=2) == [1, 1, 1, 2, 3, 4]
    assert heard(6, silences=[{"agent": 1, "from_round": 3, "rounds": 2}]) == [1, 2, 2, 2, 5, 6]
    assert heard(6, reliable=True, message_loss=0.9) == [1, 2, 3, 4, 5, 6]


class Countdown:
    def __init__(self):
        self.left = 4.0

    def step(self):
        self.left -= 1
        return np.array([self.left, 0.0])


def test_orders_sums_and_the_stopping_test_are_counted_as_messages():
    driver = Driver(Context(), effort := Effort())
    agents = driver.spawn(Countdown, [()] * 5)
    driver.ask(agents, Countdown.step)
    assert (effort.messages, effort.message_bytes) == (5 + 5, 8 * (5 + 2 * 5))
    assert driver.iterate(lambda *_: agents.broadcast(Countdown.step), "count", 0.1, most=9)
    assert (effort.iterations, effort.messages) == (3, 10 + 3 * 10)


@pytest.fixture(params=["branch-exchange", "nc-admm"])
def controller(request):
    return request.param


@pytest.mark.parametrize(
    "controller", ["branch-exchange", pytest.param("nc-admm", marks=pytest.mark.slow)]
)
def test_ieee123_at_20_percent_loss(built_in, controller):
    clean = built_in("ieee123-fault", controller=controller)
    lossy = cosim.run("ieee123-fault", controller=controller, message_loss=0.2)
    assert lossy.holds and lossy.converged
    assert lossy.objective == pytest.approx(clean.objective, rel=0.02)
    assert lossy.message_bytes > 8 * lossy.messages > 0
    assert lossy.distributed_seconds > lossy.message_rounds * 0.01


@pytest.fixture
def small(tmp_path):
    return {"feeder": str(two_legs(tmp_path)), "faults": ["la1"]}


@pytest.mark.parametrize(
    "links", [{"delay_rounds": 3}, {"silences": [{"agent": 2, "from_round": 5, "rounds": 150}]}]
)
def test_agents_outlast_a_delay_or_a_silence(small, links, controller):
    small |= {"controller": controller, "settings": {controller: {"clusters": 3}}}
    result = cosim.run(small | {"communication": links})
    assert result.holds and result.converged and result.objective == pytest.approx(1247, abs=0.1)
    assert result.message_rounds > cosim.run(small).message_rounds


def test_agreeing_with_a_silent_agents_last_word_is_not_convergence(small):
    silence = {"agent": 2, "from_round": 5, "rounds": 10**9}
    scenario = small | {"communication": {"silences": [silence]}}
    result = cosim.run(
        scenario, controller="nc-admm", settings={"max_iterations": 600}, repair=False
    )
    assert result.converged is False and "Did NOT converge" in str(result)


def test_a_silence_of_an_agent_that_does_not_exist(small):
    silence = {"agent": 99, "from_round": 5, "rounds": 1}
    with pytest.raises(cosim.InputError, match="not 99"):
        cosim.run(small | {"communication": {"silences": [silence]}})


@pytest.fixture(scope="module")
def client():
    from cosim.runtime.cluster import open_client

    with open_client(2, None) as opened:
        yield opened


def test_a_local_cluster_listens_on_loopback_only(client):
    import psutil

    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}


def test_workers_give_the_same_plan(small, client, controller):
    small |= {"controller": controller}
    here, apart = cosim.run(small), cosim.run(small, scheduler=client.scheduler.address)
    assert apart.plan == here.plan
    assert (apart.iterations, apart.messages) == (here.iterations, here.messages)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee123-fault", "node44-zone1-a", "node44-zone8", "t6d2"])
def test_each_distributed_controller_gives_the_same_plan_on_workers(built_in, name):
    assert cosim.run(name, workers=2).plan == built_in(name).plan


def test_a_worker_killed_during_a_run_is_an_error(small, client):
    victims = list(client.run(os.getpid).values())[:1]

    def kill(text):
        if "iteration" in text and victims:
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

    with pytest.raises(cosim.CosimError, match="worker was lost"):
        cosim.run(small, controller="nc-admm", scheduler=client.scheduler.address, progress=kill)
