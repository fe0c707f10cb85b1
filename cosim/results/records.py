"""The parts of result.json. Each is documented in docs/results.md."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from feeders.opendss.text.spelling import respelled

Position = tuple[float, float]
Verdict = Literal["pass", "fail"]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Violation(Record):
    step: int
    rule: str
    element: str
    phase: int | None
    value: float | None
    limit: float | None
    unit: str
    message: str

    def __str__(self) -> str:
        return self.message


class Switched(Record):
    name: str
    action: Literal["open", "close"]


class Step(Record):
    """One step. Every figure is from AC power flow, unless it is called linear."""

    number: int
    served_kw: float
    source_kw: float
    source_kvar: float
    generation_kw: float
    losses_kw: float
    supply_kw: float | None
    loads_served: int
    v_min_pu: float | None
    v_max_pu: float | None
    secondary_v_min_pu: float | None
    secondary_v_max_pu: float | None
    max_loading_pct: float
    max_voltage_error_pu: float | None
    linear_source_kw: float | None
    switched: list[Switched]
    violations: list[Violation]
    warnings: list[Violation] = []
    customers_served: int | None = None
    max_unbalance_pct: float | None = None
    uncorrected_voltage_error_pu: float | None = None
    uncorrected_loading_error_pct: float | None = None
    unserved_kw: float | None = None  # at rated voltage


class SheetAction(Record):
    """One row of sheet.csv."""

    element: str  # as the user spells it
    action: str
    value: int | float | str | None = None
    kvar: float | None = None
    voltage_pu: float | None = None


class SheetItem(Record):
    """One numbered line of the switching sheet. The figures are AC, once it is done."""

    number: int
    step: int
    instruction: str
    place: str = ""
    note: str = ""
    minutes: float | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    max_loading_pct: float | None = None
    customers_out: int | None = None
    breaks_a_limit: bool = False
    actions: list[SheetAction]


class Sheet(Record):
    items: list[SheetItem]
    remarks: list[str]  # to be read before the first item
    on_manual: list[str]  # regulators
    back_fed: list[str]


class Customers(Record):
    total: int  # with supply in the intact feeder
    interrupted: int  # by the faults, or by the plan at the end of any step
    restored: int  # of those, at the last step


class SingleLoads(Record):
    """Those that a plan drops while their bus is live, apart from the dispatchable ones."""

    count: int
    kw: float


class DeviceDuty(Record):
    """A live recloser, relay or fuse at one step."""

    step: int
    device: str
    load_a: float
    pickup_a: float | None
    residual_a: float
    ground_pickup_a: float | None
    fault_a: float | None  # of the fault in its zone that it sees least well
    fault_kind: str | None
    fault_bus: str | None
    fault_pickup_a: float | None
    fed_backwards: bool


class Profile(Record):
    """One step at every node and branch, in the order of the layout."""

    voltages_pu: list[float]
    linear_voltages_pu: list[float | None]
    loadings_pct: list[float]
    linear_loadings_pct: list[float | None]
    open_branches: list[int]
    faulted_branches: list[int]
    faulted_buses: list[int]
    uncorrected_voltages_pu: list[float | None] | None = None
    uncorrected_loadings_pct: list[float | None] | None = None


class Layout(Record):
    """The network's shape, as columns, so that a stored result can be drawn again."""

    buses: list[str]
    bus_positions: list[Position | None]
    bus_is_primary: list[bool]
    bus_zones: list[int]
    bus_clusters: list[int | None]
    bus_distances: list[float | None]
    distance_unit: str
    source_buses: list[int]
    node_buses: list[int]
    node_phases: list[int]
    branches: list[str]
    branch_buses: list[tuple[int, int]]
    switches: list[int]
    load_kw: float
    band_pu: tuple[float, float]
    spellings: dict[str, str] = {}  # the user's own, where it differs: `Line.sw4` is `Line.Sw4`

    def spelled(self, text: str) -> str:
        return respelled(text, self.spellings)


class Allowance(Record):
    """A limit that the intact feeder already breaks, and the value that stands in for it."""

    element: str
    phase: int | None
    limit: float
    allowed: float
    unit: str
    intact: float | None = None  # `allowed` is this value with the scenario's slack


class Attempt(Record):
    """One plan of the correction loop, and how its replay went."""

    number: int
    verdict: Verdict
    converged: bool
    objective: float
    served_kw: float
    max_voltage_error_pu: float | None
    violations: dict[str, int]
    iterations: int
    chosen: bool


class PlainPlan(Record):
    """The faults isolated, and all else left to the feeder's own controls."""

    verdict: Verdict
    objective: float
    served_kw: float  # summed over the steps


class Residuals(Record):
    iterations: list[int] = []
    phases: list[str] = []
    primal: list[float] = []
    dual: list[float] = []


class CrewActivity(Record):
    kind: Literal["travel", "repair", "wait"]
    site: str  # the damage that it heads for or works on
    start_min: float
    end_min: float


class Crew(Record):
    name: str
    depot: str
    timetable: list[CrewActivity]
    path: list[Position]  # from the depot, in the feeder's coordinates; empty without them


class Boundary(Record):
    """The power into one distribution system from the grid, at each step."""

    name: str
    planned_kw: list[float]
    ac_kw: list[float]
    ac_kvar: list[float]


class Store(Record):
    """A battery, or a generator's fuel. The lists have each step, and the energy at its end."""

    name: str
    capacity_kwh: float
    reserve_kwh: float
    initial_kwh: float
    kw: list[float]  # negative while it charges
    stored_kwh: list[float]


class Island(Record):
    step: int
    source: str  # the unit that forms it
    zones: list[int]
    served_kw: float
    source_kw: float
    source_kvar: float


class Timeline(Record):
    """What is served is as AC measured it. Demand is at rated voltage, with no cold load."""

    step_min: float
    start_hour: float | None
    served_kwh: float
    unserved_kwh: float
    demand_kw: list[float]
    unserved_kw: list[float]
    stores: list[Store]
    islands: list[Island]
