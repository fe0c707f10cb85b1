"""Queries a compiled circuit into a typed network."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np

from feeders.arrays import Complexes
from feeders.errors import InputError, listed
from feeders.network import topology
from feeders.network.elements import (
    GROUND,
    Branch,
    BranchKind,
    Bus,
    Capacitor,
    Element,
    Generator,
    Load,
    Network,
    Regulator,
    Source,
    Store,
    VoltageTerms,
    primary_buses,
)
from feeders.opendss.classes import TRANSFORMERS, class_of, power_elements
from feeders.opendss.commands import edit, operate, quoted
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import is_yes, numbers
from feeders.opendss.reading.preparation import Prepared
from feeders.opendss.reading.ratings import read_ratings

_BRANCHES = ("Line", *TRANSFORMERS, "Reactor", "Capacitor")
_MODELLED = (*_BRANCHES, "Vsource", "Load", "Generator", "PVSystem", "Storage")
# The voltage exponents of kW and kvar, by OpenDSS's load model.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_NOT_FINITE = re.compile(r"(^|[\[ ])[+-]?(nan|inf)([, \]]|$)")
_MOST_NEUTRAL_PU = 0.6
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
    counts_energy: bool = False,
) -> Network:
    """Read the circuit that the engine holds, and add to the notes.

    This closes its ties, resets its taps and turns its capacitors on.
    """
    reader = _Reader(engine, prepared, positions, extra_switches)
    regulators, stages_on = tuple(reader.regulators()), reader.stages_on()
    changes = [each for name in reader.ties for each in operate(name, close=True)]
    changes += [edit(each.name, f"wdg={each.winding} tap=1") for each in regulators]
    for name, states in stages_on.items():
        changes += [f"Close {quoted(name)} 1", edit(name, f"states=[{'1 ' * len(states)}]")]
    engine.run(changes)
    engine.build_admittances()
    network = Network(
        buses=reader.buses,
        nodes=tuple(reader.node_index),
        node_bus=np.array([reader.bus_index[n.rpartition(".")[0]] for n in reader.node_index]),
        branches=tuple(reader.branches(extra_switches)),
        sources=tuple(reader.sources()),
        loads=tuple(reader.loads()),
        capacitors=tuple(reader.capacitors(stages_on)),
        generators=tuple(reader.with_stores() if counts_energy else reader.generators()),
        regulators=regulators,
        unmodelled=tuple(Element(**reader.placed(name)) for name in reader.unmodelled),
        out_of_service=reader.out_of_service,
        power_scale=reader.scale,
    )
    if misnumbered := _misnumbered(network, prepared.voltages_pu):
        network = replace(network, misnumbered=misnumbered)
    # The jumper of an open delta is often drawn as a switch, but it opens only with its bank.
    switches = (network.branch_index[each.name] for each in network.switches)
    jumpers = [index for index in switches if len(network.bank(index)) > 1]
    if not jumpers:
        return network
    branches = list(network.branches)
    for index in jumpers:
        branches[index] = replace(branches[index], is_switch=False)
    return replace(network, branches=tuple(branches))


def _misnumbered(network: Network, voltages_pu: dict[str, float]) -> frozenset[int]:
    """Star points on nodes 1 to 3, and the nodes above 3 that carry a phase to another bus."""
    stars = {
        each.terminals[1][0]
        for each in network.capacitors
        if len(each.legs) > 1 and len(each.terminals) > 1 and len(set(each.terminals[1])) == 1
    }
    is_hot = np.array([voltages_pu.get(name, 0) > _MOST_NEUTRAL_PU for name in network.nodes])
    found = {n for n in stars if n != GROUND and network.is_phase[n] and not is_hot[n]}
    if (is_high := ~network.is_phase[:-1]).any():
        series = [each for each in network.branches if len(set(each.buses)) > 1]
        lines = (each.terminals for each in series if each.kind is BranchKind.LINE)
        pairs = [pair for ends in lines for pair in zip(*ends, strict=True) if GROUND not in pair]
        wire = topology.components(len(network.nodes), pairs)
        leaves = [n for each in (*series, *network.sources) for end in each.terminals for n in end]
        is_wired = np.isin(np.arange(len(wire)), leaves)
        found.update(np.flatnonzero(is_high & np.isin(wire, wire[is_hot & is_wired])).tolist())
    return frozenset(found)


def _winding_scales(kv_list: str, kva_list: str) -> tuple[float, ...]:
    """A winding counts on its own only if it is smaller than winding 1; else its scale is 0."""
    kvs, kvas = numbers(kv_list), numbers(kva_list)
    others = zip(kvs[1:], kvas[1:], strict=True)
    return 1.0, *(kv / kvs[0] * kvas[0] / kva if 0 < kva < kvas[0] else 0 for kv, kva in others)


def _as_wye_windings(placed: _Placed, admittance: Complexes) -> tuple[_Placed, Complexes]:
    """An autotransformer's series winding ends at terminal 2, though OpenDSS lists it under 1."""
    first, *others = placed["terminals"]
    phases = len(first) // 2
    onto = np.eye(len(admittance))
    onto[:, phases : 2 * phases] = onto[:, 2 * phases : 3 * phases]
    terminals = (first[:phases] + (GROUND,) * phases, *others)
    return {**placed, "terminals": terminals}, onto @ admittance @ onto.T


