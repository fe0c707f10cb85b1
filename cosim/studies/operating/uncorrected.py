"""The papers' uncorrected LinDistFlow at a replayed plan, to stand beside AC in its result."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from controllers.model.grid import Grid
from controllers.model.uncorrected import linear_flow, unfolded
from feeders.arrays import Floats
from feeders.errors import InputError, listed
from feeders.opendss.circuit import Circuit
from validation.replay.step import ReplayedStep


class Uncorrected(NamedTuple):
    """What each step's record and profile gain."""

    records: list[dict[str, Any]]
    profiles: list[dict[str, Any]]
    note: str  # why some steps go without


@lru_cache(maxsize=1)  # the cases of a sweep share their circuit
def _grid(circuit: Circuit) -> Grid:
    return Grid(circuit)


def uncorrected(steps: Sequence[ReplayedStep]) -> Uncorrected:
    found = Uncorrected([{} for _ in steps], [{} for _ in steps], "")
    missing = "The uncorrected LinDistFlow is left out"
    if steps[0].case.scenario.problem == "transmission":
        return found._replace(note=f"{missing}, as it does not model a transmission grid.")
    skipped = []
    for step, record, profile in zip(steps, found.records, found.profiles, strict=True):
        try:
            predicted = _predicted(_grid(step.case.circuit), step)
        except InputError as refusal:
            return found._replace(note=f"{missing}, as it cannot take this feeder. {refusal}")
        if predicted is None:
            skipped.append(str(step.number))
            continue
        volts, loadings = predicted
        state, is_primary = step.state, step.case.network.node_is_primary
        errors_pu = (volts - state.magnitudes_pu)[state.live & is_primary]
        record["uncorrected_voltage_error_pu"] = _largest(errors_pu, 6)
        record["uncorrected_loading_error_pct"] = _largest(loadings - step.loadings_pct, 3)
        profile["uncorrected_voltages_pu"] = column(volts.round(6))
        profile["uncorrected_loadings_pct"] = column(loadings.round(3))
    note = f"{missing} where a step has a loop or no AC solution: {listed(skipped)}."
    return found._replace(note=note) if skipped else found


def _predicted(grid: Grid, step: ReplayedStep) -> tuple[Floats, Floats] | None:
    """Each node's voltage and each branch's loading."""
    case, fed = step.case, step.forest.reached
    shares = step.setting.load_shares(case.network)
    flow = None if step.state.failure else linear_flow(grid, step.state, fed, shares)
    if flow is None:
        return None
    volts, amps = unfolded(grid, flow)
    return np.where(case.circuit.reachable, volts, np.nan), 100 * amps / case.rating_amps


def _largest(errors: Floats, decimals: int) -> float | None:
    known = np.abs(errors[np.isfinite(errors)])
    return round(float(known.max()), decimals) if known.size else None


def column(values: Floats) -> list[float | None]:
    """JSON has no NaN."""
    return [value if value == value else None for value in values.tolist()]
