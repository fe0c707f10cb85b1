"""Writes the PV systems and ties that a scenario adds to its feeder as OpenDSS commands."""

from dataclasses import dataclass, replace

from feeders.errors import InputError, suggestion
from feeders.opendss.commands import operate
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.script import Script
from feeders.scenario.scenario import AddedPv, AddedTie, Scenario


def with_additions(script: Script, scenario: Scenario) -> Script:
    if not scenario.pv and not scenario.ties:
        return script
    return replace(
        script,
        additions=_Additions(tuple(scenario.ties), tuple(scenario.pv)),
        added_pv_kw={
            f"PVSystem.{each.name.lower()}": min(each.kva, each.kva if each.kw is None else each.kw)
            for each in scenario.pv
        },
    )


@dataclass(frozen=True)
class _Additions:
    ties: tuple[AddedTie, ...]
    pv: tuple[AddedPv, ...]

    def __call__(self, engine: DssExtensions) -> list[str]:
        site, commands = _Site(engine), []
        for tie in self.ties:
            commands += [site.tie(tie), *operate(f"Line.{tie.name}", close=False)]
        return commands + [site.pv(each) for each in self.pv]


class _Site:
    """What the feeder has before the additions: its names, phases and voltage bases."""

    def __init__(self, engine: DssExtensions) -> None:
        self.base_kv = engine.base_kv()
        self.nodes = set(engine.nodes())
        self.names = {name.lower() for name in engine.elements()}
        self.power_scale = engine.power_scale()

    def pv(self, pv: AddedPv) -> str:
        bus, phases = self._terminal(pv.bus, "pv")
        kv = self.base_kv[bus] * (3**0.5 if len(phases) > 1 else 1)
        kva = pv.kva / self.power_scale
        # Held at zero output, so that the intact feeder stays the one that was given.
        return (
            f"{self._new('PVSystem', pv.name)} phases={len(phases)} bus1={bus}.{'.'.join(phases)} "
            f"kv={kv:.8g} kva={kva!r} pmpp={kva!r} irradiance=1 %pmpp=0 kvar=0"
        )

    def tie(self, tie: AddedTie) -> str:
        (bus1, near), (bus2, far) = (self._terminal(bus, "ties") for bus in (tie.bus1, tie.bus2))
        if "." not in tie.bus1 + tie.bus2:
            near = far = [phase for phase in near if phase in far]
        if bus1 == bus2 or not near or len(near) != len(far):
            raise InputError("its ends must be two buses with matching phases", tie.name, "ties")
        if not 0.9 < self.base_kv[bus1] / self.base_kv[bus2] < 1.1:
            raise InputError("its ends are at different voltage levels", tie.name, "ties")
        (r1, x1), (r0, x0) = tie.z1_ohm_per_km, tie.z0_ohm_per_km
        return (
            f"{self._new('Line', tie.name)} phases={len(near)} bus1={bus1}.{'.'.join(near)} "
            f"bus2={bus2}.{'.'.join(far)} r1={r1!r} x1={x1!r} r0={r0!r} x0={x0!r} c1=0 c0=0 "
            f"length={tie.length_km!r} units=km normamps={tie.normal_amps!r} "
            f"emergamps={tie.emergency_amps!r}"
        )

    def _new(self, kind: str, name: str) -> str:
        if f"{kind}.{name}".lower() in self.names:
            raise InputError("the feeder already has an element of this name", f"{kind}.{name}")
        return f"New {kind}.{name}"

    def _terminal(self, written: str, field: str) -> tuple[str, list[str]]:
        bus, *phases = written.lower().split(".")
        if bus not in self.base_kv:
            raise InputError(
                f"the feeder has no such bus{suggestion(bus, self.base_kv)}", bus, field
            )
        present = [phase for phase in "123" if f"{bus}.{phase}" in self.nodes]
        if not set(phases) <= set(present):
            raise InputError(f"the bus has only the phases {', '.join(present)}", written, field)
        return bus, phases or present
