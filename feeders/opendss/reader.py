"""Queries a compiled circuit into a typed network."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np

from feeders.arrays import Complexes
from feeders.errors import InputError
from feeders.network.elements import (
    GROUND,
    Branch,
    BranchKind,
    Bus,
    Capacitor,
    Generator,
    Load,
    Network,
    Regulator,
    Source,
    VoltageTerms,
    primary_buses,
)
from feeders.opendss.dss_extensions import DssExtensions, Wiring
from feeders.opendss.engine import ask, is_yes, numbers
from feeders.opendss.preparation import Prepared, is_power_element, of_class, operate

_TRANSFORMERS = ("Transformer", "AutoTrans")
_MODELLED = (
    *_TRANSFORMERS,
    *("Line", "Reactor", "Capacitor", "Vsource", "Load", "Generator", "PVSystem", "Storage"),
)
# The voltage exponents of kW and kvar, by OpenDSS's load model.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_NOT_FINITE = re.compile(r"(^|[\[ ])[+-]?(nan|inf)([, \]]|$)")
# What OpenDSS derives from a reactor's default 100 kvar at 12.47 kV, in three phases or in one.
_UNRATED_REACTOR_AMPS = (100 / 12.47 / 3**0.5, 100 / 12.47)
_DEFAULT_EMERGENCY_AMPS = 600
_KM = {
    "km": 1,
    "m": 1e-3,
    "cm": 1e-5,
    "mm": 1e-6,
    "mi": 1.609344,
    "kft": 0.3048,
    "ft": 3.048e-4,
    "in": 2.54e-5,
}


class _Placed(TypedDict):
    name: str
    buses: tuple[int, ...]
    terminals: tuple[tuple[int, ...], ...]


class _Connected(_Placed):
    legs: tuple[tuple[int, int], ...]
    leg_kv: float


def read_network(
    engine: DssExtensions,
    prepared: Prepared,
    positions: dict[str, tuple[float, float]],
    extra_switches: Collection[str],
) -> Network:
    """Read the circuit that the engine holds. This closes its ties and resets its taps."""
    reader = _Reader(engine, positions)
    regulators = tuple(reader.regulators())
    engine.run([command for name in prepared.open_lines for command in operate(name, close=True)])
    engine.run([f"Edit {each.name} wdg={each.winding} tap=1" for each in regulators])
    engine.build_admittances()
    network = Network(
        buses=reader.buses,
        nodes=tuple(reader.node_index),
        node_bus=np.array([reader.bus_index[n.rpartition(".")[0]] for n in reader.node_index]),
        branches=tuple(reader.branches(prepared, extra_switches)),
        sources=tuple(reader.sources()),
        loads=tuple(reader.loads()),
        capacitors=tuple(reader.capacitors()),
        generators=tuple(reader.generators()),
        regulators=regulators,
    )
    # The jumper of an open delta is often drawn as a switch, but it opens only with its bank.
    branches = (
        replace(each, is_switch=False) if len(network.bank(index)) > 1 else each
        for index, each in enumerate(network.branches)
    )
    return replace(network, branches=tuple(branches))


def _ratings(wiring: Wiring) -> tuple[float, float]:
    """A file often gives one of the two, and leaves the other at OpenDSS's default."""
    normal, emergency = wiring.normal_amps or math.inf, wiring.emergency_amps
    if emergency in (0, _DEFAULT_EMERGENCY_AMPS):
        emergency = max(emergency, wiring.normal_amps) or math.inf
    return min(normal, emergency), emergency


def _as_wye_windings(placed: _Placed, admittance: Complexes) -> tuple[_Placed, Complexes]:
    """An autotransformer's series winding ends at terminal 2, though OpenDSS lists it under 1."""
    first, *others = placed["terminals"]
    phases = len(first) // 2
    onto = np.eye(len(admittance))
    onto[:, phases : 2 * phases] = onto[:, 2 * phases : 3 * phases]
    terminals = (first[:phases] + (GROUND,) * phases, *others)
    return {**placed, "terminals": terminals}, onto @ admittance @ onto.T


