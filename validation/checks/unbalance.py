"""Voltage unbalance at three-phase buses."""

import numpy as np

from feeders.case import RELATIVE_TOLERANCE
from validation.checks.rules import Finding, Rule
from validation.replay.step import ReplayedStep

WARNING_ABOVE_PCT = 2.0  # IEC's compatibility level


def unbalanced_buses(step: ReplayedStep) -> list[Finding]:
    """A bus that is beyond the limit in the intact feeder has an allowance, as its voltage has."""
    limits, buses = step.case.scenario.limits, step.case.network.buses
    usual_pct = limits.unbalance_pct or WARNING_ABOVE_PCT
    is_allowed = limits.allow_intact_voltages or limits.unbalance_pct is None
    before, now = step.case.circuit.intact.unbalance_pct * is_allowed, step.state.unbalance_pct
    most = np.where(before > usual_pct, before * (1 + limits.intact_slack_pct / 100), usual_pct)
    what = "has unbalanced voltages"
    return [
        Finding(Rule.UNBALANCE, f"Bus.{buses[b].name}", what, float(now[b]), float(most[b]), "%")
        for b in np.flatnonzero(now > most * (1 + RELATIVE_TOLERANCE)).tolist()
    ]
