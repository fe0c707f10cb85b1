"""What must be done in the field to get from one step to the next.

A plan names every device. An operator touches only those that change, and leaves one in a dead
zone alone until the step that feeds it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

from feeders.network import topology
from feeders.scenario.plan import Setting, normal_setting
from validation.replay.commands import fed_buses
from validation.replay.step import ReplayedStep

_SAME_KVA = 2e-3  # a plan's set points have three decimals


class Kind(StrEnum):
    """Each is the field of a `Setting` that it changes."""

    SWITCH = "closed"
    LOAD = "shares"
    GENERATOR = "outputs_kva"
    CAPACITOR = "capacitor_stages"
    TAP = "taps"


class Task(NamedTuple):
    kind: Kind
    name: str
    value: Any  # as the `Setting` has it
    buses: tuple[int, ...]


class Work(NamedTuple):
    start: Setting  # how earlier steps have left the field
    tasks: list[Task]


def done(field: Setting, tasks: Iterable[Task]) -> Setting:
    tables: dict[str, Any] = {kind: dict(getattr(field, kind)) for kind in Kind}
    for task in tasks:
        tables[task.kind][task.name] = task.value
    return Setting(**tables)


def work_of(step: ReplayedStep, earlier: Work | None, own_controls: bool = False) -> Work:
    """With `own_controls`, the feeder's controls are known to reach the plan's settings."""
    field = normal_setting(step.case.network)
    if earlier is not None:
        left = done(*earlier)
        field = replace(left, closed=field.closed | left.closed)
    wanted = replace(step.setting, outputs_kva=step.planned_outputs_kva)
    if own_controls:
        added = {f"PVSystem.{each.name.lower()}" for each in step.case.scenario.pv}
        outputs = {name: kva for name, kva in wanted.outputs_kva.items() if name in added}
        wanted = replace(wanted, taps={}, capacitor_stages={}, outputs_kva=outputs)
    return Work(field, [*_switching(step), *_devices(step, wanted, field)])


def work_after_earlier_steps(step: ReplayedStep) -> Work:
    steps = [step]
    while steps[-1].before is not None:
        steps.append(steps[-1].before)
    work = work_of(steps.pop(), None)
    while steps:
        work = work_of(steps.pop(), work)
    return work


def back_fed_regulators(step: ReplayedStep) -> list[str]:
    network, normal = step.case.network, step.case.circuit.normal
    names = (each.name for each in network.regulators)
    return [n for n in names if topology.is_fed_backwards(network, normal, step.forest, n)]


def _switching(step: ReplayedStep) -> Iterator[Task]:
    network = step.case.network
    for name, close in step.operations:
        yield Task(Kind.SWITCH, name, close, network.branches[network.branch_index[name]].buses)


def _devices(step: ReplayedStep, wanted: Setting, field: Setting) -> Iterator[Task]:
    circuit, controls = step.case.circuit, step.case.scenario.controls
    network, intact, fed = circuit.network, circuit.intact, fed_buses(step.case, step.setting)

    taps = (intact.taps if controls.taps == "fixed" else {}) | wanted.taps
    for name in (each.name for each in network.regulators if each.name in taps):
        buses = network.branches[network.branch_index[name]].buses
        if fed[buses[0]] and taps[name] != field.taps.get(name):
            yield Task(Kind.TAP, name, taps[name], buses)

    usual = intact.capacitor_stages
    stages = (usual if controls.capacitors == "fixed" else {}) | wanted.capacitor_stages
    for bank in (each for each in network.capacitors if each.name in stages):
        now = field.capacitor_stages.get(bank.name, None if bank.controls else usual[bank.name])
        if fed[bank.buses[0]] and stages[bank.name] != now:
            yield Task(Kind.CAPACITOR, bank.name, stages[bank.name], bank.buses)

    given = (-intact.drawn_kva(network.generators)).tolist()
    forming = step.case.forming(wanted.closed)  # these give what their islands take
    is_steady = not circuit.inverter_controls and step.case.timeline is None
    for unit, intact_kva in zip(network.generators, given, strict=True):
        if (kva := wanted.outputs_kva.get(unit.name)) is None or unit.name in forming:
            continue
        if unit.name in field.outputs_kva:
            is_there = kva == field.outputs_kva[unit.name]
        else:  # a set point also ends whatever control the unit was under
            is_plain = unit.panel_kw is not None and is_steady
            is_there = is_plain and abs(kva - intact_kva) < _SAME_KVA
        if fed[unit.buses[0]] and not is_there:
            yield Task(Kind.GENERATOR, unit.name, kva, unit.buses)

    for load, share in zip(network.loads, step.planned_shares.tolist(), strict=True):
        if fed[load.buses[0]] and share != field.shares.get(load.name, 1.0):
            yield Task(Kind.LOAD, load.name, share, load.buses)
