"""The `[storm]` table of a scenario."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from feeders.scenario.schema import BusName, NonNegative, Positive, Schema

MOST_WINDOW_STEPS = 48

Name = Annotated[str, Field(min_length=1)]
Factors = Annotated[list[Annotated[float, Field(ge=0, le=10)]], Field(min_length=1)]


class Damage(Schema):
    name: Name | None = None  # the line's, if left out
    line: Name
    repair_min: Positive


class Depot(Schema):
    name: Name
    bus: str | None = None  # not needed with a table of travel times


class Crew(Schema):
    name: Name
    depot: Name


class StormGenerator(Schema):
    """With `bus` and `kw` it is added to the feeder; without them it is one of the feeder's own."""

    name: Name
    bus: BusName | None = None
    kw: Positive | None = None
    kva: Positive | None = None
    forming: bool = True
    profile: list[Annotated[float, Field(ge=0, le=1)]] = Field(default=[1.0], min_length=1)

    @model_validator(mode="after")
    def _is_added_or_named(self) -> Self:
        if (self.bus is None) != (self.kw is None) or (self.kva and self.kw is None):
            raise ValueError("a new generator needs bus and kw; the feeder's own needs only name")
        if self.bus and not re.fullmatch(r"[\w\-]+", self.name):
            raise ValueError("a new generator's name may hold only letters, digits, _ and -")
        if self.kva and self.kw and self.kva < self.kw:
            raise ValueError("kva cannot be below kw")
        return self


class Profile(Schema):
    """A factor on the demand for each step. The last one holds from then on."""

    factors: Factors
    loads: list[str] | None = Field(default=None, min_length=1)  # all, if left out


class Event(Schema):
    at_min: NonNegative
    kind: Literal["repair-time", "road-blocked", "road-open", "new-damage"]
    damage: Name
    line: Name | None = None
    repair_min: Positive | None = None

    @model_validator(mode="after")
    def _has_its_own_keys(self) -> Self:
        for key, value, is_needed in (
            ("line", self.line, self.kind == "new-damage"),
            ("repair_min", self.repair_min, self.kind in ("new-damage", "repair-time")),
        ):
            if is_needed != (value is not None):
                raise ValueError(f"a {self.kind} event {'needs' if is_needed else 'has no'} {key}")
        return self


class StormSection(Schema):
    step_min: Positive = 10.0
    window_min: Positive = 60.0
    speed_kmh: Positive = 30.0
    km_per_unit: Positive | None = None  # of the coordinates
    travel_min: dict[str, dict[str, NonNegative]] = {}
    cost_per_kwh: Positive = 1.0
    load_costs: dict[str, Positive] = {}
    profiles: list[Profile] = []
    damages: list[Damage] = []
    depots: list[Depot] = []
    crews: list[Crew] = Field(min_length=1)
    generators: list[StormGenerator] = []
    events: list[Event] = []

    @property
    def window_steps(self) -> int:
        return round(self.window_min / self.step_min)

    @model_validator(mode="after")
    def _window_is_whole_steps(self) -> Self:
        steps = self.window_min / self.step_min
        if not 1 <= steps <= MOST_WINDOW_STEPS or abs(steps - round(steps)) > 1e-9:
            raise ValueError(f"window_min must be 1 to {MOST_WINDOW_STEPS} whole times step_min")
        return self
