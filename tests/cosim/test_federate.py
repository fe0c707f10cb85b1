"""`cosim federate` with a real broker and a controller in another process, all on loopback."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from support import ROOT, command, two_legs

import cosim
from cosim.federate import _free_port

helics = pytest.importorskip("helics")

EXAMPLE = ROOT / "examples" / "helics_controller.py"
STEPS = [{"switches": {"swa1": "open", "swa2": "open"}}, {"switches": {"tie": "closed"}}, {}, {}]


@pytest.fixture
def start():
    with ExitStack() as stack:

        def process(*arguments):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            started = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT, **pipes)
            stack.enter_context(started)
            stack.callback(started.kill)
            return started

        yield process


@pytest.fixture
def feeder(start, tmp_path):
    def federate(*options):
        scenario = two_legs(tmp_path), "--fault", "la1", "--out", tmp_path / "out"
        return start("-m", "cosim", "federate", *scenario, *options)

    return federate


@pytest.fixture
def controller(start, tmp_path):
    def join(plant, steps=STEPS, ending='commands.publish("end")'):
        (tmp_path / "steps.json").write_text(json.dumps({"steps": steps}))
        script = tmp_path / "controller.py"
        script.write_text(EXAMPLE.read_text().replace('commands.publish("end")', ending))
        return start(script, broker_of(plant), tmp_path / "steps.json")

    return join


def broker_of(plant):
    first = plant.stdout.readline()
    assert first.startswith("Broker: tcp://127.0.0.1:"), plant.communicate(timeout=30)
    return first.split()[1]


def test_a_controller_gets_what_the_plant_gives(feeder, controller, tmp_path):
    plant = feeder()
    peer = controller(plant)
    listening = [e for e in psutil.Process(plant.pid).net_connections() if e.status == "LISTEN"]
    assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
    heard, complaints = peer.communicate(timeout=30)
    said, errors = plant.communicate(timeout=30)
    assert (plant.returncode, errors, peer.returncode, complaints) == (0, "", 0, "")
    assert said.startswith("PASS")
    with cosim.Plant(tmp_path / "Master.dss", faults=["la1"]) as direct:
        for orders, line in zip(STEPS, heard.splitlines(), strict=True):
            reading, (step, volts) = direct.step(orders), json.loads(line).values()
            assert (step["served_kw"], step["flows_kw"]) == (reading.served_kw, reading.flows_kw)
            assert dict(zip(volts["ids"], volts["values"], strict=True)) == reading.voltages_pu
        assert cosim.load(tmp_path / "out").steps == direct.result().steps


def test_a_peer_that_never_comes_is_an_error(feeder):
    plant = feeder("--timeout", 1)
    assert "federation was not complete" in plant.communicate(timeout=30)[1]
    assert plant.returncode == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "cause"),
    [("import os; os._exit(1)", "orders for step 5 had not come"), ("", "left without")],
)
def test_a_peer_that_dies_is_an_error_and_its_steps_are_kept(
    feeder, controller, tmp_path, ending, cause
):
    plant = feeder("--timeout", 6)
    controller(plant, ending=ending)
    assert cause in plant.communicate(timeout=30)[1] and plant.returncode == 1
    assert len(cosim.load(tmp_path / "out").steps) == len(STEPS)


@pytest.mark.slow
def test_bad_orders_stop_both_sides(feeder, controller):
    plant = feeder()
    peer = controller(plant, [STEPS[0], {"switches": {"tye": "closed"}}])
    assert "step 2 of the plan: tye" in plant.communicate(timeout=30)[1] and plant.returncode == 2
    peer.communicate(timeout=30)
    assert peer.returncode == 1


@pytest.mark.slow
def test_it_joins_a_users_broker(feeder, controller, start):
    port = _free_port()
    options = (
        f"--federates=2 --port={port} --portstart={port + 2} --local_interface=tcp://127.0.0.1"
    )
    own = f"import helics as h; b = h.helicsCreateBroker('zmq', '', '{options}'); print(flush=True)"
    start("-c", f"{own}; h.helicsBrokerWaitForDisconnect(b, 60000)").stdout.readline()
    plant = feeder("--join", "--port", port)
    controller(plant)
    assert plant.communicate(timeout=30)[0].startswith("PASS") and plant.returncode == 0


@pytest.mark.slow
def test_a_broker_that_never_answers_is_an_error(feeder):
    port = _free_port()
    with socket.create_server(("127.0.0.1", port)), socket.create_server(("127.0.0.1", port + 1)):
        plant = feeder("--join", "--port", port, "--timeout", 1)
        assert "HELICS stopped the run" in plant.communicate(timeout=30)[1]
        assert plant.returncode == 1
        assert "in use" in command("federate", "ieee123", "--port", port).stderr
