"""Writes down a replay, and the loop that led to it, as a result."""

import platform
from collections import Counter
from importlib.metadata import version
from typing import Any

import numpy as np

from cosim.results import records
from cosim.results.timeline import timeline_of
from cosim.results.wording import against
from cosim.studies.changes import describe_corrections
from cosim.studies.loop import Outcome, Round
from cosim.studies.operating import figures
from cosim.studies.operating.sheet import written_sheet
from cosim.studies.operating.uncorrected import column, uncorrected
from feeders.arrays import Bools
from feeders.case import Case
from feeders.network import topology
from feeders.opendss.engine import Engine
from feeders.opendss.text.spelling import respelled
from feeders.scenario.plan import Plan
from validation.checks.rules import Finding
from validation.replay.step import ReplayedStep
from validation.review import Review, review
from validation.sheet.tasks import Kind
from validation.verdict import Replay

_LIBRARIES = ("restoration-cosim", "numpy", "scipy", "daqp", "cvxpy", "highspy")


def versions(engine_version: str) -> dict[str, str]:
    found = {name: version(name) for name in _LIBRARIES}
    return found | {"opendss": engine_version, "python": platform.python_version()}


def replay_fields(
    engine: Engine,
    replay: Replay,
    plan: Plan,
    clusters: dict[str, int],
    own_controls: bool = False,
    isolated: ReplayedStep | None = None,
) -> dict[str, Any]:
    case, reviews = replay.steps[0].case, review(engine, replay.steps, own_controls, isolated)
    spellings = case.circuit.spellings
    notes = [*case.circuit.notes, *(note for step in replay.steps for note in step.notes)]
    steps = [_step(*each, spellings) for each in zip(reviews, replay.findings, strict=True)]
    linear = uncorrected(replay.steps)
    return {
        "verdict": _verdict(replay),
        "steps": [e.model_copy(update=more) for e, more in zip(steps, linear.records, strict=True)],
        "uncorrected_note": respelled(linear.note, spellings),
        "customers": figures.customers(replay.steps),
        "single_loads": figures.single_loads(replay.steps),
        "sheet": written_sheet(reviews, plan),
        "protection": [duty for each in reviews for duty in figures.device_duties(each)],
        "notes": [respelled(each, spellings) for each in notes],
        "allowances": allowances(case),
        "layout": layout(case, clusters),
        "profiles": list(map(_profile, replay.steps, linear.profiles)),
        "timeline": timeline_of(replay.steps),
        "scripts": [step.script for step in replay.steps],
    }


def outcome_fields(engine: Engine, outcome: Outcome) -> dict[str, Any]:
    proposal, effort = outcome.chosen.proposal, outcome.effort
    details = dict(proposal.details)
    columns = zip(records.Residuals.model_fields, zip(*effort.residuals, strict=True), strict=False)
    clusters, own_controls = details.pop("clusters", {}), details.get("own_controls", False)
    isolated, replay = (
        outcome.plain.replay.steps[0] if outcome.plain else None,
        outcome.chosen.replay,
    )
    return replay_fields(engine, replay, proposal.plan, clusters, own_controls, isolated) | {
        "converged": proposal.converged,
        "ending": outcome.ending,
        "iterations": effort.iterations,
        "objective": proposal.objective,
        "minimises": proposal.minimises,
        "bound": proposal.bound,
        "agents": details.pop("agents", None),
        "messages": effort.messages,
        "message_bytes": effort.message_bytes,
        "attempts": [_attempt(n, each, outcome) for n, each in enumerate(outcome.rounds, start=1)],
        "plain": outcome.plain and _plain(outcome.plain),
        "corrections": describe_corrections(outcome),
        "crews": outcome.crews,
        "boundaries": outcome.boundaries,
        "details": details,
        "residuals": dict(columns),
    }


def _verdict(replay: Replay) -> records.Verdict:
    return "pass" if replay.holds else "fail"


def _plain(plain: Round) -> records.PlainPlan:
    verdict, objective = _verdict(plain.replay), plain.proposal.objective
    return records.PlainPlan(verdict=verdict, objective=objective, served_kw=_served_kw(plain))


def _served_kw(attempt: Round) -> float:
    return _kw(sum(step.load_kva.real.sum() for step in attempt.replay.steps))


def _attempt(number: int, attempt: Round, outcome: Outcome) -> records.Attempt:
    steps = attempt.replay.steps
    errors = [e for step in steps if (e := step.max_voltage_error_pu) is not None]
    return records.Attempt(
        number=number,
        verdict=_verdict(attempt.replay),
        converged=attempt.proposal.converged,
        objective=attempt.proposal.objective,
        served_kw=_served_kw(attempt),
        max_voltage_error_pu=max(errors, default=None),
        violations=Counter(str(each.rule) for step in attempt.replay.findings for each in step),
        iterations=attempt.iterations,
        chosen=attempt is outcome.chosen,
    )


def _step(reviewed: Review, findings: list[Finding], spellings: dict[str, str]) -> records.Step:
    step, tasks = reviewed.step, (task for turn in reviewed.turns for task in turn.tasks)
    return step_record(step, findings, spellings).model_copy(
        update={
            "switched": [_switched(e.name, e.value) for e in tasks if e.kind is Kind.SWITCH],
            "warnings": [_violation(step.number, each, spellings) for each in reviewed.warnings],
        }
    )


def _switched(name: str, close: bool) -> records.Switched:
    return records.Switched(name=name, action="close" if close else "open")


