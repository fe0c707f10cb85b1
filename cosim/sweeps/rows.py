"""What a sweep says of each fault."""

from typing import Literal

import numpy as np

from cosim.result import Result
from cosim.results.records import Record
from cosim.results.wording import counted
from cosim.sweeps.jobs import Unplanned
from feeders.arrays import Bools
from feeders.case import Case, with_faults
from feeders.network.state import LIVE_ABOVE_PU
from feeders.scenario.plan import spell_out


class Row(Record):
    """Powers are rated kW. The verdict `dark` says that the fault leaves nothing to restore."""

    fault: str
    zone: int
    lost_kw: float  # once the fault is isolated, before any tie closes
    restored_kw: float | None = None  # of that, at the last step
    unserved_kw: float | None = None  # at the last step, wherever it is
    operations: int | None = None
    verdict: Literal["pass", "fail", "dark", "error"]
    converged: bool | None = None
    seconds: float | None = None
    message: str = ""
    customers_lost: int | None = None
    customers_unserved: int | None = None
    single_loads_kw: float | None = None
    warnings: int | None = None

    def rank(self) -> tuple[bool, float, float]:
        """The worst comes first."""
        return self.verdict in ("pass", "dark"), -(self.unserved_kw or 0), -self.lost_kw


SHOWN = {
    "fault": ("Fault", ""),
    "zone": ("Zone", ""),
    "lost_kw": ("Lost\nkW", ",.0f"),
    "restored_kw": ("Restored\nkW", ",.0f"),
    "unserved_kw": ("Unserved\nkW", ",.0f"),
    "operations": ("Operations", ".0f"),
    "verdict": ("Verdict", ""),
    "customers_unserved": ("Customers\nunserved", ",.0f"),
    "warnings": ("Warnings", ",.0f"),
    "seconds": ("Time\ns", ".1f"),
}


def row_of(case: Case, fault: str, outcome: Result | Unplanned) -> Row:
    network = case.network
    faulted = with_faults(case, [fault])
    bus = faulted.faults[0].buses[-1] if faulted.faults else faulted.bus_faults[0]
    kw = np.array([load.kw for load in network.loads])
    had_supply = _fed_loads(case)
    is_lost = had_supply & ~_fed_loads(faulted)
    zone, lost_kw = int(case.circuit.bus_zone[bus]) + 1, round(float(kw @ is_lost), 3)
    customers = network.load_table.customers
    lost = int(customers @ is_lost)
    row = Row(fault=fault, zone=zone, lost_kw=lost_kw, verdict="error", customers_lost=lost)
    if isinstance(outcome, Unplanned):
        dark = {"verdict": "dark", "restored_kw": 0.0, "unserved_kw": lost_kw, "operations": 0}
        dark["customers_unserved"] = lost
        return row.model_copy(
            update={"message": outcome.message} | ({} if outcome.is_error else dark)
        )

    # Only the loads are read, because a feeder with no switch gets one for each fault.
    steps = [step.model_copy(update={"switches": {}}) for step in outcome.plan.steps]
    last = spell_out(outcome.plan.model_copy(update={"steps": steps}), network)[-1]
    volts = outcome.profiles[-1].voltages_pu
    is_live = [volts[load.terminals[0][0]] > LIVE_ABOVE_PU for load in network.loads]
    shares = last.load_shares(network) * is_live
    served = kw * shares
    return row.model_copy(
        update={
            "restored_kw": round(float(served @ is_lost), 3),
            "unserved_kw": round(float((kw - served) @ had_supply), 3),
            "operations": sum(len(step.switched) for step in outcome.steps),
            "verdict": outcome.verdict,
            "converged": outcome.converged,
            "seconds": outcome.seconds,
            "message": _message(outcome),
            "customers_unserved": int(customers @ (had_supply & (shares == 0))),
            "single_loads_kw": outcome.single_loads.kw if outcome.single_loads else None,
            "warnings": len(outcome.warnings),
        }
    )


def _message(result: Result) -> str:
    if result.violations:
        return result.violations[0].message
    told = [] if result.converged else ["The controller did not converge."]
    if (single := result.single_loads) and single.count:
        told.append(f"It drops {counted(single.count, 'single load')} ({single.kw:,.0f} kW).")
    return " ".join(told)


def _fed_loads(case: Case) -> Bools:
    return case.fed_after_isolation[[load.buses[0] for load in case.network.loads]]
