"""A result's pictures, as matplotlib figures. See docs/report.md.

A figure shows itself as the last value of a notebook cell, and `figure.savefig(path)` needs no
display. Steps count from 1, and the default is the last. A plot that does not apply to the
result raises `cosim.InputError`.
"""

from matplotlib.figure import Figure

from cosim.plots._painter import figure_of as _figure_of
from cosim.report.drawing import charts as _charts
from cosim.report.drawing import maps as _maps
from cosim.report.drawing import timeline as _timeline
from cosim.report.drawing.feeder import Feeder as _Feeder
from cosim.report.drawing.feeder import StepState as _StepState
from cosim.result import Result

__all__ = [
    "boundary_powers",
    "crew_routes",
    "crew_timetable",
    "feeder_map",
    "islands",
    "model_error",
    "residuals",
    "restoration",
    "state_of_charge",
    "voltage_profile",
]


def feeder_map(result: Result, step: int | None = None, *, colour_by: str = "state") -> Figure:
    """Live, dark and faulted areas, with the switches and the violations.

    `colour_by` is "state", "voltage", "loading" or "cluster".
    """
    return _figure_of([_maps.step_map(_StepState(result, step), colour_by)])


def restoration(result: Result) -> Figure:
    """The load served at each step, against the supply."""
    return _figure_of([_charts.restoration(result)])


def voltage_profile(result: Result, step: int | None = None) -> Figure:
    """AC voltage against distance from the source, by phase, with the band."""
    return _figure_of([_charts.voltage_profile(_StepState(result, step))])


def model_error(result: Result, step: int | None = None) -> Figure:
    """The plan's own model and the uncorrected LinDistFlow against AC, and their errors."""
    state = _StepState(result, step)
    heading = f"Step {state.step.number}: the linear model against AC"
    return _figure_of(_charts.model_error(state), columns=2, heading=heading)


def residuals(result: Result) -> Figure:
    """Primal and dual residuals, with the algorithm's phases and the corrections marked."""
    return _figure_of([_charts.residuals(result)])


def state_of_charge(result: Result) -> Figure:
    """What each battery holds and each generator's fuel, through time."""
    return _figure_of([_timeline.state_of_charge(result)])


def islands(result: Result) -> Figure:
    """Which unit forms each zone's island, through time."""
    return _figure_of([_timeline.islands(result)])


def crew_routes(result: Result) -> Figure:
    """Each crew's way from its depot to the damage, over the feeder."""
    return _figure_of([_maps.crew_routes(result, _Feeder.of(result))])


def crew_timetable(result: Result) -> Figure:
    """When each crew travels, waits and repairs."""
    height_in = min(1.5 + 0.42 * len(result.crews), 14)
    return _figure_of([_charts.crew_timetable(result)], height_in=height_in)


def boundary_powers(result: Result) -> Figure:
    """The power from the transmission grid into each distribution system, planned and in AC."""
    return _figure_of(_charts.boundary_powers(result), height_in=2.6)