def step_record(
    step: ReplayedStep, findings: list[Finding], spellings: dict[str, str]
) -> records.Step:
    """What one power flow tells, and so without the warnings."""
    state, network, supply = step.state, step.case.network, step.case.scenario.supply.kw

    def extreme(pick: Any, nodes: Bools) -> float | None:
        volts = state.magnitudes_pu[nodes & state.live]
        return round(float(pick(volts)), 6) if volts.size else None

    served, generated = step.load_kva.real.sum(), step.generator_kva.real.sum()
    return records.Step(
        number=step.number,
        served_kw=_kw(served),
        unserved_kw=_kw(step.unserved_kw),
        source_kw=_kw(step.source_kva.real),
        source_kvar=_kw(step.source_kva.imag),
        generation_kw=_kw(generated),
        losses_kw=_kw(state.drawn_kva(network.branches).real.sum()),
        supply_kw=supply[min(step.number, len(supply)) - 1] if supply else None,
        loads_served=int((step.served_shares > 0).sum()),
        v_min_pu=extreme(np.min, network.node_is_primary),
        v_max_pu=extreme(np.max, network.node_is_primary),
        secondary_v_min_pu=extreme(np.min, ~network.node_is_primary),
        secondary_v_max_pu=extreme(np.max, ~network.node_is_primary),
        max_loading_pct=round(float(step.loadings_pct.max(initial=0)), 3),
        max_voltage_error_pu=step.max_voltage_error_pu,
        linear_source_kw=step.setting.prediction.source_kw if step.setting.prediction else None,
        switched=[_switched(*each) for each in step.operations],
        violations=[_violation(step.number, each, spellings) for each in findings],
        customers_served=int(network.load_table.customers @ figures.has_supply(step)),
        max_unbalance_pct=round(float(state.unbalance_pct.max()), 4),
    )


def _kw(value: float) -> float:
    return round(float(value), 3) + 0.0


def _violation(number: int, finding: Finding, spellings: dict[str, str]) -> records.Violation:
    phase = f" phase {finding.phase}" if finding.phase else ""
    message = f"Step {number}: {finding.element}{phase} {finding.what}"
    if finding.value is not None and finding.limit is not None:
        message += f" ({against(finding.value, finding.limit, finding.unit)})"
    return records.Violation(
        step=number,
        rule=str(finding.rule),
        element=finding.element,
        phase=finding.phase,
        value=finding.value,
        limit=finding.limit,
        unit=finding.unit,
        message=respelled(message, spellings) + ".",
    )


def _profile(step: ReplayedStep, more: dict[str, Any]) -> records.Profile:
    index = step.case.network.branch_index
    return records.Profile(
        voltages_pu=step.state.magnitudes_pu.round(6).tolist(),
        linear_voltages_pu=column(step.predicted_voltages_pu),
        loadings_pct=step.loadings_pct.round(3).tolist(),
        linear_loadings_pct=column(step.predicted_loadings_pct),
        open_branches=[index[name] for name, closed in step.state.closed.items() if not closed],
        faulted_branches=[index[each.name] for each in step.case.faults],
        faulted_buses=np.flatnonzero(step.case.faulted_buses).tolist(),
        **more,
    )


def layout(case: Case, clusters: dict[str, int]) -> records.Layout:
    network, limits = case.network, case.scenario.limits
    distances, unit = topology.distances(network, case.circuit.forest)
    return records.Layout(
        buses=[bus.name for bus in network.buses],
        bus_positions=[bus.position for bus in network.buses],
        bus_is_primary=network.bus_is_primary.tolist(),
        bus_zones=(case.circuit.bus_zone + 1).tolist(),
        bus_clusters=[clusters.get(bus.name) for bus in network.buses],
        bus_distances=column(distances.round(4)),
        distance_unit=unit,
        source_buses=[source.buses[0] for source in network.sources],
        node_buses=network.node_bus.tolist(),
        node_phases=network.node_phase.tolist(),
        branches=list(network.branch_index),
        branch_buses=[(each.buses[0], each.buses[-1]) for each in network.branches],
        switches=[network.branch_index[each.name] for each in network.switches],
        load_kw=_kw(sum(load.kw for load in network.loads)),
        band_pu=(limits.v_min_pu, limits.v_max_pu),
        spellings={k: v for k, v in case.circuit.spellings.items() if not k.startswith("Load.")},
    )


def allowances(case: Case) -> list[records.Allowance]:
    network, limits, intact = case.network, case.scenario.limits, case.circuit.intact
    found = [
        records.Allowance(
            element=f"Bus.{network.buses[network.node_bus[node]].name}",
            phase=int(network.node_phase[node]),
            limit=limit,
            allowed=allowed[node],
            unit="pu",
            intact=intact.magnitudes_pu[node],
        )
        for allowed, limit in zip(
            case.voltage_band_pu, (limits.v_min_pu, limits.v_max_pu), strict=True
        )
        for node in np.flatnonzero(case.checked_nodes & (allowed != limit))
    ]
    found += [
        records.Allowance(element=name, phase=None, limit=0, allowed=1, unit="loop", intact=1)
        for name in case.circuit.loops
        if case.scenario.problem != "transmission"  # whose grid is meant to be meshed
    ]
    return found + [
        records.Allowance(
            element=branch.name, phase=None, limit=rating, allowed=amps, unit="A", intact=before
        )
        for branch, rating, amps, before in zip(
            network.branches,
            case.rating_amps / network.power_scale,
            case.limit_amps / network.power_scale,
            intact.heaviest_current[0] / network.power_scale,
            strict=True,
        )
        if amps > rating
    ]
