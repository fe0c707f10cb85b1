"""The fields of result.json, which tables, plots and reports are made from."""

from typing import Any, Literal

from pydantic import Field, computed_field

from cosim.results.records import (
    Allowance,
    Attempt,
    Boundary,
    Crew,
    Customers,
    DeviceDuty,
    Layout,
    PlainPlan,
    Profile,
    Record,
    Residuals,
    Sheet,
    SingleLoads,
    Step,
    Timeline,
    Verdict,
    Violation,
)
from feeders.scenario.plan import Plan


class ResultData(Record):
    """docs/results.md describes each field."""

    format: Literal[1] = 1
    scenario: str
    controller: str
    as_published: bool = False
    verdict: Verdict
    converged: bool | None
    ending: str
    iterations: int
    objective: float | None
    minimises: bool = False
    bound: float | None
    seconds: float
    seed: int
    engine: str
    versions: dict[str, str]
    agents: int | None = None
    messages: int = 0
    message_bytes: int = 0
    message_rounds: int = 0
    message_loss: float = 0.0
    latency_ms: float | None = None
    distributed_seconds: float | None = None
    steps: list[Step]
    # A result of the first release has none of these four.
    customers: Customers | None = None
    single_loads: SingleLoads | None = None
    sheet: Sheet | None = None
    protection: list[DeviceDuty] = []
    attempts: list[Attempt] = []
    plain: PlainPlan | None = None
    corrections: list[str] = []
    notes: list[str] = []
    uncorrected_note: str = ""
    allowances: list[Allowance] = []
    crews: list[Crew] = []
    boundaries: list[Boundary] = []
    timeline: Timeline | None = None
    details: dict[str, Any] = {}
    residuals: Residuals = Residuals()
    layout: Layout
    profiles: list[Profile]
    plan: Plan = Field(exclude=True)
    scripts: list[str] = Field(exclude=True)

    @property
    def holds(self) -> bool:
        return self.verdict == "pass"

    @property
    def served_kw(self) -> float:
        """Summed over the steps."""
        return sum(step.served_kw for step in self.steps)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def final_served_kw(self) -> float:
        """At the last step."""
        return self.steps[-1].served_kw

    def demand_kw(self, step: int) -> float:
        """At rated voltage. Steps count from 1."""
        return self.timeline.demand_kw[step - 1] if self.timeline else self.layout.load_kw

    @property
    def warnings(self) -> list[Violation]:
        return [each for step in self.steps for each in step.warnings]

    @property
    def violations(self) -> list[Violation]:
        return [each for step in self.steps for each in step.violations]
