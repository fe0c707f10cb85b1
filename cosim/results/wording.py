"""The sentences that the terminal, the report and a notebook all use for a result."""

from collections.abc import Sequence
from itertools import zip_longest

from cosim.results.data import ResultData
from cosim.results.records import Allowance, SheetItem, Violation
from feeders.errors import listed

_ENDINGS = {
    "isolation is enough": "Isolating the fault serves all that any switching could.",
    "first plan": "This is the controller's first plan, with no correction.",
    "round limit": "The corrections had not settled at their round limit.",
    "no gain": "The corrections ended with a plan that holds, as they had little left to gain.",
    "time limit": "The time limit ended the run early.",
    "interrupted": "The run was interrupted.",
    "no further plan": "No plan was found on the corrected model.",
    "load left": "No further load can be picked up within the limits.",
    "step limit": "The scenario allows no further step.",
}
_WARNINGS = {
    "intermediate": "states between operations",
    "protection": "protection",
    "unbalance": "voltage unbalance",
}
_STATUSES = {  # of `central`
    "time limit": "HiGHS stopped at its time limit, so a better plan may exist.",
    "bound only": "The problem is too large for HiGHS to plan, so it gave only the bound.",
}


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def verdict(result: ResultData) -> str:
    subject = f"{result.scenario}, {result.controller}" if result.controller else result.scenario
    subject += " as published" if result.as_published else ""
    if result.holds:
        return f"PASS  {subject}: every step holds in AC power flow."
    failing = sum(bool(step.violations) for step in result.steps)
    found = counted(len(result.violations), "violation")
    return f"FAIL  {subject}: {found} in {failing} of {counted(len(result.steps), 'step')}."


def cautions(result: ResultData) -> list[str]:
    """What a plan that passes may still hide, for its first lines."""
    found = []
    if (single := result.single_loads) and single.count:
        remedy = "" if result.boundaries else " --switches-only sheds by switches alone."
        found.append(
            f"The plan drops {counted(single.count, 'single load')} ({single.kw:,.0f} kW) in live "
            f"zones, which most feeders cannot do.{remedy}"
        )
    if warnings := result.warnings:
        kinds = " and ".join(dict.fromkeys(_WARNINGS[each.rule] for each in warnings))
        found.append(f"{counted(len(warnings), 'warning')}, about {kinds}.")
    return found


def load_left_off(result: ResultData, number: int) -> str:
    """What is served follows the voltage and cold load, so it is no share of the rated load."""
    off_kw, rated = result.steps[number - 1].unserved_kw, f"{result.demand_kw(number):,.0f} kW"
    if off_kw is None:
        return f"the rated load is {rated}"
    if off_kw == 0:
        return "no load is off"
    return f"{off_kw:,.{0 if off_kw >= 1 else 3}f} of the rated {rated} are off"


def outcome(result: ResultData) -> str:
    left_off = load_left_off(result, len(result.steps))
    sentence = f"The last step serves {result.final_served_kw:,.0f} kW; {left_off}."
    if line := result.timeline:
        sentence += (
            f" In {len(result.steps) * line.step_min / 60:g} h, {line.served_kwh:,.0f} kWh are "
            f"served and {line.unserved_kwh:,.0f} kWh are not."
        )
    if (count := result.customers) and count.interrupted:
        lose = "loses" if count.interrupted == 1 else "lose"
        get = "gets" if count.restored == 1 else "get"
        sentence += (
            f" Of {counted(count.total, 'customer')}, {count.interrupted:,} {lose} supply and "
            f"{count.restored:,} of them {get} it back."
        )
    return sentence


