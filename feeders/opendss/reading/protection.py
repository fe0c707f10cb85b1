"""Reads the settings of reclosers, overcurrent relays and fuses."""

from collections.abc import Iterable, Iterator

from feeders.network.protection import Protector
from feeders.opendss.classes import class_of
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import numbers

UNSET_AMPS = 1  # OpenDSS's default
_MOST_MULTIPLE = 2  # a curve that starts beyond this is written in amperes
# By class, the setting and the curve of its phase element, and of its ground element.
_KEYS = {
    "Fuse": ("ratedcurrent", "fusecurve"),
    "Recloser": ("phasetrip", "phasedelayed", "groundtrip", "grounddelayed"),
    "Relay": ("phasetrip", "phasecurve", "groundtrip", "groundcurve"),
}


def read_protectors(
    engine: DssExtensions, devices: Iterable[str], elements: Iterable[str]
) -> Iterator[Protector]:
    by_class = {kind: [name for name in devices if class_of(name) == kind] for kind in _KEYS}
    relays = zip(by_class["Relay"], engine.ask(by_class["Relay"], "type"), strict=True)
    by_class["Relay"] = [name for name, (kind,) in relays if kind == "current"]
    known = {name.lower(): name for name in elements} if any(by_class.values()) else {}
    starts = {"": 1.0, "none": 1.0}

    def pickup_a(setting: str, curve: str, is_fuse: bool) -> float | None:
        """A fuse melts where its curve starts, which for T and K links is at twice the rating."""
        if curve not in starts:
            starts[curve] = min(numbers(engine.ask([f"TCC_Curve.{curve}"], "c_array")[0][0]) or [1])
        amps, start = float(setting), starts[curve]
        if amps <= 0 or (amps == UNSET_AMPS and start <= _MOST_MULTIPLE):
            return None
        return amps * start if is_fuse or start > _MOST_MULTIPLE else amps

    for kind, names in by_class.items():
        answers = engine.ask(names, "monitoredobj", "monitoredterm", *_KEYS[kind])
        for name, (element, terminal, *keys) in zip(names, answers, strict=True):
            phase = pickup_a(keys[0], keys[1], kind == "Fuse")
            ground = pickup_a(keys[2], keys[3], False) if keys[2:] else None
            if (phase or ground) and element in known:
                yield Protector(name, known[element], int(terminal) - 1, phase, ground)
