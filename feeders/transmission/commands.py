"""The grid and its substations as OpenDSS commands.

OpenDSS's own voltage-holding generator does not converge on a loaded grid. So each unit is a
`Vsource` behind a small reactance, and the replay finds the magnitude and angle at which it gives
its set point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from feeders.opendss.commands import LOAD_MODEL_BAND_PU
from feeders.scenario.sections.transmission import Renewable
from feeders.transmission.grid import BASE_MVA, TransmissionGrid

UNIT_REACTANCE_PU = 0.01
SUBSTATION_REACTANCE_PCT = 1.0  # nearly ideal: a real transformer belongs in the feeder's own file
SUBSTATION_TAPS_PU = (0.85, 1.15)

_MODEL_BAND = "vminpu={} vmaxpu={}".format(*LOAD_MODEL_BAND_PU)


@dataclass(frozen=True)
class Substation:
    """A transformer whose stepless tap holds the feeder's head at its source's voltage."""

    name: str  # the transformer's
    bus: int  # of the grid
    limit_mw: float
    mva: float
    head: str  # the feeder's source bus
    head_kv: float
    head_pu: float


def grid_commands(grid: TransmissionGrid, frequency_hz: float) -> Iterator[str]:
    buses, units = grid.buses, grid.units
    yield from ("Clear", f"Set DefaultBaseFrequency={frequency_hz:g}")
    yield f"New Circuit.grid bus1={buses.names[units.bus[units.slack]]}"
    yield "Edit Vsource.source enabled=no"
    for name, bus in zip(units.names, units.bus, strict=True):
        ohms = f"{UNIT_REACTANCE_PU * buses.kv[bus] ** 2 / BASE_MVA:.10g}"
        place = f"bus1={buses.names[bus]} basekv={buses.kv[bus]:g}"
        yield f"New {name} {place} r1=0 x1={ohms} r0=0 x0={ohms}"
    shunt_mvar = buses.shunt_mvar.copy()
    for index, name in enumerate(grid.branches.names):
        yield _branch(grid, index)
        if name.startswith("Transformer."):  # which cannot carry its charging itself
            each = grid.branches
            half_mvar = each.charging_pu[index] / 2 * BASE_MVA
            shunt_mvar[each.start[index]] += half_mvar / each.ratio[index] ** 2
            shunt_mvar[each.end[index]] += half_mvar
    for bus in np.flatnonzero(shunt_mvar):
        kind, name = "Capacitor" if shunt_mvar[bus] > 0 else "Reactor", buses.names[bus]
        size = f"kv={buses.kv[bus]:g} kvar={1000 * abs(shunt_mvar[bus]):.10g}"
        yield f"New {kind}.{name} bus1={name} {size}"
    for name, bus in zip(buses.load_names, buses.loaded, strict=True):
        kva = 1000 * buses.load_mva[bus]
        place = f"bus1={buses.names[bus]} kv={buses.kv[bus]:g}"
        yield f"New {name} {place} kw={kva.real:.10g} kvar={kva.imag:.10g} {_MODEL_BAND}"


def _branch(grid: TransmissionGrid, index: int) -> str:
    each, buses = grid.branches, grid.buses
    name, z, ends = (
        each.names[index],
        each.impedance_pu[index],
        [each.start[index], each.end[index]],
    )
    one, other = (buses.names[end] for end in ends)
    kv, far_kv = buses.kv[ends]
    kva = 1000 * each.rating_mva[index] if np.isfinite(each.rating_mva[index]) else 0
    if name.startswith("Transformer."):
        return (
            f"New {name} buses=[{one} {other}] kvs=[{kv:g} {far_kv:g}] "
            f"kvas=[{1000 * BASE_MVA:g} {1000 * BASE_MVA:g}] xhl={100 * z.imag:.10g} "
            f"%rs=[{50 * z.real:.10g} {50 * z.real:.10g}] taps=[{each.ratio[index]:.10g} 1] "
            f"ppm_antifloat=0 normhkva={kva:.10g} emerghkva={kva:.10g}"
        )
    base_ohm, amps = kv**2 / BASE_MVA, f"{kva / kv / 3**0.5:.10g}"
    r, x = f"{z.real * base_ohm:.10g}", f"{z.imag * base_ohm:.10g}"
    b = f"{1e6 * each.charging_pu[index] / base_ohm:.10g}"
    return (
        f"New {name} bus1={one} bus2={other} r1={r} x1={x} r0={r} x0={x} b1={b} b0={b} "
        f"length=1 normamps={amps} emergamps={amps}"
    )


def renewable_name(plant: Renewable) -> str:
    return f"Generator.{plant.name.lower()}"


def renewable_command(grid: TransmissionGrid, plant: Renewable) -> str:
    bus, kw = grid.buses.find(plant.bus), f"{1000 * plant.max_mw:.10g}"
    return (
        f"New {renewable_name(plant)} bus1={grid.buses.names[bus]} kv={grid.buses.kv[bus]:g} "
        f"kw={kw} kvar=0 kva={kw} maxkvar=0 minkvar=0 {_MODEL_BAND}"
    )


def substation_command(grid: TransmissionGrid, station: Substation) -> str:
    """It has no loss and no rating, so that the boundary power and its limit are one figure."""
    buses, kva = grid.buses, f"{1000 * station.mva:.10g}"
    return (
        f"New {station.name} buses=[{buses.names[station.bus]} {station.head}] "
        f"kvs=[{buses.kv[station.bus]:g} {station.head_kv:.10g}] kvas=[{kva} {kva}] "
        f"xhl={SUBSTATION_REACTANCE_PCT:g} %rs=[0 0] ppm_antifloat=0 normhkva=0 emerghkva=0"
    )
