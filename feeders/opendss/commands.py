"""The OpenDSS commands that both reading and the replay write."""

import re
from collections.abc import Iterable

from feeders.network.elements import Capacitor, Generator

LOAD_MODEL_BAND_PU = (0.7, 1.3)
_NEEDS_QUOTES = re.compile(r"[\s,=!]|//")


def quoted(name: str) -> str:
    return f'"{name}"' if _NEEDS_QUOTES.search(name) else name


def edit(name: str, properties: str) -> str:
    return f"Edit {quoted(name)} {properties}"


def disable(names: Iterable[str]) -> list[str]:
    """Not by `enabled=no`: any edit of a recloser or a fuse sets its line anew."""
    return [f"Disable {quoted(name)}" for name in names]


def operate(name: str, close: bool) -> list[str]:
    """Both terminals, because closing one leaves the other as it was."""
    return [f"{'Close' if close else 'Open'} {quoted(name)} {end}" for end in (1, 2)]


def set_output(generator: Generator, kva: complex, power_scale: int) -> str:
    if generator.is_storage:
        # A snapshot moves no energy, so the replay keeps the account, and OpenDSS must not cut off.
        free = "%reserve=0 %stored=50 %cutin=0 %cutout=0"
        power = f"{free} kw={kva.real / power_scale:.10g}"
    elif generator.panel_kw is None:
        power = f"status=fixed kw={kva.real / power_scale:.10g}"
    else:
        power = f"%pmpp={100 * kva.real / (generator.panel_kw or 1):.10g}"
    band = "vminpu={} vmaxpu={}".format(*LOAD_MODEL_BAND_PU)
    return edit(generator.name, f"model=1 {band} {power} kvar={kva.imag / power_scale:.10g}")


def set_stages(bank: Capacitor, stages: int) -> list[str]:
    """A control turns its bank off by opening the terminal too."""
    on = bank.stage_places[:stages]
    states = " ".join(str(int(place in on)) for place in range(bank.stages))
    closing = [f"Close {quoted(bank.name)} 1"] if bank.controls else []
    return [*disable(bank.controls), *closing, edit(bank.name, f"states=[{states}]")]
