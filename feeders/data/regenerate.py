"""Writes a built-in feeder's electrical figures from its published OpenDSS circuit.

    python -m feeders.data.regenerate path/to/IEEE123Switches.dss ieee123 [coordinates file]

NOTICE.md says where the published circuits are. OpenDSS compiles one, and this script writes
each object's figures back out, so no comment or run command of the original is carried over.
"""

import json
import sys
from pathlib import Path
from typing import Any

import opendssdirect

from feeders.opendss.script import read_script

CLASSES = (
    *("Vsource", "LineCode", "XfmrCode", "Reactor", "Line", "Transformer", "RegControl"),
    *("Capacitor", "CapControl", "Load"),
)
_WINDING_ARRAYS = {"bus": "buses", "conn": "conns", "kv": "kvs", "kva": "kvas", "%r": "%rs"}
_NOT_ELECTRICAL = {"name", "like", "ratings", "faultrate", "%perm", "repair"}


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        if isinstance(value[0], list):
            rows = (" ".join(map(_text, row[: i + 1])) for i, row in enumerate(value))
            return f"[{' | '.join(rows)}]"
        return f"[{' '.join(map(_text, value))}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()


def _definition(kind: str, figures: dict[str, Any]) -> str:
    is_wound = kind in ("Transformer", "XfmrCode")
    name = figures["Name"]
    words = ["Edit Vsource.source" if kind == "Vsource" else f"New {kind}.{name}"]
    if is_wound and "XfmrCode" not in figures:
        words.append(f"phases={figures.pop('Phases', 3)} windings={len(figures['kV'])}")
    for key, value in figures.items():
        key = key.lower().replace("pct", "%")
        if key in ("maxtap", "mintap"):
            words += [f"wdg={index + 1} {key}={_text(each)}" for index, each in enumerate(value)]
        elif key not in _NOT_ELECTRICAL:
            words.append(f"{_WINDING_ARRAYS.get(key, key) if is_wound else key}={_text(value)}")
    return " ".join(words)


def regenerate(master: Path, name: str, coordinates: Path | None) -> None:
    script = read_script(master)
    dss = opendssdirect.dss.NewContext()
    # A solve would move the taps from where the published circuit defines them.
    dss.Text.Commands([each for each in script.commands if each != "Solve"])
    objects: dict[str, list[dict[str, Any]]] = {}
    for kind in CLASSES:
        dss.Basic.SetActiveClass(kind)
        objects[kind] = json.loads(dss.ActiveClass.ToJSON())
    used = {each.get("LineCode") for each in objects["Line"]}
    objects["LineCode"] = [each for each in objects["LineCode"] if each["Name"] in used]

    lines = [f"! {name}: written by regenerate.py. Origin and licence: NOTICE.md.", "Clear"]
    lines += ["Set DefaultBaseFrequency=60", f"New Circuit.{name}"]
    lines += [_definition(kind, each) for kind in CLASSES for each in objects[kind]]
    for each in objects["Line"]:
        dss.Circuit.SetActiveElement(f"Line.{each['Name']}")
        ends = [end for end in (1, 2) if dss.CktElement.IsOpen(end, 0)]
        lines += [f"Open Line.{each['Name']} {end}" for end in ends]
    lines += [f"Set VoltageBases={_text(list(dss.Settings.VoltageBases()))}", "CalcVoltageBases"]
    lines.append(f"BusCoords {name}-xy.csv")

    dss.Text.Command("MakeBusList")
    if coordinates is not None:
        dss.Text.Command(f'BusCoords "{coordinates}"')
    positions = dict(script.coordinates)
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        if dss.Bus.Coorddefined():
            positions[bus] = (dss.Bus.X(), dss.Bus.Y())
    buses = sorted(set(dss.Circuit.AllBusNames()) & set(positions))
    rows = [f"{bus},{positions[bus][0]:.1f},{positions[bus][1]:.1f}" for bus in buses]
    folder = Path(__file__).parent
    (folder / f"{name}.dss").write_text("\n".join(lines) + "\n")
    (folder / f"{name}-xy.csv").write_text("\n".join(rows) + "\n")


if __name__ == "__main__":
    regenerate(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]) if sys.argv[3:] else None)
