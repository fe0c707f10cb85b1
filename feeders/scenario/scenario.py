"""The scenario file: what happened to which feeder, and what the plan must respect."""

import tomllib
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from feeders.errors import InputError
from feeders.files import read_text
from feeders.scenario import catalogue
from feeders.scenario.schema import BusName, DssName, NonNegative, Positive, Schema, checked
from feeders.scenario.sections.communication import Communication
from feeders.scenario.sections.sequence import SequenceSection
from feeders.scenario.sections.storm import StormSection
from feeders.scenario.sections.time import (
    ColdLoadSection,
    GeneratorUnit,
    Islands,
    StorageUnit,
    Time,
)
from feeders.scenario.sections.transmission import TransmissionSection

MAX_STEPS = 200
_TIMED_KEYS = {  # load pickup takes them all
    "sequence": ("time", "cold_load"),
    "storm": ("cold_load", "storage", "generators"),
    "transmission": (),
}


class Supply(Schema):
    """Limits on all sources together. A list has one value for each step."""

    kw: list[NonNegative] | None = Field(default=None, min_length=1, max_length=MAX_STEPS)
    kvar: list[NonNegative] | None = Field(default=None, min_length=1, max_length=MAX_STEPS)
    reverse_kw: bool = True
    reverse_kvar: bool = True


class Loads(Schema):
    """Each name is a load, or `Bus.name` for all the loads at a bus."""

    priority: dict[str, Positive] = {}
    dispatchable: list[str] = []
    switchable: bool = True  # if not, a live load is served, unless it is dispatchable
    stay_restored: bool = True  # if not, a load may be shed again
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None


class Switchgear(Schema):
    """What sets one switch apart from the others."""

    locked: bool = False  # in its normal state
    cost_kw: NonNegative | None = None  # in place of `switch_cost_kw`
    manual: bool = False  # a crew must go there
    operating_min: NonNegative = 0.0


class Limits(Schema):
    v_min_pu: Annotated[float, Field(ge=0.7, lt=1.3)] = 0.95
    v_max_pu: Annotated[float, Field(gt=0.7, le=1.3)] = 1.05
    secondary_voltages: bool = False
    ratings: Literal["emergency", "normal"] = "emergency"
    allow_intact_voltages: bool = True
    allow_intact_loadings: bool = True
    # Beyond the intact value, and only of a limit that the intact feeder already breaks.
    intact_slack_pu: Annotated[float, Field(ge=0, le=0.1)] = 0.005
    intact_slack_pct: Annotated[float, Field(ge=0, le=100)] = 5.0
    operations_per_step: Annotated[int, Field(ge=1)] | None = None
    # Each of these turns a warning into a rule.
    intermediate_states: bool = False
    protection: bool = False
    unbalance_pct: Annotated[float, Field(gt=0, le=100)] | None = None

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        return self


class Controls(Schema):
    """`fixed` holds a device where the intact feeder has it."""

    taps: Literal["free", "fixed"] = "free"
    capacitors: Literal["free", "fixed"] = "free"


class AddedPv(Schema):
    name: DssName
    bus: BusName
    kva: Positive
    kw: NonNegative | None = None  # what the sun gives; the inverter's rating if left out


class AddedTie(Schema):
    name: DssName
    bus1: BusName
    bus2: BusName
    length_km: Positive
    z1_ohm_per_km: tuple[NonNegative, NonNegative]
    z0_ohm_per_km: tuple[NonNegative, NonNegative]
    normal_amps: Positive = 400
    emergency_amps: Positive = 600


class Scenario(Schema):
    format: Literal[1] = 1
    name: str = ""
    description: str = ""
    feeder: str
    controller: str = "branch-exchange"
    faults: list[str] = []
    switches: list[str] = []
    switchgear: dict[str, Switchgear] = {}  # by a switch's name, or a pattern
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    switch_cost_kw: NonNegative = 1.0
    supply: Supply = Supply()
    loads: Loads = Loads()
    limits: Limits = Limits()
    controls: Controls = Controls()
    communication: Communication = Communication()
    pv: list[AddedPv] = []
    ties: list[AddedTie] = []
    storage: list[StorageUnit] = []
    generators: list[GeneratorUnit] = []
    time: Time | None = None
    islands: Islands | None = None
    cold_load: ColdLoadSection | None = None
    sequence: SequenceSection | None = None
    storm: StormSection | None = None
    transmission: TransmissionSection | None = None
    folder: Path = Field(default=Path(), exclude=True)  # where its relative paths start
    settings: dict[str, dict[str, bool | int | float | str]] = {}  # by controller

    @property
    def problem(self) -> str:
        """Which kind of problem the scenario poses, and so which controllers fit it."""
        return next(iter(self._sections), "pickup")

    @property
    def _sections(self) -> list[str]:
        return [key for key in ("sequence", "storm", "transmission") if getattr(self, key)]

    @property
    def timed_keys(self) -> list[str]:
        """Those that make it run through time."""
        tables = ("time", "islands", "cold_load", "storage", "generators")
        given = [key for key in tables if getattr(self, key)]
        return given + ["loads.stay_restored"] * (not self.loads.stay_restored)

    def refuse_timed_keys(self, who: str, instead: str = "") -> None:
        if keys := self.timed_keys:
            raise InputError(f"{who} cannot honour it{instead and '; '}{instead}", field=keys[0])

    @property
    def loads_are_switchable(self) -> bool:
        """Whether a plan may drop a single load in a live zone."""
        return self.loads.switchable and (self.sequence is None or self.sequence.shedding)

    @property
    def step_count(self) -> int:
        return self.steps or len(self.supply.kw or self.supply.kvar or [0])

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(self._sections) > 1:
            raise ValueError(f"the tables {' and '.join(self._sections)} exclude each other")
        for key in self.timed_keys if self._sections else ():
            if key not in _TIMED_KEYS[self.problem]:
                raise ValueError(f"a {self.problem} problem cannot honour {key}")
        if self.sequence and self.cold_load and not self.time:
            raise ValueError("cold_load in a sequence needs time.step_min")
        for key in (
            sorted(self.time.model_fields_set - {"step_min"}) if self.sequence and self.time else ()
        ):
            raise ValueError(f"a sequence problem cannot honour time.{key}")
        for key, values in (("kw", self.supply.kw), ("kvar", self.supply.kvar)):
            if values is not None and len(values) != self.step_count:
                raise ValueError(
                    f"supply.{key} has {len(values)} values for {self.step_count} steps"
                )
        for key, added in (("pv", self.pv), ("ties", self.ties)):
            names = [each.name.lower() for each in added]
            if twice := next((name for name in names if names.count(name) > 1), None):
                raise ValueError(f"{key} has the name {twice} twice")
        return self


def load_scenario(source: str | Path) -> Scenario:
    """A built-in scenario by its name, or a TOML file."""
    path = catalogue.scenario_file(source)
    try:
        data = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}", where=str(path)) from None
    return checked(Scenario, {"name": path.stem, **data, "folder": path.parent}, where=str(path))
