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
from feeders.errors import InputError, NoPlanError, suggestion
from feeders.scenario import catalogue
from feeders.scenario.scenario import load_scenario
from validation import references
from validation.references import METHODS, Line, Method

_QUICK_CPU_SECONDS = 6.0


def chosen(names: Sequence[str], everything: bool) -> list[str]:
    known = catalogue.scenarios()
    for name in names:
        if name not in known:
            raise InputError(f"there is no such built-in scenario{suggestion(name, known)}", name)
    return list(names) or [name for name in known if everything or is_quick(name)]


def is_quick(scenario: str, method: Method = "ours") -> bool:
    on_record = references.recorded(scenario, method)
    return on_record is not None and on_record.cpu_seconds <= _QUICK_CPU_SECONDS


def methods(scenario: str, everything: bool, as_published: bool, record: bool) -> Sequence[Method]:
    """A paper's own method can be slow: unasked, it is only checked, and only if it is quick."""
    if as_published:
        return ["as published"]
    if load_scenario(scenario).timed_keys:  # no paper's method can run it
        return ["ours"]
    is_checked = not record and is_quick(scenario, "as published")
    is_known = record or references.recorded(scenario, "as published") is not None
    return METHODS if (everything and is_known) or is_checked else ["ours"]


def rerun(
    scenario: str,
    wanted: Sequence[Method] = ("ours",),
    record: bool = False,
    progress: Progress | None = None,
) -> list[Line]:
    now = {method: _run(scenario, method, record, progress) for method in wanted}
    return references.side_by_side(scenario, now)


def _run(
    scenario: str, method: Method, record: bool, progress: Progress | None
) -> dict[str, float]:
    on_record, started = references.recorded(scenario, method), time.process_time()
    if on_record is None and not record:
        raise InputError(f"nothing is recorded for it yet ({method}); use --record", scenario)
    seed, controller, versions = on_record.seed if on_record else 0, "", {}
    try:
        result = run(scenario, as_published=method != "ours", seed=seed, progress=progress)
    except NoPlanError:
        now = {"holds": 0.0, "converged": 0.0}
    else:
        if result.ending == "interrupted":
            raise KeyboardInterrupt
        now = figures(result, [each.name for each in references.published(scenario).figures])
        controller, versions = result.controller, result.versions
    if record:
        reference = references.Recorded(
            controller=controller,
            seed=seed,
            versions=versions,
            cpu_seconds=round(time.process_time() - started, 1),
            figures=references.with_tolerances(now),
        )
        references.record(scenario, reference, method)
    return now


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
        "served_kwh": result.timeline and result.timeline.served_kwh,
        "unserved_kwh": result.timeline and result.timeline.unserved_kwh,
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
            *(figure(line.cells[method].value, ",.6g") for method in METHODS),
            "\n".join(
                f"DRIFT ({method}) from {cell.recorded.value:,.6g} ± {cell.recorded.tolerance:,.2g}"
                for method, cell in line.cells.items()
                if cell.recorded and cell.has_drifted
            ),
        )
        for line in lines
    ]
    notes = [f"{e.name}: {e.published.note}" for e in lines if e.published and e.published.note]
    source = {m: "" if lines[0].cells[m].was_run else "\n(on record)" for m in METHODS}
    headings = (
        *("Figure", "The paper", "Where"),
        *(f"Its method here{source['as published']}", f"Our method{source['ours']}", ""),
    )
    return Group(
        Text(scenario, style="bold"),
        table(headings, rows, left=(0, 2, 5)),
        *(Text(note, style="dim") for note in notes),
        Text(),
    )
