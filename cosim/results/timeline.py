"""The part of a result that runs through time: energy, the state of charge, and the islands."""

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.results import records
from validation.replay.step import ReplayedStep
from validation.replay.timed import TimedStep


def timeline_of(replayed: Sequence[ReplayedStep]) -> records.Timeline | None:
    steps = [each for each in replayed if isinstance(each, TimedStep)]
    if not steps:
        return None
    timeline, network, time = steps[0].timeline, steps[0].case.network, steps[0].case.scenario.time
    unserved_kw = [each.unserved_kw for each in steps]
    served_kw = sum(each.load_kva.real.sum() for each in steps)
    return records.Timeline(
        step_min=timeline.step_min,
        start_hour=time.start_hour if time else None,
        served_kwh=_rounded(served_kw * timeline.hours),
        unserved_kwh=_rounded(sum(unserved_kw) * timeline.hours),
        demand_kw=[_rounded(each.rated_kw.sum()) for each in steps],
        unserved_kw=list(map(_rounded, unserved_kw)),
        stores=[
            records.Store(
                name=unit.name,
                capacity_kwh=store.capacity_kwh,
                reserve_kwh=store.reserve_kwh,
                initial_kwh=store.initial_kwh,
                kw=[_rounded(each.generator_kva[index].real) for each in steps],
                stored_kwh=[_rounded(each.stored_kwh[unit.name]) for each in steps],
            )
            for index, unit in enumerate(network.generators)
            if (store := unit.store)
        ],
        islands=[island for each in steps for island in _islands(each)],
    )


def _islands(step: TimedStep) -> Iterator[records.Island]:
    circuit, closed = step.case.circuit, step.state.closed
    for former in (each for each in step.case.formers if closed[each.breaker]):
        is_in = circuit.connected_buses(former.source.buses[:1], closed)
        is_in[former.source.buses[0]] = False
        loads = is_in[[each.buses[0] for each in circuit.network.loads]]
        given = step.generator_kva[former.index]
        yield records.Island(
            step=step.number,
            source=former.generator.name,
            zones=(np.unique(circuit.bus_zone[is_in]) + 1).tolist(),
            served_kw=_rounded(step.load_kva.real[loads].sum()),
            source_kw=_rounded(given.real),
            source_kvar=_rounded(given.imag),
        )


def _rounded(value: float) -> float:
    return round(float(value), 3) + 0.0
