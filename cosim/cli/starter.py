"""`cosim init`: a commented scenario for one feeder, which runs as it is."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cosim.inspection import zones_of
from feeders.case import Case, build_case, find_fault, require_something_to_restore, with_faults
from feeders.errors import InputError
from feeders.opendss.text.spelling import respelled
from feeders.scenario import catalogue
from feeders.scenario.scenario import Scenario

_MOST_TRIED = 100

_TEMPLATE = """\
# A scenario of restoration-cosim. Run it with `cosim run`, and see its feeder with `cosim inspect`.
# A line that starts with one # and a key is an example: remove the # to use it.
format = 1
feeder = {feeder}  # a built-in name, or a path from this file

## The faulted lines, transformers or Bus.name.{chosen}
faults = {faults}

## Further lines that can be opened, by name or by a pattern such as "Line.*".
switches = {switches}

## `cosim list` names the controllers.
# controller = "central"

[supply]
## The most that the sources give at each step. Without it there is one step, with no limit.
# kw = {supply}

[loads]
## false sheds load only by opening switches, as a crew can. true may drop any single load.
switchable = true
## A weight for a load, or for all loads at Bus.name. The others have 1.
# priority = {{ {load} = 10 }}
## Loads that can be served in part.
# dispatchable = [{load}]

[limits]
v_min_pu = {limits.v_min_pu}
v_max_pu = {limits.v_max_pu}
ratings = "{limits.ratings}"  # or "normal"
## The most switching operations in one step.
# operations_per_step = 8

[controls]
## "fixed" holds them where the intact feeder has them.
taps = "free"
capacitors = "free"
"""


def write_starter(feeder: str, out: Path, faults: Sequence[str], switches: Sequence[str]) -> None:
    taken = InputError("it exists already; name another file with --out", where=str(out))
    if os.path.lexists(out):
        raise taken
    if out.suffix.lower() == ".dss":
        raise InputError("a scenario is a .toml file", where=str(out))
    if not catalogue.is_feeder(feeder):
        catalogue.feeder_file(feeder)
        raise InputError("give a built-in feeder, a .dss file or a folder of tables", feeder)
    text = _text(feeder, out, faults, switches)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write the file ({error.strerror})", where=str(out)) from None


def _text(feeder: str, out: Path, faults: Sequence[str], switches: Sequence[str]) -> str:
    case = build_case(Scenario(feeder=feeder, switches=list(switches)))
    network, spellings = case.network, case.circuit.spellings
    names = [find_fault(network, each) for each in faults] or _example_fault(case)
    require_something_to_restore(with_faults(case, names))
    load_kw = sum(abs(each.kw) for each in network.loads)
    return _TEMPLATE.format(
        feeder=_toml(_path_from(out.parent, feeder)),
        chosen=" This one is an example." if names and not faults else "",
        faults=_toml([respelled(each, spellings) for each in names]),
        switches=_toml(list(switches)),
        supply=[float(f"{share * load_kw:.2g}") for share in (0.5, 1.2)],
        load=_toml(respelled(max(network.loads, key=lambda each: each.kw).name, spellings)),
        limits=case.scenario.limits,
    )


def _example_fault(case: Case) -> list[str]:
    """Of one line in each zone, that which leaves the most load to be picked up over ties."""
    table = case.network.load_table
    lines = [zone.line for zone in zones_of(case) if zone.line][:_MOST_TRIED]
    stranded_kw = {}
    for line in lines:
        faulted = with_faults(case, [line])
        if faulted.restorable.any():
            is_stranded = faulted.restorable & ~faulted.fed_after_isolation[table.buses]
            stranded_kw[line] = table.kw[is_stranded].sum()
    return [max(stranded_kw, key=stranded_kw.__getitem__)] if stranded_kw else []


def _path_from(folder: Path, feeder: str) -> str:
    if feeder in catalogue.feeders():
        return feeder
    path = catalogue.feeder_file(feeder)
    with suppress(ValueError):  # on another drive
        path = Path(os.path.relpath(path, folder.resolve()))
    return ("./" if path.as_posix() in catalogue.feeders() else "") + path.as_posix()


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)
