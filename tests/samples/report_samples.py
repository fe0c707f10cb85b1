"""Real results, given the records and the shapes that other kinds of run produce."""

import random

from cosim.results.records import (
    Boundary,
    Crew,
    CrewActivity,
    Island,
    Layout,
    Residuals,
    Store,
    Timeline,
    Violation,
)

AWKWARD = "_</script><b id=injected>$\\frac{$ & {{7*7}} <!-- \"é'"


def changed(record, **fields):
    return record.model_copy(update=fields)


def with_layout(result, **fields):
    return changed(result, layout=changed(result.layout, **fields))


def without_coordinates(result):
    return with_layout(result, bus_positions=[None] * len(result.layout.buses))


def with_crews(result, names=("North 1", "North 2", "South 1")):
    """Synthetic crews, each of which repairs two lines of the real feeder."""
    layout = result.layout
    lines = [i for i, name in enumerate(layout.branches) if name.startswith("Line.l")]
    sites = lines[5::19]
    crews = []
    for number, name in enumerate(names):
        own, clock, timetable = sites[2 * number : 2 * number + 2], 0, []
        for site in own:
            for kind, minutes in (("travel", 12 + 6 * number), ("wait", 10), ("repair", 45 + site)):
                end = clock + minutes
                timetable.append(
                    CrewActivity(
                        kind=kind, site=layout.branches[site], start_min=clock, end_min=end
                    )
                )
                clock = end
        buses = [layout.branch_buses[lines[40]][0], *(layout.branch_buses[i][1] for i in own)]
        path = [layout.bus_positions[bus] for bus in buses]
        crews.append(Crew(name=name, depot="Yard", timetable=timetable, path=path))
    profiles = [changed(result.profiles[0], faulted_branches=sites), *result.profiles[1:]]
    return changed(result, crews=crews, profiles=profiles)


def with_boundaries(result, names=("DS 1", "DS 2", "DS 3")):
    """Synthetic boundaries: multiples of the real source's power."""
    boundaries = [
        Boundary(
            name=name,
            planned_kw=[number * step.linear_source_kw for step in result.steps],
            ac_kw=[number * step.source_kw for step in result.steps],
            ac_kvar=[number * step.source_kvar for step in result.steps],
        )
        for number, name in enumerate(names, start=1)
    ]
    return changed(result, boundaries=boundaries)


