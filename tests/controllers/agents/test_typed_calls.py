"""Calls to agents: mypy checks them, and a subclass's override answers them."""

import pytest

from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver

PREAMBLE = """
from controllers.agents.driver import Driver

class Meter:
    def __init__(self, kw: float) -> None: ...
    def read(self, scale: float) -> float: return scale
    def hear(self, inbox: list[float], exact: bool) -> None: ...

class Relay:
    def trip(self) -> None: ...

driver: Driver
meters = driver.spawn(Meter, [(1.0,)])
"""
RIGHT = [
    "kw: list[float] = meters.broadcast(Meter.read, 2.0)",
    "meters.scatter(Meter.hear, [[1.0]], exact=True)",
]
WRONG = [
    "meters.broadcast(Meter.raed, 2.0)",
    "meters.broadcast(Meter.read, 'two')",
    "meters.broadcast(Meter.read)",
    "meters.broadcast(Relay.trip)",
    "name: str = meters.ask(Meter.read, 2.0)",
    "meters.scatter(Meter.hear, ['inbox'], True)",
    "meters.scatter(Meter.hear, [[1.0]], exactly=True)",
    "driver.spawn(Meter, [('one',)])",
    "driver.spawn(Meter, [(1.0, 2.0)])",
]


@pytest.mark.slow
def test_a_misspelt_method_or_a_wrong_argument_fails_mypy(refused_by_mypy):
    """Controllers see only `Agents`, so this holds in process and on Dask alike."""
    assert refused_by_mypy(PREAMBLE + "\n".join(RIGHT + WRONG)) == WRONG


class Meter:
    def __init__(self, kw):
        self.kw = kw

    def read(self, offset, scale=1):
        return scale * self.kw + offset


class ReversedMeter(Meter):
    def read(self, offset, scale=1):
        return -super().read(offset, scale)


def test_each_group_gets_its_own_calls_and_runs_its_own_override():
    driver = Driver(Context(), Effort())
    plain, reverse = driver.spawn(Meter, [(1,), (2,)]), driver.spawn(ReversedMeter, [(3,), (4,)])
    assert plain.broadcast(Meter.read, 0, scale=10) == [10, 20]
    assert reverse.scatter(Meter.read, [100, 200]) == [-103, -204]
    assert reverse.only([1]).ask(Meter.read, 0) == -4
