"""The `[transmission]` table of a scenario."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from feeders.scenario.schema import NonNegative, Positive, Schema

# An underscore parts a system's name from the names of its elements.
PlainName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9\-]*$")]


class DistributionSystem(Schema):
    """A feeder behind a substation at one bus of the grid. Its names are the feeder's own."""

    name: PlainName
    bus: str
    feeder: str
    load_mw: Positive | None = None  # scales the whole feeder to this load
    limit_mw: Positive | None = None  # on the boundary power, in either direction
    weight: Positive = 1.0  # multiplies every priority
    priority: dict[str, Positive] = {}
    min_mw: dict[str, NonNegative] = {}  # of a generator while it runs


class Renewable(Schema):
    name: PlainName
    bus: str
    max_mw: Positive
    min_mw: NonNegative = 0.0

    @model_validator(mode="after")
    def _range_is_open(self) -> Self:
        if self.min_mw > self.max_mw:
            raise ValueError("min_mw cannot be above max_mw")
        return self


class TransmissionSection(Schema):
    systems: list[DistributionSystem] = Field(min_length=1)
    renewables: list[Renewable] = []
    replace_loads: bool = False  # whether a system stands in for the grid's own load at its bus
    min_step_minutes: Positive = 5.0
    max_step_minutes: Positive = 15.0
    max_frequency_deviation_hz: Positive = 0.5
    reserve_share: Annotated[float, Field(ge=0, le=1)] = 1.0  # of any one unit's output

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_step_minutes > self.max_step_minutes:
            raise ValueError("min_step_minutes cannot be above max_step_minutes")
        for key, listed in (("systems", self.systems), ("renewables", self.renewables)):
            names = [each.name.lower() for each in listed]
            if twice := next((name for name in names if names.count(name) > 1), None):
                raise ValueError(f"{key} has the name {twice} twice")
        return self
