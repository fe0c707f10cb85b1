"""The studies of Shen and others and of López and others: `python -m benchmarks.sequence STUDY`.

small      Shen's Tables 1, 2 and 4: ten scenarios by his method and ours, beside `central`
penalty    Shen's Table 3 by his method: iterations for each first ρ, without and with tuning
readings   other readings of what the two papers leave open
large      the synthetic 948-node system, with `central` timed beside it
nodal      López's three cases by his method and ours
first      the first plan in AC, without and with the agents' refit
ties       the classic systems with many ties, beside `central`
feeders    our method on unbalanced feeders of real size
phasing    Shen's printed sequence through 39-66, replayed on IEEE 123 with its real phasing

COSIM_TEST_FEEDERS names the folder of others' feeders.
"""

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import cosim
from cosim.result import Result
from cosim.results.records import Step
from feeders.scenario.scenario import load_scenario

Rows = Iterator[tuple[Any, ...]]

# Published: Shen and others, Tables 1 and 2. The switches in order, and the iterations.
PRINTED = {
    "node44-zone1-a": ("s1-1 4-5 8-22", 898),
    "node44-zone1-b": ("s1-1 4-5 11-25 7-9 8-22", 1771),
    "node44-zone1-c": ("s1-1 4-5 7-9 8-22 11-25", 1117),
    "ieee123-two-source-zone1": ("s1-149 13-18 13-152 151-300 39-66", 615),
    "ieee123-two-source-zone2": ("13-18 18-135 151-300", 607),
    "ieee123-two-source-zone3": ("18-135", 445),
    "ieee123-two-source-zone4": ("13-152", 243),
    "ieee123-two-source-zone5": ("s2-300 97-197 54-94 72-76 60-160", 723),
    "ieee123-two-source-zone6": ("97-197 72-76 54-94", 445),
    "ieee123-two-source-zone7": ("72-76", 362),
}
# A line in each zone of the 44-node system of López and others.
ZONE_LINES = [f"Line.{node}-{node + 1}" for node in (2, 6, 10, 16, 21, 25, 33, 37, 40)]
OTHERS = {
    "IEEE 13": ("ieee/13Bus/IEEE13Nodeckt.dss", "Line.692675"),
    "IEEE 34": ("ieee/34Bus/ieee34Mod1.dss", "Line.L30"),
    "IEEE 123, L73": ("ieee/123Bus/IEEE123Master.dss", "Line.L73"),
    "IEEE 123, L116": ("ieee/123Bus/IEEE123Master.dss", "Line.L116"),
}
IEEE_8500: dict[str, Any] = {"feeder": "ieee8500", "faults": ["Line.LN5503576-1"], "sequence": {}}
CENTRAL_SECONDS = 20  # on the systems with many ties


def _on_feeder(master: str, fault: str, **sequence: Any) -> dict[str, Any]:
    path = Path(os.environ["COSIM_TEST_FEEDERS"], master)
    return {"feeder": str(path), "faults": [fault], "sequence": sequence}


def others(label: str) -> dict[str, Any]:
    return _on_feeder(*OTHERS[label])


def classic(system: str, line: str, **sequence: Any) -> dict[str, Any]:
    return _on_feeder(f"reconfiguration/{system}.dss", f"Line.{line}", **sequence)


def changed(name: str, **sequence: Any) -> dict[str, Any]:
    """A built-in scenario as a mapping, with these keys of its [sequence] table replaced."""
    data = load_scenario(name).model_dump()
    return data | {"sequence": data["sequence"] | sequence}


def with_dear_generator() -> dict[str, Any]:
    """López's case 3. He gives no price; ours is twice the sources'."""
    costs = changed("node44-zone8")["sequence"]["costs"]
    return changed("node44-zone8", costs=costs | {"generators_per_mw": {"Generator.28": 10}})


def order(result: Result) -> str:
    return " ".join(op.name.removeprefix("Line.") for s in result.steps for op in s.switched)


def printed_on_real_phasing() -> list[Step]:
    """Table 2, zone 1. On this feeder sw1 is s1-149, l13 is 13-18, sw2 13-152 and sw7 151-300."""
    moves = {"sw1": "open", "l13": "open", "sw2": "open", "sw7": "closed", "39-66": "closed"}
    plan = {"steps": [{"switches": {name: state}} for name, state in moves.items()]}
    scenario = {"feeder": "ieee123-two-source-phased", "faults": ["Line.L3"], "sequence": {}}
    return cosim.validate(scenario, plan).steps


def _timed(scenario: Any, **options: Any) -> tuple[Result, str]:
    started = time.process_time()
    result = cosim.run(scenario, **options)
    return result, f"{time.process_time() - started:.1f}"