class _Reader:
    def __init__(self, engine: DssExtensions, positions: dict[str, tuple[float, float]]) -> None:
        self.engine = engine
        self.elements = engine.elements()
        for name, enabled in self.elements.items():
            kind = name.partition(".")[0]
            if enabled and is_power_element(name) and kind not in _MODELLED:
                raise InputError(f"{kind} elements cannot be modelled; disable it to go on", name)
        # Sorted, so that nothing depends on the order in which an engine lists them.
        bases = sorted(engine.base_kv().items())
        self.buses = tuple(Bus(name, kv, positions.get(name)) for name, kv in bases)
        self.bus_index = {bus.name: index for index, bus in enumerate(self.buses)}
        self.node_index = {name: index for index, name in enumerate(sorted(engine.nodes()))}
        names = of_class(self.elements, *_MODELLED)
        self.wiring: dict[str, Wiring] = dict(zip(names, engine.wiring(names), strict=True))

    def _each(self, kind: str, *properties: str) -> Iterator[tuple[str, list[str]]]:
        names = of_class(self.elements, kind)
        for name, answers in zip(names, ask(self.engine, names, *properties), strict=True):
            for key, answer in zip(properties, answers, strict=True):
                if _NOT_FINITE.search(answer):
                    raise InputError(f"its {key} is not a finite number", name)
            yield name, answers

    def _placed(self, name: str) -> _Placed:
        wiring = self.wiring[name]
        width = len(wiring.node_numbers) // len(wiring.buses)
        terminals = tuple(
            tuple(
                self.node_index[f"{bus}.{number}"] if number else GROUND
                for number in wiring.node_numbers[end * width : (end + 1) * width]
            )
            for end, bus in enumerate(wiring.buses)
        )
        buses = tuple(self.bus_index[bus] for bus in wiring.buses)
        return {"name": name, "buses": buses, "terminals": terminals}

    def _connected(self, name: str, connection: str, kv: str) -> _Connected:
        placed, phases = self._placed(name), self.wiring[name].phases
        nodes = placed["terminals"][0]
        is_delta = connection.startswith(("d", "ll"))
        if is_delta and len(nodes) > 1:
            others = [nodes[(phase + 1) % len(nodes)] for phase in range(phases)]
        elif len(placed["terminals"]) > 1:
            others = list(placed["terminals"][1])
        else:
            others = [nodes[-1] if len(nodes) > phases else GROUND] * phases
        leg_kv = float(kv) / (1 if is_delta or phases == 1 else 3**0.5)
        return {**placed, "legs": tuple(zip(nodes, others, strict=False)), "leg_kv": leg_kv}

    def _is_shunt(self, name: str) -> bool:
        return len(set(self.wiring[name].buses)) == 1

    def _controls(self, kind: str, target: str, prefix: str) -> dict[str, list[str]]:
        controls: dict[str, list[str]] = {}
        for name, (controlled,) in self._each(kind, target):
            element = prefix + controlled.removeprefix(prefix.lower())
            controls.setdefault(element, []).append(name)
        return controls

    def branches(self, prepared: Prepared, extra_switches: Collection[str]) -> Iterator[Branch]:
        series = of_class(self.elements, "Reactor", "Capacitor")
        names = of_class(self.elements, "Line", *_TRANSFORMERS)
        names += [name for name in series if not self._is_shunt(name)]
        lengths = dict(self._each("Line", "length", "units"))
        primary = primary_buses(bus.base_kv for bus in self.buses)
        for name, admittance in zip(names, self.engine.admittances(names), strict=True):
            placed, wiring = self._placed(name), self.wiring[name]
            if not np.isfinite(admittance).all():
                raise InputError("its impedance is not a finite number", name)
            if name.startswith("AutoTrans."):
                placed, admittance = _as_wye_windings(placed, admittance)
            if min(wiring.normal_amps, wiring.emergency_amps) < 0:
                raise InputError("a rating cannot be negative", name)
            is_default = np.isclose(wiring.normal_amps, _UNRATED_REACTOR_AMPS).any()
            if name.startswith("Reactor.") and is_default:
                wiring = wiring._replace(normal_amps=0, emergency_amps=0)
            normal_amps, emergency_amps = _ratings(wiring)
            ends = prepared.device_ends.get(name, ())
            is_open = name in prepared.open_lines
            is_marked = name in prepared.marked_switches and bool(primary[placed["buses"][0]])
            length, unit = lengths.get(name, ("0", "km"))
            yield Branch(
                **placed,
                kind=BranchKind.TRANSFORMER if name.startswith(_TRANSFORMERS) else BranchKind.LINE,
                admittance_s=admittance,
                normal_amps=normal_amps,
                emergency_amps=emergency_amps,
                is_switch=is_open or is_marked or name in extra_switches,
                normally_closed=not is_open,
                length=float(length) * _KM.get(unit, 1.0),
                has_unit=unit in _KM,
                exposed_end=1 - min(ends) if len(ends) == 1 else None,
                winding_scales=self._winding_scales(name) if name.startswith(_TRANSFORMERS) else (),
            )

    def _winding_scales(self, name: str) -> tuple[float, ...]:
        """A winding counts on its own only if it is smaller than winding 1; else its scale is 0."""
        kvs, kvas = map(numbers, ask(self.engine, [name], "kvs", "kvas")[0])
        others = zip(kvs[1:], kvas[1:], strict=True)
        return 1.0, *(kv / kvs[0] * kvas[0] / kva if 0 < kva < kvas[0] else 0 for kv, kva in others)

    def sources(self) -> Iterator[Source]:
        for name, (kv, pu, angle) in self._each("Vsource", "basekv", "pu", "angle"):
            if not self._is_shunt(name):
                raise InputError("a source in series between two buses cannot be modelled", name)
            phases = self.wiring[name].phases
            across = 2 * math.sin(math.pi / phases) if phases > 1 else 1
            angles = np.radians(float(angle) - 360 / phases * np.arange(phases))
            (admittance,) = self.engine.admittances([name])
            yield Source(
                **self._placed(name),
                voltage_kv=np.asarray(float(kv) * float(pu) / across * np.exp(1j * angles)),
                impedance_ohm=np.linalg.inv(admittance[:phases, :phases]),
            )

    def loads(self) -> Iterator[Load]:
        scale = float(self.engine.run(["Get loadmult"])[0])
        for name, answers in self._each(
            "Load", "conn", "kv", "kw", "kvar", "model", "status", "vminpu", "vmaxpu"
        ):
            connection, kv, kw, kvar, model, status, low, high = answers
            multiplier = scale if status.startswith("v") else 1.0
            kw_terms, kvar_terms = self._voltage_terms(name, int(model))
            yield Load(
                **self._connected(name, connection, kv),
                kw=float(kw) * multiplier,
                kvar=float(kvar) * multiplier,
                multiplier=multiplier,
                kw_terms=kw_terms,
                kvar_terms=kvar_terms,
                model_band_pu=(float(low), float(high)),
            )

    def _voltage_terms(self, name: str, model: int) -> list[VoltageTerms]:
        if model in _EXPONENTS:
            return [((1.0, exponent),) for exponent in _EXPONENTS[model]]
        if model == 4:
            (exponents,) = ask(self.engine, [name], "cvrwatts", "cvrvars")
            return [((1.0, float(exponent)),) for exponent in exponents]
        shares = numbers(ask(self.engine, [name], "zipv")[0][0])
        return [tuple(zip(shares[first:], (2, 1, 0), strict=False)) for first in (0, 3)]

    def capacitors(self) -> Iterator[Capacitor]:
        controls = self._controls("CapControl", "capacitor", "Capacitor.")
        for name, (connection, kv, kvar, microfarads, hertz) in self._each(
            "Capacitor", "conn", "kv", "kvar", "cuf", "basefreq"
        ):
            if self._is_shunt(name):
                connected = self._connected(name, connection, kv)
                # A bank given in microfarads keeps OpenDSS's default kvar; the reverse is updated.
                siemens = 2 * math.pi * float(hertz) * sum(numbers(microfarads)) / 1e6
                sizes = numbers(kvar)
                true_kvar = 1000 * siemens * connected["leg_kv"] ** 2 * len(connected["legs"])
                yield Capacitor(
                    **connected,
                    stage_kvar=tuple(
                        float(f"{true_kvar * each / (sum(sizes) or 1):.10g}") for each in sizes
                    ),
                    stage_places=tuple(range(len(sizes))),
                    controls=tuple(controls.get(name, ())),
                )
        for name, (connection, kv) in self._each("Reactor", "conn", "kv"):
            if self._is_shunt(name):
                connected = self._connected(name, connection, kv)
                (admittance,) = self.engine.admittances([name])
                per_leg = admittance[0, 0].imag / (2 if len(admittance) == 3 else 1)
                kvar_each = 1000 * per_leg * connected["leg_kv"] ** 2
                kvar_total = -abs(kvar_each) * len(connected["legs"])
                yield Capacitor(
                    **connected, stage_kvar=(kvar_total,), stage_places=(0,), controls=()
                )

    def generators(self) -> Iterator[Generator]:
        scale = float(self.engine.run(["Get genmult"])[0])
        for name, (connection, kv, status, *figures) in self._each(
            "Generator", "conn", "kv", "status", "kw", "kva", "minkvar", "maxkvar"
        ):
            kw, kva, min_kvar, max_kvar = map(float, figures)
            if not kw >= 0:
                raise InputError("a generator's kW cannot be negative", name)
            multiplier = scale if status.startswith("v") else 1.0
            yield Generator(
                **self._connected(name, connection, kv),
                max_kw=kw * multiplier,
                kva=max(kva, kw * multiplier),
                min_kvar=min(min_kvar, max_kvar, 0.0),
                max_kvar=max(min_kvar, max_kvar, 0.0),
                panel_kw=None,
            )
        for name, (connection, kv, follows, *figures) in self._each(
            "PVSystem",
            *("conn", "kv", "varfollowinverter", "pmpp", "irradiance", "%pmpp", "kva", "kvarmax"),
            *("kvarmaxabs", "%pminnovars", "%pminkvarmax", "%cutin"),
        ):
            pmpp, irradiance, cap_pct, kva, giving, absorbing, *floors, cut_in = map(float, figures)
            is_off = is_yes(follows) and pmpp * irradiance < kva * cut_in / 100
            if is_off or max(floors) > 0:  # its vars depend on its kW, which the model cannot say
                giving = absorbing = 0.0
            yield Generator(
                **self._connected(name, connection, kv),
                max_kw=min(pmpp * irradiance, pmpp * cap_pct / 100, kva),
                kva=kva,
                min_kvar=-min(absorbing, kva),
                max_kvar=min(giving, kva),
                panel_kw=pmpp,
            )

    def regulators(self) -> Iterator[Regulator]:
        for name, controls in self._controls("RegControl", "transformer", "Transformer.").items():
            if name not in self.wiring:
                continue
            winding = int(ask(self.engine, controls[:1], "tapwinding")[0][0])
            self.engine.run([f"Edit {name} wdg={winding}"])
            low, high, count = map(
                float, ask(self.engine, [name], "mintap", "maxtap", "numtaps")[0]
            )
            if count > 0 and high > low:
                step = (high - low) / count
                lowest, highest = math.ceil((low - 1) / step - 1e-6), int((high - 1) / step + 1e-6)
                yield Regulator(name, winding, step, lowest, highest, tuple(controls))
