"""Every controller that fits a scenario, beside the central MILP."""

from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

from controllers.registry import THROUGH_TIME, controller_class, fitting
from cosim.api import Own, own_controller, run
from cosim.result import Result
from cosim.studies.arguments import Progress, ScenarioSource, resolve_scenario
from feeders.errors import NoPlanError
from feeders.opendss.engines import DEFAULT_ENGINE

if TYPE_CHECKING:
    from pandas import DataFrame


class Row(NamedTuple):
    controller: str
    first_verdict: str | None = None  # before any correction
    verdict: str = "no plan"
    converged: bool | None = None
    steps: int | None = None
    served_kw: float | None = None  # summed over the steps
    objective: float | None = None
    gap_pct: float | None = None  # by how much it is worse than `central`
    iterations: int | None = None
    messages: int | None = None
    seconds: float | None = None
    final_served_kw: float | None = None


SHOWN = {
    "controller": ("Controller", ""),
    "first_verdict": ("First\nplan", ""),
    "verdict": ("After\nrepair", ""),
    "converged": ("Con-\nverged", "?"),
    "steps": ("Steps", ".0f"),
    "served_kw": ("Served\nkW-steps", ",.0f"),
    "objective": ("Objective", ",.6g"),
    "gap_pct": ("Gap\n%", ".2f"),
    "iterations": ("Iter-\nations", ",.0f"),
    "messages": ("Messages", ",.0f"),
    "seconds": ("Time\ns", ".1f"),
}


def compare(
    scenario: ScenarioSource,
    *,
    controllers: Sequence[str | Own] = (),
    as_published: bool = False,
    faults: Sequence[str] = (),
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
    switches_only: bool = False,
    seed: int = 0,
    engine: str = DEFAULT_ENGINE,
    time_limit_s: float | None = None,
    progress: Progress | None = None,
) -> "DataFrame":
    """One row for each controller; by default, all that fit. The time limit is for each.

    A user's own controllers and agents may stand among the names.
    A published form gets a further row, if no controller is named or with `as_published`.
    """
    from pandas import DataFrame

    resolved = resolve_scenario(scenario, faults, supply_kw, switches, switches_only=switches_only)
    wanted = [controllers] if isinstance(controllers, str | type) else list(controllers)
    able = [name for name in fitting(resolved) if name in THROUGH_TIME or not resolved.timed_keys]
    has_published = as_published or not (wanted or resolved.timed_keys)
    published = fitting(resolved, as_published=True) if has_published else []
    runs: dict[str, dict[str, Any]] = {}
    for name in wanted or able:
        if not isinstance(name, str):
            label, _ = own_controller(name, resolved)
            labels = (f"{label} {n}" if n > 1 else label for n in count(1))
            runs[next(each for each in labels if each not in runs)] = {"controller": name}
            continue
        controller_class(name, resolved)
        runs[name] = {"controller": name}
        if name in published:
            runs[f"{name} as published"] = {"controller": name, "as_published": True}
    options: dict[str, Any] = {"seed": seed, "engine": engine, "time_limit_s": time_limit_s}
    results: dict[str, Result] = {}
    for label, which in runs.items():
        show = progress and partial(_show, progress, label)
        try:
            results[label] = run(resolved, progress=show, **which, **options)
        except NoPlanError:
            continue
        if results[label].ending == "interrupted":
            raise KeyboardInterrupt
    central = results.get("central")
    return DataFrame([_row(n, results[n], central) if n in results else Row(n) for n in runs])


def _show(progress: Progress, name: str, text: str) -> None:
    progress(f"{name}, {text}")


def _row(label: str, result: Result, central: Result | None) -> Row:
    gap = None
    if central is not None and central.objective and result.objective is not None:
        sign = 1 if result.minimises else -1
        gap = 100 * sign * (result.objective - central.objective) / abs(central.objective) + 0.0
    return Row(
        label,
        result.attempts[0].verdict,
        result.verdict,
        result.converged,
        len(result.steps),
        result.served_kw,
        result.objective,
        gap,
        result.iterations,
        result.messages,
        result.seconds,
        result.final_served_kw,
    )
