"""The steps of a switching sequence that leave no choice, and how many steps it has in all."""

from dataclasses import replace

from feeders.case import Case
from feeders.errors import InputError
from feeders.network import topology
from feeders.network.names import Names
from feeders.scenario.scenario import MAX_STEPS

_USUAL_STEPS = 8  # Shen and others, Section 5
_LEAST_FREE_STEPS = 5  # enough to close a tie, and then to move two more open points


def operations_per_step(case: Case) -> int:
    return case.scenario.limits.operations_per_step or 1


def trips(case: Case) -> list[str]:
    """The switches that feed a fault or close a loop. No state holds until all of them are open."""
    network = case.network
    closed = {each.name: each.normally_closed for each in network.switches}
    isolated = closed | dict.fromkeys(case.isolating_switches, False)
    roots = [node for source in case.working_sources for node in source.terminals[0]]
    forest = topology.reach(network, roots, isolated)
    live = set(network.node_bus[forest.order].tolist())
    loops = {network.branches[each.branch].name for each in case.circuit.forest.closures}
    return [
        each.name
        for each in network.switches
        if each.normally_closed
        and each.name not in case.locked_switches
        and live.intersection(each.buses)
        and (each.name in case.isolating_switches or (each.name in loops and forest.closures))
    ]


def isolating_steps(case: Case) -> list[list[str]]:
    """The switches that each of the first steps opens: (18) of Shen and others.

    Once the trips are open the others lie between dead zones, so their order changes no cost.
    """
    first, most = trips(case), operations_per_step(case)
    order = first + [
        each.name
        for each in case.network.switches
        if each.normally_closed and each.name in case.isolating_switches and each.name not in first
    ]
    starts = [0, *range(max(len(first), most), len(order), most)] if order else []
    return [order[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=False)]


def forced_steps(case: Case) -> list[list[str]]:
    """The switches that each step must operate: the scenario's own order, or the isolation."""
    assert case.scenario.sequence is not None
    given, isolation = case.scenario.sequence.operations, isolating_steps(case)
    if given is None:
        return isolation
    switches = Names.of(case.network.switches, "switch")
    order = [switches.find(name, "sequence.operations") for name in given]
    if locked := next((name for name in order if name in case.locked_switches), None):
        raise InputError("it is locked", locked, "sequence.operations")
    needed, first = [name for step in isolation for name in step], trips(case)
    for part in (first, needed):
        if set(order[: len(part)]) != set(part):
            cause = f"the order must begin by opening {', '.join(part)}"
            raise InputError(cause, field="sequence.operations")
    together = max(len(first), 1)
    return [order[:together], *([name] for name in order[together:])]


def with_steps(case: Case, steps: int) -> Case:
    return replace(case, scenario=case.scenario.model_copy(update={"steps": steps}))


def with_horizon(case: Case) -> Case:
    """The case, with enough steps where its scenario names no number."""
    given, forced = case.scenario.steps, len(forced_steps(case))
    if forced > (given or MAX_STEPS):
        cause = f"the switching that must be done takes {forced} steps, not {given or MAX_STEPS}"
        raise InputError(cause, field="steps")
    usual = max(_USUAL_STEPS, len(isolating_steps(case)) + _LEAST_FREE_STEPS, forced)
    return with_steps(case, given or min(usual, MAX_STEPS))
