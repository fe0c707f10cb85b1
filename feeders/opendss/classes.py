"""OpenDSS's classes of element, by what they are to us."""

from collections.abc import Mapping

TRANSFORMERS = ("Transformer", "AutoTrans")
PROTECTION = ("Fuse", "Recloser", "Relay")
SWITCHING_DEVICES = ("SwtControl", *PROTECTION)
INVERTER_CONTROLS = ("InvControl", "ExpControl", "GenDispatcher")
_METERS = ("Monitor", "EnergyMeter", "Sensor", "FMonitor")
_PASSIVE = frozenset((*_METERS, *SWITCHING_DEVICES, *INVERTER_CONTROLS))


def class_of(name: str) -> str:
    return name.partition(".")[0]


def of_class(elements: Mapping[str, bool], *classes: str) -> list[str]:
    """The enabled elements of the given classes."""
    prefixes = tuple(f"{each}." for each in classes)
    return [name for name, on in elements.items() if on and name.startswith(prefixes)]


def power_elements(elements: Mapping[str, bool]) -> list[str]:
    """The enabled elements but for meters and controls, which carry no current."""
    classes = set(map(class_of, elements)) - _PASSIVE
    return of_class(elements, *(each for each in classes if "Control" not in each))
