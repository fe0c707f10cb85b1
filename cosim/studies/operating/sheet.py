"""Puts the ordered tasks of a plan into an operator's words."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from cosim.results.records import Sheet, SheetAction, SheetItem
from cosim.results.wording import counted
from cosim.studies.operating.figures import had_supply
from feeders.arrays import Floats
from feeders.case import Case
from feeders.errors import listed
from feeders.opendss.text.spelling import respelled
from feeders.scenario.plan import Plan, Setting
from feeders.scenario.scenario import Switchgear
from feeders.scenario.switching_order import ROUTE_MARK
from validation.checks.rules import Rule
from validation.replay.commands import fed_buses
from validation.review import Review
from validation.sheet.states import Reading
from validation.sheet.tasks import Kind, Task, done

Line = dict[str, Any]  # some fields of a SheetItem


def written_sheet(reviews: list[Review], plan: Plan) -> Sheet:
    spellings, items = reviews[0].step.case.circuit.spellings, list[SheetItem]()
    back_fed = list(dict.fromkeys(name for each in reviews for name in each.back_fed))
    routes = _new_routes(plan)
    for review, orders, new_routes in zip(reviews, plan.steps, routes, strict=False):
        lines = [*_Writer(review).lines(), *_grid_units(review, plan), *new_routes]
        if orders.minutes is not None or not lines:
            instruction = f"Let the step run for {orders.minutes:g} min" if orders.minutes else ""
            lines.append(_line(instruction or "Wait", "", "wait", orders.minutes))
        for line in lines:
            line["instruction"] = respelled(line["instruction"], spellings)
            items.append(SheetItem(number=len(items) + 1, step=review.step.number, **line))
    tasks = [task for each in reviews for task in each.work.tasks]
    on_manual = list(dict.fromkeys(each.name for each in tasks if each.kind is Kind.TAP))
    remarks = _remarks(reviews[0].step.case, items, on_manual, back_fed)
    return Sheet(
        items=items,
        remarks=[respelled(each, spellings) for each in remarks],
        on_manual=on_manual,
        back_fed=back_fed,
    )


def _remarks(
    case: Case, items: list[SheetItem], on_manual: list[str], back_fed: list[str]
) -> Iterator[str]:
    regulators = [each.name for each in case.network.regulators]
    faults = [each.name for each in case.faults]
    if faults := faults + [f"Bus.{case.network.buses[bus].name}" for bus in case.bus_faults]:
        yield f"Faulted: {listed(faults, 24)}."
    if left := [name for name in back_fed if name not in on_manual]:
        yield (
            f"Fed backwards and left on automatic, and so may run to the last tap: "
            f"{', '.join(left)}. Give the tap in the plan."
        )
    if held := [name for name in back_fed if name in on_manual]:
        yield f"Fed backwards, and so must be on manual before that: {', '.join(held)}."
    if others := [name for name in on_manual if name not in back_fed]:
        yield f"Regulators to put on manual{' as well' if held else ''}: {listed(others, 24)}."
    if regulators and not on_manual and not back_fed:
        yield "All regulators stay on automatic."
    if minutes := sum(each.minutes or 0 for each in items):
        yield f"One after another, the timed switch operations take {minutes:g} minutes."


def _line(instruction: str, element: str, action: str, value: Any = None, **more: Any) -> Line:
    actions = [SheetAction(element=element, action=action, value=value, **more)]
    return {"instruction": instruction, "actions": actions}


class _Writer:
    """Follows one step's tasks through the field."""

    def __init__(self, review: Review) -> None:
        self.review, self.case, self.field = review, review.step.case, review.work.start
        self.network, self.table = self.case.network, self.case.network.load_table
        self.load_index = {load.name: index for index, load in enumerate(self.network.loads)}

    def lines(self) -> Iterator[Line]:
        for tasks, reading in self.review.turns:
            after = done(self.field, tasks)
            match tasks[0].kind:
                case Kind.SWITCH:
                    lines = [self._switch(tasks[0], after)]
                case Kind.LOAD:
                    lines = [self._loads(list(run)) for _, run in groupby(tasks, _load_action)]
                case _:
                    lines = list(map(self._device, tasks))
            if reading:
                lines[-1] |= self._figures(reading, after)
            yield from lines
            self.field = after

    def _spelled(self, name: str) -> str:
        return self.case.circuit.spellings.get(name, name)

    def _place(self, task: Task) -> str:
        names = (self._spelled(f"Bus.{self.network.buses[bus].name}") for bus in task.buses)
        buses = list(dict.fromkeys(name.removeprefix("Bus.") for name in names))
        return f"bus {' to '.join(buses)}"

    def _served(self, setting: Setting) -> Floats:
        fed = fed_buses(self.case, setting)[self.table.buses]
        return np.asarray(setting.load_shares(self.network) * fed)

    def _figures(self, reading: Reading, setting: Setting) -> Line:
        def rounded(value: float | None, digits: int) -> float | None:
            return None if value is None else round(value, digits)

        is_out = had_supply(self.case) & (self._served(setting) == 0)
        return {
            "v_min_pu": rounded(reading.v_min_pu, 4),
            "v_max_pu": rounded(reading.v_max_pu, 4),
            "max_loading_pct": rounded(reading.max_loading_pct, 1),
            "customers_out": int(self.table.customers @ is_out),
            "breaks_a_limit": any(each.rule != Rule.SUPPLY for each in reading.findings),
        }

    def _switch(self, task: Task, after: Setting) -> Line:
        step, gear = self.review.step, self.case.switchgear.get(task.name, Switchgear())
        action, notes = "close" if task.value else "open", []
        if task.name in step.damaged_lines:
            action = "reconnect" if task.value else "cut"
        if task.name in self.case.isolating_switches and not task.value:
            notes.append("Isolates the fault; tag it.")
        elif (change := self._served(after) - self._served(self.field)).any():
            kw, count = abs(self.table.kw @ change), int(self.table.customers @ (change != 0))
            verb = "Picks up" if task.value else "Interrupts"
            notes.append(f"{verb} {kw:,.0f} kW, {counted(count, 'customer')}.")
        if gear.manual:
            notes.append("Manual: send a crew.")
        line = _line(f"{action.capitalize()} {task.name}", self._spelled(task.name), action)
        about = {"place": self._place(task), "minutes": gear.operating_min or None}
        return line | about | {"note": " ".join(notes)}

    def _loads(self, tasks: list[Task]) -> Line:
        action, places = _load_action(tasks[0]), [self.load_index[each.name] for each in tasks]
        before = np.array([self.field.shares.get(each.name, 1.0) for each in tasks])
        after = np.array([each.value for each in tasks])
        kw = float(self.table.kw[places] @ (after - before))
        # A load that is served in part has supply, and so its customers see no change.
        count = int(self.table.customers[places] @ ((before == 0) != (after == 0)))
        customers = f", {counted(count, 'customer')}" if count else ""
        what = tasks[0].name if len(tasks) == 1 else f"{len(tasks):,} loads"
        instruction = f"Switch {action} {what}"
        if action == "share":
            part = f"{tasks[0].value:.1%} of" if len(tasks) == 1 else "a part of"
            instruction = f"Serve {part} {what}"
        zone = f"zone {self.case.circuit.bus_zone[tasks[0].buses[0]] + 1}"
        verb = "Picks up" if after[0] > before[0] else "Drops"
        return {
            "instruction": instruction,
            "place": self._place(tasks[0]) if len(tasks) == 1 else zone,
            "note": f"{verb} {abs(kw):,.0f} kW{customers}.",
            "actions": [
                SheetAction(
                    element=self._spelled(each.name),
                    action=action,
                    value=each.value if action == "share" else None,
                )
                for each in tasks
            ],
        }

    def _device(self, task: Task) -> Line:
        name, value, intact = task.name, task.value, self.case.circuit.intact
        element, is_first = self._spelled(name), name not in getattr(self.field, task.kind)
        notes = [] if fed_buses(self.case, self.field)[task.buses[0]] else ["It is dead now."]
        if task.kind is Kind.TAP:
            start = f"Put {name} on manual, at" if is_first else f"Move {name} to"
            line = _line(f"{start} tap {_signed(value)}", element, "tap", value)
            notes.insert(0, f"It was at {_signed(self.field.taps.get(name, intact.taps[name]))}.")
            if name in self.review.back_fed:
                notes.insert(0, "Will be fed backwards.")
        elif task.kind is Kind.CAPACITOR:
            bank = next(each for each in self.network.capacitors if each.name == name)
            state = {0: "off", bank.stages: "on"}.get(value)
            words = state or f"to {counted(value, 'stage')} of {bank.stages}"
            start = f"Switch {name}"
            if is_first and bank.controls:
                start = f"Put {name} on manual, and switch it"
                if value == intact.capacitor_stages[name] and state:
                    start = f"Put {name} on manual, and keep it"
            line = _line(f"{start} {words}", element, state or "stages", None if state else value)
        else:
            instruction = f"Set {name} to {value.real:,.1f} kW and {value.imag:,.1f} kvar"
            line = _line(instruction, element, "set", value.real, kvar=value.imag)
            if is_first and self.case.circuit.inverter_controls:
                notes.append("Take it off automatic control.")
        return line | {"place": self._place(task), "note": " ".join(notes)}


