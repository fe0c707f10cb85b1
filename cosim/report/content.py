"""Chooses what a result's page holds, so that it stays light."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from cosim.report.drawing import charts, maps, timeline
from cosim.report.drawing.feeder import Feeder, StepState
from cosim.report.drawing.marks import Chart
from cosim.results import wording
from cosim.results.data import ResultData
from cosim.results.records import DeviceDuty, Sheet, SheetAction, SheetItem, Step, Violation
from feeders.errors import InputError

Subject = TypeVar("Subject")

MOST_VIOLATIONS = 200
MOST_DEVICES = 50
_MOST_MARKED = 50
_MOST_NODE_STEPS = 40_000  # each adds about 40 bytes to the page


def _if_it_applies(draw: Callable[[Subject], Chart | list[Chart]], subject: Subject) -> list[Chart]:
    try:
        drawn = draw(subject)
    except InputError:
        return []
    return drawn if isinstance(drawn, list) else [drawn]


def opening_step(result: ResultData) -> int:
    """The first that fails, or else the last."""
    return next((step.number for step in result.steps if step.violations), len(result.steps))


def detailed_steps(result: ResultData) -> set[int]:
    """The steps whose voltages and loadings the page holds: all, unless they are too many."""
    count = len(result.steps)
    most = max(_MOST_NODE_STEPS // len(result.layout.node_buses), 2)
    spread = np.linspace(1, count, min(most, count)).round().astype(int).tolist()
    return set(list(dict.fromkeys([opening_step(result), count, *spread]))[:most])


def drawings(result: ResultData) -> dict[str, Any]:
    feeder, detailed = Feeder.of(result), detailed_steps(result)
    colourings = maps.colourings(result)
    steps = [
        _step(StepState(result, step.number, feeder), colourings, step.number in detailed)
        for step in result.steps
    ]
    routes = _if_it_applies(lambda each: maps.crew_routes(each, feeder), result)
    return {
        "steps": steps,
        "opening": opening_step(result),
        "whole": {
            "restoration": [charts.restoration(result)],
            "residuals": _if_it_applies(charts.residuals, result),
            "timeline": [
                chart
                for draw in (timeline.state_of_charge, timeline.islands)
                for chart in _if_it_applies(draw, result)
            ],
            "crews": routes + _if_it_applies(charts.crew_timetable, result),
            "boundaries": _if_it_applies(charts.boundary_powers, result),
        },
    }


def _step(state: StepState, colourings: tuple[str, ...], is_detailed: bool) -> dict[str, Any]:
    step = state.step
    profile, error, remark = [], [], ""
    if is_detailed:
        drawn = {each: maps.step_map(state, each, with_values=True) for each in colourings}
        profile = _if_it_applies(charts.voltage_profile, state)
        error = _if_it_applies(charts.model_error, state)
        if not profile:
            remark = "No node is live." if state.is_solved else "The power flow has no solution."
        elif not error:
            remark = "The plan predicts no voltages or loadings to compare with AC."
    else:
        chart = maps.step_map(state, most_violations=_MOST_MARKED)
        note = f"For this step the page holds only the state, and up to {_MOST_MARKED} violations."
        drawn = {"state": replace(chart, note=f"{chart.note} {note}")}
        remark = (
            "To stay light, this page holds voltages and loadings for some steps only. For this "
            "one, see voltages.csv and loadings.csv, or use cosim.plots."
        )
    return {
        "verdict": _step_verdict(step),
        "holds": not step.violations,
        "maps": drawn,
        "profile": profile,
        "error": error,
        "remark": remark,
    }


def _step_verdict(step: Step) -> str:
    return wording.counted(len(step.violations), "violation") if step.violations else "holds"


def worst_violations(result: ResultData, most: int) -> list[Violation]:
    return wording.worst_first(result.violations)[:most]


def tightest_duties(result: ResultData) -> list[DeviceDuty]:
    """Each device once, at the step that leaves it the least margin; the tightest come first."""

    def margin(duty: DeviceDuty) -> tuple[float, int]:
        pairs = (
            (duty.pickup_a, duty.load_a),
            (duty.ground_pickup_a, duty.residual_a),
            (duty.fault_a, duty.fault_pickup_a),
        )
        ratios = [high / low for high, low in pairs if high is not None and low]
        return 0 if duty.fed_backwards else min(ratios, default=np.inf), -duty.step

    first: dict[str, DeviceDuty] = {}
    for duty in sorted(result.protection, key=margin):
        first.setdefault(duty.device, duty)
    return list(first.values())


def rule_counts(found: list[Violation]) -> dict[str, int]:
    return dict(Counter(each.rule for each in found).most_common())


def sheet(result: ResultData) -> Sheet:
    """A result of the first release has only its switch operations."""
    operations = [(step.number, each) for step in result.steps for each in step.switched]
    return result.sheet or Sheet(
        items=[
            SheetItem(
                number=number,
                step=step,
                instruction=f"{each.action.capitalize()} {each.name}",
                actions=[SheetAction(element=each.name, action=each.action)],
            )
            for number, (step, each) in enumerate(operations, start=1)
        ],
        remarks=["This result holds only the switch operations. Validate its plan for the rest."],
        on_manual=[],
        back_fed=[],
    )