def with_steps(result, count):
    """The real steps, each repeated to make up the count."""
    picks = [index * len(result.steps) // count for index in range(count)]
    steps = [changed(result.steps[pick], number=n) for n, pick in enumerate(picks, start=1)]
    steps[1:] = [changed(step, switched=[]) for step in steps[1:]]
    profiles = [result.profiles[pick] for pick in picks]
    return changed(result, steps=steps, profiles=profiles, sheet=None)


def as_validated(result):
    """As for somebody else's plan, with no prediction, on a feeder that has no linear model."""
    profiles = [
        changed(
            each,
            linear_voltages_pu=[None] * len(each.voltages_pu),
            linear_loadings_pct=[None] * len(each.loadings_pct),
            uncorrected_voltages_pu=None,
            uncorrected_loadings_pct=None,
        )
        for each in result.profiles
    ]
    steps = [changed(s, max_voltage_error_pu=None, linear_source_kw=None) for s in result.steps]
    result = with_layout(result, bus_clusters=[None] * len(result.layout.buses))
    nothing = {"converged": None, "objective": None, "controller": "", "iterations": 0}
    empty = {"residuals": Residuals(), "attempts": [], "corrections": []}
    return changed(result, profiles=profiles, steps=steps, **nothing, **empty)


def violation(step, rule, element, value=None, limit=None):
    message = f"Step {step}: {element} breaks the {rule} rule."
    where = {"step": step, "rule": rule, "element": element, "phase": None}
    return Violation(**where, value=value, limit=limit, unit="", message=message)


def with_last_step(result, profile=None, **fields):
    steps = [*result.steps[:-1], changed(result.steps[-1], **fields)]
    profiles = [*result.profiles[:-1], changed(result.profiles[-1], **(profile or {}))]
    return changed(result, verdict="fail", steps=steps, profiles=profiles)


def with_unsolved_step(result):
    layout = result.layout
    return with_last_step(
        result,
        {
            "voltages_pu": [0.0] * len(layout.node_buses),
            "loadings_pct": [0.0] * len(layout.branches),
        },
        violations=[violation(len(result.steps), "solution", "circuit")],
        **dict.fromkeys(("served_kw", "source_kw", "generation_kw", "max_loading_pct"), 0.0),
        **dict.fromkeys(("v_min_pu", "v_max_pu", "max_voltage_error_pu")),
    )


def with_many_violations(result, count=5000):
    buses, number = result.layout.buses, len(result.steps)
    found = [
        violation(number, "voltage", f"Bus.{buses[n % 40]}", 0.94 - n * 1e-5, 0.95)
        for n in range(count)
    ]
    return with_last_step(result, violations=[*found, violation(number, "supply", "Vsource.a")])


def with_timeline(result, name):
    per_step = [0.0] * len(result.steps)
    energies = {"capacity_kwh": 10, "reserve_kwh": 2, "initial_kwh": 5}
    timeline = Timeline(
        step_min=60,
        start_hour=None,
        served_kwh=1,
        unserved_kwh=1,
        demand_kw=per_step,
        unserved_kw=per_step,
        stores=[Store(name=name, **energies, kw=per_step, stored_kwh=per_step)],
        islands=[Island(step=1, source=name, zones=[1], served_kw=1, source_kw=1, source_kvar=0)],
    )
    return changed(result, timeline=timeline)


def with_awkward_names(result):
    result = with_timeline(result, AWKWARD)
    """Markup and formulas wherever a user's file can put a name."""
    result = with_boundaries(with_crews(result, [AWKWARD]), [AWKWARD])
    layout = result.layout
    steps = [
        changed(
            step,
            switched=[changed(each, name=each.name + AWKWARD) for each in step.switched],
            violations=[violation(step.number, "voltage", f"Bus.{layout.buses[9]}{AWKWARD}")],
        )
        for step in result.steps
    ]
    crew = result.crews[0]
    crew = changed(
        crew, depot=AWKWARD, timetable=[changed(a, site=AWKWARD) for a in crew.timetable]
    )
    result = with_layout(
        result,
        buses=[name + AWKWARD for name in layout.buses],
        branches=[name + AWKWARD for name in layout.branches],
    )
    items = [changed(each, instruction=AWKWARD, note=AWKWARD) for each in result.sheet.items]
    result = changed(result, sheet=changed(result.sheet, items=items, remarks=[AWKWARD]))
    words = {"scenario": AWKWARD, "controller": AWKWARD, "notes": [AWKWARD]}
    residuals = changed(result.residuals, phases=[AWKWARD] * len(result.residuals.phases))
    return changed(result, verdict="fail", steps=steps, crews=[crew], residuals=residuals, **words)


def tree_layout(parents, positions=None):
    """A layout with a branch from each bus but the first to its parent."""
    size = len(parents) + 1
    return Layout(
        buses=[f"b{bus}" for bus in range(size)],
        bus_positions=positions or [None] * size,
        bus_is_primary=[True] * size,
        bus_zones=[1] * size,
        bus_clusters=[None] * size,
        bus_distances=[0.0] * size,
        distance_unit="km",
        source_buses=[0],
        node_buses=list(range(size)),
        node_phases=[1] * size,
        branches=[f"Line.l{bus}" for bus in range(1, size)],
        branch_buses=[(parent, bus) for bus, parent in enumerate(parents, start=1)],
        switches=[],
        load_kw=0,
        band_pu=(0.95, 1.05),
    )


def random_parents(size, seed=0):
    draw = random.Random(seed)
    return [bus if draw.random() < 0.7 else draw.randint(0, bus) for bus in range(size - 1)]


def sweep_rows(layout):
    """A synthetic row for each zone that has a line, the last of them an error."""
    lines = {
        layout.bus_zones[buses[0]]: name
        for index, (name, buses) in enumerate(
            zip(layout.branches, layout.branch_buses, strict=True)
        )
        if index not in layout.switches
    }
    rows = [
        {
            "fault": lines[zone],
            "zone": zone,
            "lost_kw": 3000 / zone,
            "restored_kw": 3000 / zone - 2000 / zone**2,
            "unserved_kw": 2000 / zone**2,
            "operations": zone % 4,
            "verdict": "fail" if zone == 2 else "pass",
            "message": "",
        }
        for zone in sorted(lines)
    ]
    rows[-1] |= dict.fromkeys(("lost_kw", "restored_kw", "unserved_kw", "operations"))
    rows[-1] |= {"verdict": "error", "message": "The controller found no plan."}
    return rows
