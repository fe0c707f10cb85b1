"""The plant as a HELICS federate, on this machine's loopback only. See docs/helics.md.

Step k runs from time k − 1 to time k. The plant acts half-way, so that it sees the orders of time
k − 1, and its peers see the measurements at time k.
"""

import json
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

from cosim.plant import Plant, Reading, network_of
from feeders.errors import CosimError, InputError
from feeders.scenario.plan import parse_json

NAME, COMMANDS, END = "feeder", "controller/change_commands", "end"
_TOPICS = ("topology", "status", "step", "voltages_magnitude", "powers_real", "powers_imag")
_BY_NODE = {"voltages_pu", "powers_kw", "powers_kvar"}
_HOST = "127.0.0.1"
_PORTS = 16  # the broker takes two, and each core one or two of those that follow
_POLL_S = 0.0005


class FederationError(CosimError):
    """A peer died, or never came."""


def check_options(port: int | None, join: bool, federates: int, timeout_s: float) -> None:
    if find_spec("helics") is None:
        raise InputError('a federate needs HELICS: pip install "restoration-cosim[helics]"')
    if port is not None and not 1024 <= port <= 65535 - _PORTS:
        raise InputError(f"it must be from 1024 to {65535 - _PORTS}", field="--port")
    if join and port is None:
        raise InputError("it needs the broker's --port", field="--join")
    if federates < 2:
        raise InputError("the plant and its controller make at least 2", field="--federates")
    if not timeout_s > 0:
        raise InputError("it must be above zero", field="--timeout")


def serve(
    plant: Plant,
    port: int | None,
    join: bool,
    federates: int,
    timeout_s: float,
    announce: Callable[[str], None],
) -> None:
    """Take the controller's steps until it says `end`. They stay in the plant, come what may."""
    import helics

    port = port or _free_port()
    try:
        with ExitStack() as stack:
            if not join:
                stack.enter_context(_broker(helics, port, federates))
            link = stack.enter_context(_Link.opened(helics, port, timeout_s))
            announce(f"tcp://{_HOST}:{port}")
            _take_steps(plant, link)
    except helics.HelicsException as error:
        raise FederationError(f"HELICS stopped the run: {str(error).strip()}") from None


def _take_steps(plant: Plant, link: "_Link") -> None:
    link.start()
    link.publish(topology=_topology(plant), status=_status(plant, 0))
    number = 1
    while (text := link.orders(number)).strip() != END:
        at = plant.step(parse_json(text, f"{COMMANDS}, step {number}"))
        link.publish(
            status=_status(plant, number),
            step=at.model_dump(mode="json", exclude=_BY_NODE) | {"holds": at.holds},
            voltages_magnitude=_array(at, at.voltages_pu, "pu"),
            powers_real=_array(at, at.powers_kw, "kW"),
            powers_imag=_array(at, at.powers_kvar, "kVAR"),
        )
        number += 1


def _topology(plant: Plant) -> dict[str, Any]:
    network = network_of(plant)
    buses, ends = [each.name for each in network.buses], network.branches
    return {
        "base_voltage_magnitudes": {
            "ids": network.nodes,
            "values": (1000 * network.node_base_kv).round(3).tolist(),
            "units": "V",
        },
        "slack_bus": [network.nodes[n] for e in network.sources for n in e.terminals[0] if n >= 0],
        "incidences": {
            "ids": [each.name for each in ends],
            "from_equipment": [buses[each.buses[0]] for each in ends],
            "to_equipment": [buses[each.buses[-1]] for each in ends],
        },
        "normally_closed": {each.name: each.normally_closed for each in network.switches},
    }


def _status(plant: Plant, steps: int) -> dict[str, Any]:
    damages = {name: each.model_dump() for name, each in plant.damages.items()}
    return {"faults": plant.faults, "damages": damages, "time": steps}


def _array(at: Reading, values: Mapping[str, float], units: str) -> dict[str, Any]:
    return {"ids": list(values), "values": list(values.values()), "units": units, "time": at.number}