class _Reader:
    def __init__(
        self,
        engine: DssExtensions,
        prepared: Prepared,
        positions: dict[str, tuple[float, float]],
        extra_switches: Collection[str],
    ) -> None:
        self.engine, self.prepared, self.scale = engine, prepared, engine.power_scale()
        # Sorted, so that nothing depends on the order in which an engine lists them.
        bases = sorted(engine.base_kv().items())
        self.buses = tuple(Bus(name, kv, positions.get(name)) for name, kv in bases)
        self.bus_index = {bus.name: index for index, bus in enumerate(self.buses)}
        self.node_index = {name: index for index, name in enumerate(sorted(engine.nodes()))}
        elements = engine.elements()
        wired = power_elements(elements)
        self.wiring = prepared.wiring or dict(zip(wired, engine.wiring(wired), strict=True))
        self.by_class: dict[str, list[str]] = {}
        for name in (name for name, on in elements.items() if on):
            self.by_class.setdefault(class_of(name), []).append(name)

        self.opened = engine.open_conductors(wired)
        blown = prepared.blown_lines - set(extra_switches)
        self.ties = sorted(prepared.open_lines - blown)
        self.out_of_service = dict.fromkeys(sorted(blown), "its fuse is blown")
        self.out_of_service |= {name: "it is open" for name in self.opened if self._is_cut(name)}
        self.wired = [name for name in wired if name not in self.out_of_service]
        self.unmodelled = [
            name
            for name in self.wired
            if class_of(name) not in _MODELLED
            or (class_of(name) == "Vsource" and not self._is_shunt(name))
        ]

    def _is_cut(self, name: str) -> bool:
        """Whether an element with an open conductor, and which is no line, is out of service."""
        ends = self.opened[name]
        if name.startswith("Line."):
            return False
        if not self._is_shunt(name):
            return sum(not all(phases) for phases in ends) < 2
        if name.startswith("Capacitor."):  # a control opens the bank that it turns off
            return not all(ends[0])
        return any(map(all, ends))

    def _names(self, kind: str) -> list[str]:
        return [name for name in self.by_class.get(kind, ()) if name not in self.out_of_service]

    def _each(self, kind: str, *properties: str) -> Iterator[tuple[str, tuple[str, ...]]]:
        names = self._names(kind)
        for name, answers in zip(names, self.engine.ask(names, *properties), strict=True):
            if "nan" in (text := "".join(answers)) or "inf" in text:
                for key, answer in zip(properties, answers, strict=True):
                    if _NOT_FINITE.search(answer):
                        raise InputError(f"its {key} is not a finite number", name)
            yield name, answers

    def placed(self, name: str) -> _Placed:
        wiring, index = self.wiring[name], self.node_index
        terminals = [
            tuple([index[f"{bus}.{number}"] if number else GROUND for number in nodes])
            for bus, nodes in zip(wiring.buses, wiring.terminals, strict=True)
        ]
        buses = tuple(map(self.bus_index.__getitem__, wiring.buses))
        return {"name": name, "buses": buses, "terminals": tuple(terminals)}

    def _connected(self, name: str, connection: str, kv: str) -> _Connected:
        placed, phases = self.placed(name), self.wiring[name].phases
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
        """A capacitor's or reactor's star point may stand at a bus of its own."""
        wiring = self.wiring[name]
        if len(set(wiring.buses)) == 1:
            return True
        far = set(wiring.terminals[-1])
        is_star = far == {0} or len(far) == 1 < len(set(wiring.terminals[0]))
        return is_star and not name.startswith(("Line.", *TRANSFORMERS))

    def _controls(self, kind: str, target: str, prefix: str) -> dict[str, list[str]]:
        controls: dict[str, list[str]] = {}
        for name, (controlled,) in self._each(kind, target):
            element = prefix + controlled.removeprefix(prefix.lower())
            controls.setdefault(element, []).append(name)
        return controls

    def branches(self, extra_switches: Collection[str]) -> Iterator[Branch]:
        prepared = self.prepared
        names = [name for name in self.wired if name.startswith(("Line.", *TRANSFORMERS))]
        names += [
            name
            for name in (
                *(n for n in self.wired if class_of(n) in _BRANCHES[-2:]),
                *self.unmodelled,
            )
            if not self._is_shunt(name)
        ]
        ratings = read_ratings(self.engine, [n for n in names if class_of(n) in _BRANCHES])
        self._note_ratings(ratings.derived, ratings.default)
        lengths = dict(self._each("Line", "length", "units"))
        windings = {n: a for kind in TRANSFORMERS for n, a in self._each(kind, "kvs", "kvas")}
        scales = {answers: _winding_scales(*answers) for answers in set(windings.values())}
        primary = primary_buses(bus.base_kv for bus in self.buses).tolist()
        if not (is_finite := np.isfinite(self.engine.largest_siemens(names))).all():
            raise InputError("its impedance is not a finite number", names[int(is_finite.argmin())])
        for name, admittance in zip(names, self.engine.admittances(names), strict=True):
            placed = self.placed(name)
            if name.startswith("AutoTrans."):
                placed, admittance = _as_wye_windings(placed, admittance)
            normal_amps, emergency_amps = ratings.amps.get(name, (math.inf, math.inf))
            ends = prepared.device_ends.get(name, ())
            is_open = name in prepared.open_lines
            is_marked = name in prepared.marked_switches and primary[placed["buses"][0]]
            length, unit = lengths.get(name, ("0", "km"))
            opened = () if is_open else self.opened.get(name, ())
            yield Branch(
                **placed,
                kind=BranchKind.TRANSFORMER if name in windings else BranchKind.LINE,
                admittance_s=admittance if self.scale == 1 else self.scale * admittance,
                normal_amps=self.scale * normal_amps,
                emergency_amps=self.scale * emergency_amps,
                is_switch=is_open or is_marked or name in extra_switches,
                normally_closed=not is_open,
                length=float(length) * _KM.get(unit, 1.0),
                has_unit=unit in _KM,
                exposed_end=1 - min(ends) if len(ends) == 1 else None,
                winding_scales=scales[windings[name]] if name in windings else (),
                open_conductors=tuple(map(tuple, opened)),
            )

    def _note_ratings(self, derived: list[str], default: list[str]) -> None:
        if derived:
            finding = "The file gives one rating only, and the other is derived from it"
            self.prepared.notes.append(f"{finding}: {listed(derived)}.")
        if default:
            lines = "1 line has" if len(default) == 1 else f"{len(default):,} lines have"
            finding = f"{lines} no rating but OpenDSS's default, 400 A and 600 A in an emergency"
            self.prepared.notes.append(f"{finding}: {listed(default)}.")

    def sources(self) -> Iterator[Source]:
        for name, (kv, pu, angle) in self._each("Vsource", "basekv", "pu", "angle"):
            if name in self.unmodelled:
                continue
            phases = self.wiring[name].phases
            across = 2 * math.sin(math.pi / phases) if phases > 1 else 1
            angles = np.radians(float(angle) - 360 / phases * np.arange(phases))
            (admittance,) = self.engine.admittances([name])
            yield Source(
                **self.placed(name),
                voltage_kv=np.asarray(float(kv) * float(pu) / across * np.exp(1j * angles)),
                impedance_ohm=np.linalg.inv(self.scale * admittance[:phases, :phases]),
            )

    def loads(self) -> Iterator[Load]:
        scale, year = (float(self.engine.option(key)) for key in ("loadmult", "year"))
        for name, answers in self._each(
            "Load", "conn", "kv", "kw", "kvar", "model", "status", "vminpu", "vmaxpu", "numcust"
        ):
            connection, kv, kw, kvar, model, status, low, high, customers = answers
            connected = self._connected(name, connection, kv)
            multiplier = scale if status.startswith("v") else 1.0
            if year and (kva := abs(complex(float(kw), float(kvar)))):
                multiplier = self._grown_kva(connected) / kva
            multiplier *= self.scale
            kw_terms, kvar_terms = self._voltage_terms(name, int(model))
            yield Load(
                **connected,
                kw=float(kw) * multiplier,
                kvar=float(kvar) * multiplier,
                multiplier=multiplier,
                kw_terms=kw_terms,
                kvar_terms=kvar_terms,
                model_band_pu=(float(low), float(high)),
                customers=max(int(customers), 0),
            )

    def _grown_kva(self, load: _Connected) -> float:
        """OpenDSS shows a load's growth nowhere but in its admittance."""
        (admittance,) = self.engine.admittances([load["name"]])
        siemens = np.abs(admittance[0, 1:]).max()
        return float(1000 * siemens * load["leg_kv"] ** 2 * len(load["legs"]))

    def _voltage_terms(self, name: str, model: int) -> list[VoltageTerms]:
        if model in _EXPONENTS:
            return [((1.0, exponent),) for exponent in _EXPONENTS[model]]
        if model == 4:
            (exponents,) = self.engine.ask([name], "cvrwatts", "cvrvars")
            return [((1.0, float(exponent)),) for exponent in exponents]
        shares = numbers(self.engine.ask([name], "zipv")[0][0])
        return [tuple(zip(shares[first:], (2, 1, 0), strict=False)) for first in (0, 3)]

    def stages_on(self) -> dict[str, list[bool]]:
        return {
            name: [bool(each) and name not in self.opened for each in numbers(states)]
            for name, (states,) in self._each("Capacitor", "states")
            if self._is_shunt(name)
        }

    def capacitors(self, stages_on: dict[str, list[bool]]) -> Iterator[Capacitor]:
        controls = self._controls("CapControl", "capacitor", "Capacitor.")
        for name, (connection, kv, _, microfarads, hertz) in self._each(
            "Capacitor", "conn", "kv", "kvar", "cuf", "basefreq"
        ):
            if name not in stages_on:
                continue
            connected, on = self._connected(name, connection, kv), stages_on[name]
            # A bank given in microfarads keeps OpenDSS's default kvar; the reverse is updated.
            siemens = [2 * math.pi * float(hertz) * each / 1e6 for each in numbers(microfarads)]
            ((matrix, *others),) = self.engine.order_given([name], "cmatrix", "cuf", "kvar")
            if matrix > max(others):
                siemens = [self._leg_siemens(connected) / len(on)] * len(on)
            kvar = 1000 * self.scale * connected["leg_kv"] ** 2 * len(connected["legs"])
            places = sorted(range(len(on)), key=lambda place: not on[place])
            yield Capacitor(
                **connected,
                stage_kvar=tuple(float(f"{kvar * siemens[place]:.10g}") for place in places),
                stage_places=tuple(places),
                controls=tuple(controls.get(name, ())),
            )
        for name, (connection, kv) in self._each("Reactor", "conn", "kv"):
            if self._is_shunt(name):
                connected = self._connected(name, connection, kv)
                kvar = 1000 * self.scale * connected["leg_kv"] ** 2 * len(connected["legs"])
                kvar *= -abs(self._leg_siemens(connected))
                yield Capacitor(**connected, stage_kvar=(kvar,), stage_places=(0,), controls=())

    def _leg_siemens(self, shunt: _Connected) -> float:
        """The susceptance of one leg, under balanced voltages."""
        (admittance,) = self.engine.admittances([shunt["name"]])
        if len(shunt["legs"]) != 3:
            return float(admittance[0, 0].imag)
        turned = np.exp(-2j * np.pi / 3 * np.arange(3))
        to_neutral = float((turned.conj() @ admittance[:3, :3] @ turned).imag) / 3
        return to_neutral / 3 if len(admittance) == 3 else to_neutral

    def generators(self) -> Iterator[Generator]:
        scale = float(self.engine.option("genmult"))
        for name, (connection, kv, status, *figures) in self._each(
            "Generator", "conn", "kv", "status", "kw", "kva", "minkvar", "maxkvar"
        ):
            kw, kva, min_kvar, max_kvar = (self.scale * float(each) for each in figures)
            multiplier = scale if status.startswith("v") else 1.0
            yield Generator(
                **self._connected(name, connection, kv),
                max_kw=max(kw * multiplier, 0.0),
                kva=max(kva, kw * multiplier),
                min_kvar=min(min_kvar, max_kvar, 0.0),
                max_kvar=max(min_kvar, max_kvar, 0.0),
                panel_kw=None,
                follows_set_point=kw >= 0,
            )
        for name, (connection, kv, follows, *figures) in self._each(
            "PVSystem",
            *("conn", "kv", "varfollowinverter", "pmpp", "irradiance", "%pmpp", "kva", "kvarmax"),
            *("kvarmaxabs", "%pminnovars", "%pminkvarmax", "%cutin", "%cutout"),
        ):
            *ratings, cut_in, cut_out = map(float, figures)
            pmpp, irradiance, cap_pct, kva, giving, absorbing, *floors = ratings
            pmpp, kva, giving, absorbing = (self.scale * e for e in (pmpp, kva, giving, absorbing))
            is_off = is_yes(follows) and pmpp * irradiance < kva * cut_in / 100
            if is_off or max(floors) > 0:  # its vars depend on its kW, which the model cannot say
                giving = absorbing = 0.0
            runs = pmpp * irradiance >= kva * min(cut_in, cut_out) / 100
            yield Generator(
                **self._connected(name, connection, kv),
                max_kw=min(pmpp * irradiance, pmpp * cap_pct / 100, kva) * runs,
                kva=kva,
                min_kvar=-min(absorbing, kva),
                max_kvar=min(giving, kva),
                panel_kw=pmpp,
            )

    def with_stores(self) -> Iterator[Generator]:
        """The generators with their fuel, and then the storage units."""
        fuel = {
            name: self._store(*figures)
            for name, (is_used, *figures) in self._each(
                "Generator", "usefuel", "fuelkwh", "%fuel", "%reserve"
            )
            if is_yes(is_used)
        }
        yield from (replace(each, store=fuel.get(each.name)) for each in self.generators())
        for name, (connection, kv, *figures) in self._each(
            "Storage",
            *("conn", "kv", "kwrated", "kva", "kvarmax", "kvarmaxabs"),
            *("kwhrated", "%stored", "%reserve", "%effcharge", "%effdischarge"),
        ):
            kw, kva, giving, absorbing = (self.scale * float(each) for each in figures[:4])
            store = self._store(*figures[4:])
            if (
                min(kw, store.capacity_kwh, store.charge_efficiency, store.discharge_efficiency)
                <= 0
            ):
                raise InputError("its kWrated, kWhrated and efficiencies must be above zero", name)
            yield Generator(
                **self._connected(name, connection, kv),
                max_kw=min(kw, kva),
                kva=kva,
                min_kvar=-min(absorbing, kva),
                max_kvar=min(giving, kva),
                panel_kw=None,
                store=store,
            )

    def _store(self, kwh: str, *percents: str) -> Store:
        stored, reserve, *efficiencies = (float(each) / 100 for each in percents)
        capacity = self.scale * float(kwh)
        return Store(capacity, capacity * min(stored, 1), capacity * reserve, *efficiencies)

    def regulators(self) -> Iterator[Regulator]:
        for name, controls in self._controls("RegControl", "transformer", "Transformer.").items():
            if name not in self.wiring or name in self.out_of_service:
                continue
            winding = int(self.engine.ask(controls[:1], "tapwinding")[0][0])
            self.engine.run([edit(name, f"wdg={winding}")])
            low, high, count = map(float, self.engine.ask([name], "mintap", "maxtap", "numtaps")[0])
            if count > 0 and high > low:
                step = (high - low) / count
                lowest, highest = math.ceil((low - 1) / step - 1e-6), int((high - 1) / step + 1e-6)
                yield Regulator(name, winding, step, lowest, highest, tuple(controls))
