"""A fault in every zone in turn."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from controllers.registry import CONTROLLERS, controller_class
from cosim.inspection import zones_of
from cosim.runtime.hosting import wants_dask
from cosim.studies.arguments import (
    Progress,
    ScenarioSource,
    check_run_options,
    default_controller,
    posed_for,
    resolve_scenario,
)
from cosim.sweeps.jobs import Job, pack
from cosim.sweeps.ledger import Ledger
from cosim.sweeps.pools import on_dask, on_local_cores
from cosim.sweeps.rows import Row, row_of
from feeders.case import build_case, find_fault
from feeders.errors import InputError
from feeders.opendss.engines import DEFAULT_ENGINE, open_engine

if TYPE_CHECKING:
    from pandas import DataFrame


def sweep(
    feeder: ScenarioSource,
    *,
    faults: Sequence[str] = (),
    controller: str | None = None,
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
    switches_only: bool = False,
    out: str | Path | None = None,
    jobs: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    engine: str = DEFAULT_ENGINE,
    time_limit_s: float | None = None,
    progress: Progress | None = None,
) -> "DataFrame":
    """One row for each fault, worst first. With `out`, a sweep saves each case and resumes."""
    from pandas import DataFrame

    check_run_options(seed, time_limit_s)
    uses_dask = wants_dask(workers, scheduler)
    if jobs is not None and (jobs < 1 or uses_dask):
        raise InputError("it must be at least 1, and cannot go with Dask's workers", field="jobs")
    scenario = resolve_scenario(feeder, (), supply_kw, switches, switches_only=switches_only)
    name = controller or default_controller(scenario)
    if name in CONTROLLERS:
        scenario = posed_for(scenario, feeder, list(CONTROLLERS[name].classes))
    if scenario.problem not in ("pickup", "sequence"):
        raise InputError(f"a {scenario.problem} problem cannot be swept", scenario.name)
    scenario.refuse_timed_keys("a sweep", "run each fault by itself")
    controller_class(name, scenario)
    with open_engine(engine):
        pass  # refuses an unknown engine once, and not in every case
    scenario = scenario.model_copy(update={"faults": [], "controller": name})
    case = build_case(scenario)
    wanted = [
        find_fault(case.network, each) for each in ([faults] if isinstance(faults, str) else faults)
    ]
    wanted = list(dict.fromkeys(wanted or [zone.line for zone in zones_of(case) if zone.line]))

    package = pack(scenario, seed, engine, time_limit_s)
    ledger = Ledger(None if out is None else Path(out), package.fingerprint)
    todo = [Job(package, fault) for fault in wanted if not ledger.has(fault)]
    show = progress or (lambda text: None)
    show(f"{len(wanted) - len(todo)} of {len(wanted)} cases done")
    finished = on_dask(todo, workers, scheduler) if uses_dask else on_local_cores(todo, jobs)
    with closing(finished):
        for count, (job, outcome) in enumerate(finished, start=len(wanted) - len(todo) + 1):
            ledger.enter(row_of(case, job.fault, outcome), outcome)
            show(f"{count} of {len(wanted)} cases done")
    rows = sorted((ledger.rows[fault] for fault in wanted), key=Row.rank)
    ledger.finish(case)
    frame = DataFrame([row.model_dump() for row in rows], columns=list(Row.model_fields))
    frame.attrs["spellings"] = {n: case.circuit.spellings.get(n, n) for n in wanted}
    return frame