def _cost(result: Result) -> str:
    return f"{result.objective:.4f}"


def _lowest(result: Result) -> str:
    return f"{min(step.v_min_pu or 1 for step in result.steps):.3f}"


def _outcome(result: Result) -> str:
    """Its cost and iterations, and whatever went wrong."""
    flaws = ["fails in AC"] * (not result.holds) + ["not converged"] * (not result.converged)
    return ", ".join([f"{result.objective:.3f} in {result.iterations:,}", *flaws])


def _against(result: Result, printed: str) -> str:
    """The operations that follow those which it shares with the printed sequence."""
    ours, theirs = order(result).split(), printed.split()
    same = next((n for n, each in enumerate(ours) if [each] != theirs[n : n + 1]), len(ours))
    return "as printed" if ours == theirs else " ".join(["…", *ours[same:]])


def small() -> Rows:
    yield (
        *("Scenario", "Paper: iterations", "Its method here", "Sequence", "Our method", "Sequence"),
        *("Lowest pu", "`central`", "CPU s of each"),
    )
    for name, (printed, iterations) in PRINTED.items():
        (theirs, ours, central), seconds = zip(
            _timed(name, as_published=True),
            _timed(name),
            _timed(name, controller="central", settings={"seconds": 600}),
            strict=True,
        )
        yield (
            *(name, f"{iterations:,}", _outcome(theirs), _against(theirs, printed), _outcome(ours)),
            *(
                _against(ours, printed),
                _lowest(ours),
                f"{central.objective:.3f}",
                ", ".join(seconds),
            ),
        )


def penalty() -> Rows:
    yield "First ρ", "Fixed: a, b, c", "Mean", "Tuned: a, b, c", "Mean"
    for rho in (50, 100, 200, 300, 400):
        cells: list[Any] = []
        for tuning in (False, True):
            settings = {"rho": rho, "tuning": tuning}
            runs = [
                cosim.run(f"node44-zone1-{e}", as_published=True, settings=settings) for e in "abc"
            ]
            counts = [f"{each.iterations:,}{'' if each.converged else '+'}" for each in runs]
            cells += [", ".join(counts), round(sum(each.iterations for each in runs) / 3)]
        yield rho, *cells


def _onto_simplex(values: Any) -> Any:
    sums = (np.sort(values)[::-1].cumsum() - 1) / np.arange(1, len(values) + 1)
    return (values - sums.max()).clip(0)


def readings() -> Rows:
    yield "Reading", "Result", "Sequence"

    def tried(label: str, scenario: str, **settings: Any) -> tuple[str, ...]:
        result = cosim.run(scenario, as_published=True, settings=settings)
        return label, _outcome(result), order(result)

    name = "node44-zone1-a"
    yield tried(
        "Shen, fixed ρ, thresholds of 1e-7", name, tuning=False, epsilon_1=1e-7, epsilon_2=1e-7
    )
    with patch("controllers.sequence.hierarchical.published.model._VOLTAGE_UNIT", 13.8**2):
        yield tried("Shen, voltages in kV²", name)
        yield tried("Shen, voltages in kV², fixed ρ", name, tuning=False)
    with patch("controllers.sequence.nodal.published._one_of", _onto_simplex):
        for rho in (1, 2, 4):
            label = f"López, β and α relaxed, ρ = {rho}"
            yield tried(label, "node44-zone8", rho=rho, max_iterations=2000)


def large(limit_s: float = 120) -> Rows:
    yield "Controller", "AC", "Cost", "Bound", "Search", "Lowest pu", "Iterations", "CPU s", "Order"
    for name, settings in (
        ("hierarchical-admm", {}),
        ("nodal-admm", {}),
        ("central", {"seconds": limit_s}),
    ):
        try:
            result, seconds = _timed("node948-zone48", controller=name, settings=settings)
        except cosim.CosimError as error:
            yield name, error
            continue
        bound = "" if result.bound is None else f"{result.bound:.4f}"
        yield (
            *(name, result.verdict, _cost(result), bound, result.details.get("status", "")),
            *(_lowest(result), result.iterations, seconds, order(result)),
        )