def _load_action(task: Task) -> str:
    return {0: "off", 1: "on"}.get(task.value, "share")


def _signed(tap: int) -> str:
    return f"{tap:+}" if tap else "0"


def _grid_units(review: Review, plan: Plan) -> Iterator[Line]:
    """A transmission grid's generators, which are no part of a feeder's setting."""
    step = review.step
    for name, at in plan.steps[step.number - 1].generators.items():
        if step.case.network.names("generator").get(name) not in step.setting.outputs_kva:
            held = "" if at.voltage_pu is None else f" and {at.voltage_pu:.4f} pu"
            instruction = f"Ramp {name} to {at.kw / 1000:,.2f} MW{held}"
            yield _line(instruction, name, "set", at.kw, kvar=at.kvar, voltage_pu=at.voltage_pu)


def _new_routes(plan: Plan) -> Iterator[list[Line]]:
    """For each step. A crew that only goes on along its route needs no new order."""
    routes = [step.crews or {} for step in plan.steps]
    last_named = {d: n for n, step in enumerate(routes) for route in step.values() for d in route}
    given: dict[str, list[str]] = {}
    for number, step in enumerate(routes):
        yield [
            _line(
                f"Send crew {crew} to {', then '.join(route) or 'no further repair'}",
                crew,
                "route",
                ROUTE_MARK.join(route),
            )
            for crew, route in step.items()
            if route != [each for each in given.get(crew, []) if last_named[each] >= number]
        ]
        given |= step