class _Link:
    """Our federate. Every wait on a peer has a deadline, which HELICS's own calls lack."""

    def __init__(self, helics: Any, federate: Any, timeout_s: float) -> None:
        self._helics, self._federate, self._timeout_s = helics, federate, timeout_s
        self._commands = federate.register_subscription(COMMANDS)
        self._topics = {name: federate.register_publication(name, "string") for name in _TOPICS}

    @classmethod
    @contextmanager
    def opened(cls, helics: Any, port: int, timeout_s: float) -> Iterator["_Link"]:
        info = helics.helicsCreateFederateInfo()
        info.core_type = "zmq"
        info.core_init = (
            f"--federates=1 --broker_address=tcp://{_HOST} --brokerport={port} {_options()} "
            f"--timeout={1000 * timeout_s:.0f} --networktimeout={1000 * timeout_s:.0f}"
        )
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        quiet = helics.HELICS_PROPERTY_INT_LOG_LEVEL, helics.HELICS_LOG_LEVEL_NO_PRINT
        helics.helicsFederateInfoSetIntegerProperty(info, *quiet)
        federate = helics.helicsCreateValueFederate(NAME, info)
        core = helics.helicsFederateGetCore(federate)
        try:
            yield cls(helics, federate, timeout_s)
        except BaseException as error:
            # So that no peer waits for us. The federate's own call would wait for its last one.
            with suppress(helics.HelicsException):
                helics.helicsCoreGlobalError(core, 1, (str(error) or "interrupted").encode())
            raise
        else:
            helics.helicsFederateDisconnect(federate)
        finally:
            with suppress(helics.HelicsException):
                helics.helicsCoreDisconnect(core)

    def start(self) -> None:
        self._helics.helicsFederateEnterExecutingModeAsync(self._federate)
        self._wait("the federation was not complete")
        self._helics.helicsFederateEnterExecutingModeComplete(self._federate)

    def orders(self, number: int) -> str:
        self._helics.helicsFederateRequestTimeAsync(self._federate, number - 0.5)
        self._wait(f"the orders for step {number} had not come")
        self._helics.helicsFederateRequestTimeComplete(self._federate)
        if not self._commands.is_updated():
            raise FederationError(
                f"Nothing came on {COMMANDS} for step {number}: the controller left without "
                f"sending `{END}`, skipped a time, or publishes under another name."
            )
        return str(self._commands.string)

    def publish(self, **messages: Any) -> None:
        for topic, message in messages.items():
            self._topics[topic].publish(json.dumps(message))

    def _wait(self, what: str) -> None:
        started = time.monotonic()
        while not self._helics.helicsFederateIsAsyncOperationCompleted(self._federate):
            if (waited := time.monotonic() - started) > self._timeout_s:
                raise FederationError(
                    f"After {self._timeout_s:g} s {what}: a peer has died, has not come, or "
                    "needs a longer --timeout."
                )
            time.sleep(min(_POLL_S + waited / 20, 0.05))


def _options() -> str:
    return f"--local_interface=tcp://{_HOST} --loglevel=no_print"


@contextmanager
def _broker(helics: Any, port: int, federates: int) -> Iterator[None]:
    if not _are_free(port, 2):
        raise InputError(f"port {port} or {port + 1} is in use", field="--port")
    options = f"--federates={federates} --port={port} --portstart={port + 2} {_options()}"
    broker = helics.helicsCreateBroker("zmq", "", options)
    try:
        yield
    finally:
        helics.helicsBrokerWaitForDisconnect(broker, 2000)  # the peers' last calls go through it
        helics.helicsBrokerDisconnect(broker)


def _are_free(first: int, count: int) -> bool:
    try:
        with ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server((_HOST, port)))
    except (OSError, OverflowError):
        return False
    return True


def _free_port() -> int:
    for _ in range(100):
        with socket.create_server((_HOST, 0)) as probe:
            port: int = probe.getsockname()[1]
        if _are_free(port, _PORTS):
            return port
    raise FederationError(f"No {_PORTS} ports in a row are free; name the first with --port.")
