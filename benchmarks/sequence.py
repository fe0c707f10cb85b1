"""The studies of Shen and others and of López and others: `python -m benchmarks.sequence STUDY`.

small     Shen's Tables 1, 2 and 4: ten scenarios beside `central`, and the printed sequences priced
penalty   Shen's Table 3: iterations for each first ρ, without and with tuning
large     the synthetic 948-node system, with `central` timed beside it
nodal     López's three cases, and a fault in each zone
feeders   the three controllers on unbalanced feeders, with an empty [sequence] table
phasing   Shen's printed sequence through 39-66, replayed on IEEE 123 with its real phasing
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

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


def small() -> Rows:
    yield (
        *("Scenario", "AC", "Lowest pu", "Iterations", "Published", "Cost", "`central`", "Gap %"),
        *("Printed sequence", "CPU s", "`central` CPU s"),
    )
    for name, (printed, iterations) in PRINTED.items():
        ours, seconds = _timed(name)
        central, central_seconds = _timed(name, controller="central", settings={"seconds": 600})
        assert ours.objective is not None and central.objective is not None
        compared = "the same"
        if order(ours) != printed:
            given = cosim.run(changed(name, operations=printed.split()), controller="central")
            compared = f"costs {_cost(given)}; ours is {order(ours)}"
        gap = f"{100 * (ours.objective / central.objective - 1):+.4f}"
        yield (
            *(name, ours.verdict, _lowest(ours), ours.iterations, iterations, _cost(ours)),
            *(_cost(central), gap, compared, seconds, central_seconds),
        )


def penalty() -> Rows:
    yield "First ρ", "Fixed: a, b, c", "Mean", "Tuned: a, b, c", "Mean", "Costs: a, b, c"
    for rho in (50, 100, 200, 300, 400):
        cells, costs = [], set()
        for tuning in (False, True):
            settings = {"rho": rho, "tuning": tuning}
            runs = [cosim.run(f"node44-zone1-{each}", settings=settings) for each in "abc"]
            counts = [each.iterations for each in runs]
            cells += [", ".join(map(str, counts)), round(sum(counts) / 3)]
            costs.add(", ".join(f"{each.objective:.3f}" for each in runs))
        yield rho, *cells, " or ".join(sorted(costs))


def large(limit_s: float = 300) -> Rows:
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
    yield "Case", "AC", "Iterations", "Cost", "`central`", "Served kW", "Generators kW", "Order"
    published = changed("node44-zone8")
    cases = [(f"ρ = {rho}", published, rho) for rho in (1, 2, 4)]
    cases.append(("dear generator", with_dear_generator(), 2))
    cases += [
        (f"zone {n}", published | {"faults": [line]}, 2) for n, line in enumerate(ZONE_LINES, 1)
    ]
    for label, scenario, rho in cases:
        result = cosim.run(scenario, settings={"rho": rho})
        central = cosim.run(scenario, controller="central")
        outputs = ", ".join(f"{each.kw:g}" for each in result.plan.steps[-1].generators.values())
        yield (
            *(label, result.verdict, result.iterations, _cost(result), _cost(central)),
            *(f"{result.steps[-1].served_kw:.0f}", outputs, order(result)),
        )


def feeders() -> Rows:
    yield "Feeder", "Fault", "Controller", "AC", "Cost", "Served kW", "Plans", "Iterations", "CPU s"
    for feeder, fault, names in (
        ("ieee123", "Line.L73", ("central", "hierarchical-admm", "nodal-admm")),
        ("ieee123", "Line.L116", ("central", "hierarchical-admm", "nodal-admm")),
        ("ieee8500", "Line.LN5503576-1", ("hierarchical-admm", "nodal-admm")),
    ):
        for name in names:
            scenario = {"feeder": feeder, "faults": [fault], "sequence": {}}
            result, seconds = _timed(scenario, controller=name)
            served = f"{result.steps[-1].served_kw:.0f}"
            yield (
                *(feeder, fault, name, result.verdict, _cost(result), served),
                *(len(result.attempts), result.iterations, seconds),
            )


def phasing() -> Rows:
    yield "Step", "Operation", "Dark nodes", "Dark phases at bus 66", "Other violations"
    for step in printed_on_real_phasing():
        dark = [each for each in step.violations if each.rule == "energisation"]
        phases = ", ".join(str(each.phase) for each in dark if each.element == "Bus.66")
        operation = f"{step.switched[0].action} {step.switched[0].name}"
        yield step.number, operation, len(dark), phases, len(step.violations) - len(dark)


def main() -> None:
    studies = {each.__name__: each for each in (small, penalty, large, nodal, feeders, phasing)}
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
