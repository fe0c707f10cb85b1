"""What a run or a validation gives back."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from cosim.records import (
    Allowance,
    Attempt,
    Boundary,
    Crew,
    Layout,
    Profile,
    Record,
    Residuals,
    Step,
    Verdict,
    Violation,
)
from feeders.plan import Plan

if TYPE_CHECKING:
    from pandas import DataFrame


class Result(Record):
    """A plan and its replay. The fields are those of result.json; see docs/results.md."""

    format: Literal[1] = 1
    scenario: str
    controller: str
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
    attempts: list[Attempt] = []
    corrections: list[str] = []
    notes: list[str] = []
    allowances: list[Allowance] = []
    crews: list[Crew] = []
    boundaries: list[Boundary] = []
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

    @property
    def violations(self) -> list[Violation]:
        return [each for step in self.steps for each in step.violations]

    def table(self, name: str = "steps") -> "DataFrame":
        """`steps`, `switching`, `violations`, `voltages`, `loadings`, `attempts`, `residuals`,
        `crews` or `boundaries`, as a pandas frame."""
        from cosim.tables import frame

        return frame(self, name)

    def save(self, folder: str | Path) -> None:
        """Write the files that `--out` writes."""
        from cosim.storage import save

        save(self, Path(folder))

    def __str__(self) -> str:
        from cosim.display import as_text, result_view

        return as_text(result_view(self))

    def _repr_html_(self) -> str:
        from cosim.report import render_summary

        return render_summary(self)

    def __repr__(self) -> str:
        return f"<Result {self.scenario}, {self.controller}: {self.verdict}>"
