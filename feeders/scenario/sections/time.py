"""The tables of a scenario that runs through time. docs/time.md describes each key."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from feeders.scenario.schema import BusName, NonNegative, Positive, Schema

Percent = Annotated[float, Field(ge=0, le=100)]
Efficiency = Annotated[float, Field(gt=0, le=100)]
ColdFactor = Annotated[float, Field(ge=1, le=10)]


class Time(Schema):
    step_min: Positive = 60.0
    start_hour: NonNegative | None = None  # if given, the feeder's own shapes are followed
    # By a load or generator, or a pattern: a LoadShape's name, or a factor for each hour.
    shapes: dict[str, str | list[float]] = {}
    repair_min: dict[str, Positive] = {}  # by fault
    grid_back_min: Positive | None = None  # the grid is off until then

    @model_validator(mode="after")
    def _shapes_have_factors(self) -> Self:
        for name, shape in self.shapes.items():
            if not shape or (isinstance(shape, list) and min(shape) < 0):
                raise ValueError(f"the shape of {name} needs factors, and none below zero")
        return self


class Islands(Schema):
    forming: list[str] = Field(min_length=1)
    voltage_pu: Annotated[float, Field(ge=0.7, le=1.3)] | None = None  # the band's middle


class ColdCurve(Schema):
    factor: ColdFactor | None = None
    plateau_min: NonNegative = 30.0
    decay_min: NonNegative = 30.0


class ColdLoadSection(ColdCurve):
    loads: dict[str, ColdCurve] = {}  # where one differs
    blackout: bool | None = None  # all loads start cold; if left out, where the supply is rationed

    @model_validator(mode="after")
    def _has_a_factor(self) -> Self:
        if self.factor is None and all(each.factor is None for each in self.loads.values()):
            raise ValueError("it needs a factor, for all loads or under loads")
        return self


class Unit(Schema):
    """With `bus` it is added to the feeder. Without, it amends one of the feeder's own."""

    name: Annotated[str, Field(min_length=1)]
    bus: BusName | None = None
    kw: Positive | None = None
    kva: Positive | None = None
    kvar: NonNegative | None = None  # the most that it gives or takes

    @model_validator(mode="after")
    def _has_its_ratings(self) -> Self:
        if self.bus is not None and self.kw is None:
            raise ValueError("a new unit needs kw")
        if self.kva and self.kw and self.kva < self.kw:
            raise ValueError("kva cannot be below kw")
        return self


class GeneratorUnit(Unit):
    fuel_kwh: NonNegative | None = None  # the electrical energy that its fuel can give


class StorageUnit(Unit):
    """What a new one leaves out is as OpenDSS has it: full, 20% reserve, 90% each way."""

    kwh: Positive | None = None
    stored_pct: Percent | None = None
    reserve_pct: Percent | None = None
    charge_efficiency_pct: Efficiency | None = None
    discharge_efficiency_pct: Efficiency | None = None

    @model_validator(mode="after")
    def _has_a_capacity(self) -> Self:
        if self.bus is not None and self.kwh is None:
            raise ValueError("a new storage unit needs kwh")
        return self
