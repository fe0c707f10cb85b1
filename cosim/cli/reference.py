"""Runs the built-in scenarios again, and sets the figures beside those on record."""

import time
from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from cosim.api import run
from cosim.report.terminal import table
from cosim.result import Result
from cosim.results.wording import figure
from cosim.studies.arguments import Progress
from feeders.errors import InputError, suggestion
from feeders.scenario import catalogue
from validation import references
from validation.references import Line

_QUICK_CPU_SECONDS = 6.0


def chosen(names: Sequence[str], everything: bool) -> list[str]:
    known = catalogue.scenarios()
    for name in names:
        if name not in known:
            raise InputError(f"there is no such built-in scenario{suggestion(name, known)}", name)
    return list(names) or [name for name in known if everything or is_quick(name)]


def is_quick(scenario: str) -> bool:
    on_record = references.recorded(scenario)
    return on_record is not None and on_record.cpu_seconds <= _QUICK_CPU_SECONDS


def rerun(scenario: str, record: bool = False, progress: Progress | None = None) -> list[Line]:
    on_record, started = references.recorded(scenario), time.process_time()
    if on_record is None and not record:
        raise InputError("nothing is recorded for it yet; use --record", scenario)
    result = run(scenario, seed=on_record.seed if on_record else 0, progress=progress)
    if result.ending == "interrupted":
        raise KeyboardInterrupt
    now = figures(result, [each.name for each in references.published(scenario).figures])
    if record:
        reference = references.Recorded(
            controller=result.controller,
            seed=result.seed,
            versions=result.versions,
            cpu_seconds=round(time.process_time() - started, 1),
            figures=references.with_tolerances(now),
        )
        references.record(scenario, reference)
    return references.side_by_side(scenario, now)


def figures(result: Result, published: Sequence[str]) -> dict[str, float]:
    """Those that are always recorded, and any other of ours that the paper printed too."""
    steps = result.steps
    always = {
        "holds": result.holds,
        "converged": result.converged,
        "objective": result.objective,
        "served_kw": result.served_kw,
        "final_served_kw": steps[-1].served_kw,
        "v_min_pu": min((step.v_min_pu for step in steps if step.v_min_pu), default=None),
        "v_max_pu": max((step.v_max_pu for step in steps if step.v_max_pu), default=None),
        "iterations": result.iterations,
    }
    others = {
        "operations": sum(len(step.switched) for step in steps),
        "steps": len(steps),
        "agents": result.agents,
        **{f"details.{key}": value for key, value in result.details.items()},
    }
    found = always | {name: others.get(name) for name in published if name not in always}
    return {name: float(value) for name, value in found.items() if isinstance(value, int | float)}


def lines_view(scenario: str, lines: Sequence[Line]) -> RenderableType:
    rows = [
        (
            line.name,
            figure(line.published.value if line.published else None, ",.6g"),
            line.published.where if line.published else "",
            figure(line.recorded.value if line.recorded else None, ",.6g"),
            figure(line.now, ",.6g"),
            figure(line.recorded.tolerance if line.recorded else None, ",.2g"),
            "DRIFT" if line.has_drifted else "",
        )
        for line in lines
    ]
    notes = [f"{e.name}: {e.published.note}" for e in lines if e.published and e.published.note]
    headings = ("Figure", "Published", "Where", "Recorded", "Now", "Tolerance", "")
    return Group(
        Text(scenario, style="bold"),
        table(headings, rows, left=(0, 2)),
        *(Text(note, style="dim") for note in notes),
        Text(),
    )