def nodal() -> Rows:
    yield "Case", "Paper: iterations", "Its method here", "Generators kW", "Our method", "`central`"
    printed = changed("node44-zone8")
    cases = [(f"ρ = {rho}", printed, rho, n) for rho, n in ((1, "1,044"), (2, "763"), (4, "942"))]
    cases.append(("dear generator", with_dear_generator(), 2, ""))
    cases += [(f"zone {n}", printed | {"faults": [e]}, 2, "") for n, e in enumerate(ZONE_LINES, 1)]
    for label, scenario, rho, iterations in cases:
        theirs, ours = (
            cosim.run(scenario, as_published=e, settings={"rho": rho}) for e in (True, False)
        )
        central = cosim.run(scenario, controller="central")
        outputs = ", ".join(f"{each.kw:g}" for each in theirs.plan.steps[-1].generators.values())
        yield (
            label,
            iterations,
            _outcome(theirs),
            outputs,
            _outcome(ours),
            f"{central.objective:.3f}",
        )


def first() -> Rows:
    yield "Cases", "Controller", "Hold without the refit", "Error pu", "With it", "Error pu"
    built_in = [name for name in PRINTED if name[-1] in "abc15"]
    tied = [classic("civanlar16", "l1"), classic("civanlar16", "l5"), classic("baran33", "l5")]
    groups: dict[str, list[Any]] = {
        "Shen's": built_in,
        "Unbalanced": [others(each) for each in OTHERS if each.startswith("IEEE")],
        "Many ties": tied,
    }
    for label, scenarios in groups.items():
        for name in ("hierarchical-admm", "nodal-admm")[: 1 if scenarios is tied else 2]:
            options: dict[str, Any] = {"controller": name, "repair": False}
            with patch("controllers.sequence.rehearsal._MOST_REFITS", 0):
                before = [cosim.run(each, **options) for each in scenarios]
            cells = []
            for results in (before, [cosim.run(each, **options) for each in scenarios]):
                error = max(each.attempts[0].max_voltage_error_pu or 0 for each in results)
                cells += [f"{sum(each.holds for each in results)} of {len(results)}"]
                cells += [f"{error:.4f}" if error else ""]
            yield label, f"`{name}`", *cells


def ties() -> Rows:
    yield (
        "System",
        "Fault",
        "Isolating",
        "Cost",
        "Operations",
        "Served kW",
        "CPU s",
        "`central`",
        "Its status",
    )
    faults = {
        "civanlar16": ("l1", "l5"),
        "baran33": ("l2", "l5", "l28"),
        "das70": ("l31",),
        "zhang118": ("l27",),
        "mantovani136": ("l39",),
    }
    for system, lines in faults.items():
        for line in lines:
            ours, seconds = _timed(classic(system, line), controller="hierarchical-admm")
            assert ours.holds and ours.converged and ours.plain is not None
            cells = ["", ""]
            if system == "civanlar16" or (system, line) == ("baran33", "l5"):
                settings = {"seconds": CENTRAL_SECONDS}
                central = cosim.run(classic(system, line), controller="central", settings=settings)
                cells = [f"{central.objective:.2f}", central.details["status"]]
            yield (
                *(system, line, f"{ours.plain.objective:.2f}", f"{ours.objective:.2f}"),
                *(len(order(ours).split()), f"{ours.steps[-1].served_kw:,.0f}", seconds, *cells),
            )


def feeders() -> Rows:
    yield "Feeder", "Fault", "Agents", "Our method", "Operations", "Served kW", "CPU s"
    cases = [
        ("SMART-DS", _on_feeder("smartds-p4u/p4uhs0_4/Master.dss", "Line.l(r:p4udt0-p4udt11)_s1")),
        ("IEEE 8500", IEEE_8500),
        ("IEEE 8500", IEEE_8500 | {"faults": ["Line.LN5863824-1"]}),
        ("IEEE 9500", _on_feeder("ieee9500/Master-unbal-initial-config.dss", "Line.LN5956501-1")),
    ]
    for label, scenario in cases:
        ours, seconds = _timed(scenario)
        fault = scenario["faults"][0].removeprefix("Line.")
        yield (
            *(label, fault, ours.agents, _outcome(ours), len(order(ours).split())),
            *(f"{ours.steps[-1].served_kw:,.0f}", seconds),
        )


def phasing() -> Rows:
    yield "Step", "Operation", "Dark nodes", "Dark phases at bus 66", "Other violations"
    for step in printed_on_real_phasing():
        dark = [each for each in step.violations if each.rule == "energisation"]
        phases = ", ".join(str(each.phase) for each in dark if each.element == "Bus.66")
        operation = f"{step.switched[0].action} {step.switched[0].name}"
        yield step.number, operation, len(dark), phases, len(step.violations) - len(dark)


def main() -> None:
    known = (small, penalty, readings, large, nodal, first, ties, feeders, phasing)
    studies = {each.__name__: each for each in known}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    for number, row in enumerate(studies[parser.parse_args().study]()):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if not number:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