def effort(result: ResultData) -> str:
    if result.converged is None or result.objective is None:
        return f"Replayed in {result.seconds:.1f} s."
    state = "Converged" if result.converged else "Did NOT converge"
    if result.iterations:
        state += f" in {counted(result.iterations, 'iteration')}"
    if result.agents:
        state += f" of {counted(result.agents, 'agent')}"
    bound = (
        "" if result.bound is None else f" (bound {result.bound:,.6g}, on its linear model only)"
    )
    sentences = [
        f"{state}; {counted(len(result.attempts), 'plan')} replayed; {result.seconds:.1f} s.",
        f"Objective {result.objective:,.6g}{bound}.",
        _STATUSES.get(result.details.get("status", ""), ""),
        _ENDINGS.get(result.ending, ""),
        _gain(result),
    ]
    if "restored_pct" in result.details:
        share, minutes = result.details["restored_pct"], result.details["minutes"]
        sentences.insert(2, f"{share:g}% of the load is back after {minutes:.1f} minutes.")
    if not result.converged:
        sentences.append("The plan may be far from the best.")
    return " ".join(filter(None, sentences))


def _gain(result: ResultData) -> str:
    if result.plain is None or result.ending == "isolation is enough":
        return ""
    if result.plain.verdict == "fail":
        return "Isolating alone does not hold."
    gain, unit = result.served_kw - result.plain.served_kw, "kW"
    over = f" over {len(result.steps)} steps" if len(result.steps) > 1 else ""
    if result.timeline:
        gain, unit, over = gain * result.timeline.step_min / 60, "kWh", ""
    more = f"{abs(gain):,.0f} {unit} {'more' if gain > -0.5 else 'less'}"
    return f"The plan serves {more}{over} than isolating alone, which holds."


def communication(result: ResultData) -> str:
    if result.distributed_seconds is None:
        return ""
    loss = f" at {result.message_loss:.0%} loss" if result.message_loss else ""
    return (
        f"{counted(result.messages, 'message')} ({result.message_bytes / 1e6:,.2f} MB) in "
        f"{counted(result.message_rounds, 'round')}{loss}: about "
        f"{result.distributed_seconds:,.1f} s with a machine for each agent and "
        f"{result.latency_ms:g} ms links."
    )


def worst_first(found: Sequence[Violation]) -> list[Violation]:
    """The worst of each rule and step first, so that a short list shows every kind."""
    groups: dict[tuple[int, str], list[Violation]] = {}
    for each in found:
        groups.setdefault((each.step, each.rule), []).append(each)
    for group in groups.values():
        group.sort(key=lambda each: -abs((each.value or 0) - (each.limit or 0)))
    return [each for rank in zip_longest(*groups.values()) for each in rank if each]


def notes(result: ResultData) -> list[str]:
    allowed = map(result.layout.spelled, allowance_notes(result.allowances))
    return [*result.notes, *allowed, *filter(None, [result.uncorrected_note])]


def sheet_details(item: SheetItem, most: int | None = None) -> str:
    """The members of a group of loads."""
    names = [
        each.element.removeprefix("Load.") + (f" at {each.value:.1%}" if each.value else "")
        for each in (item.actions if len(item.actions) > 1 else ())
    ]
    return listed(names, most or len(names))


def against(value: float, limit: float, unit: str, digits: int = 6) -> str:
    """With as many more digits as it takes to tell the two apart."""
    digits = next((n for n in range(digits, 12) if f"{value:.{n}g}" != f"{limit:.{n}g}"), digits)
    return " against ".join(f"{each:.{digits}g} {unit}".rstrip() for each in (value, limit))


def allowance_notes(allowances: Sequence[Allowance]) -> list[str]:
    sentences = []
    for unit, noun in (("pu", "voltage limit"), ("A", "rating")):
        if found := [each for each in allowances if each.unit == unit]:
            worst = max(found, key=lambda each: abs(each.allowed / each.limit - 1))
            intact = worst.allowed if worst.intact is None else worst.intact
            gap = abs(worst.allowed - intact)
            slack = f"{gap:.3g} pu" if unit == "pu" else f"{100 * gap / intact:.3g}%"
            sentences.append(
                f"The intact feeder already breaks {counted(len(found), noun)}, and its own value "
                f"is the limit there{f', with a slack of {slack}' if gap else ''}. The worst is "
                f"{worst.element}: {against(intact, worst.limit, unit, digits=5)}."
            )
    return sentences
