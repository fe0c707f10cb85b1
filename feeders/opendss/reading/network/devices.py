"""Reads what stands at one bus: sources, loads, capacitors, generators and storage."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feeders.errors import InputError
from feeders.network.elements import (
    Capacitor,
    Generator,
    Load,
    Source,
    Store,
    VoltageTerms,
)
from feeders.opendss.engine import is_yes, numbers
from feeders.opendss.reading.network.inventory import Connected, Inventory

# The voltage exponents of kW and kvar, by OpenDSS's load model.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}


def read_sources(inventory: Inventory) -> Iterator[Source]:
    for name, (kv, pu, angle) in inventory.each("Vsource", "basekv", "pu", "angle"):
        if name in inventory.unmodelled:
            continue
        phases = inventory.wiring[name].phases
        across = 2 * math.sin(math.pi / phases) if phases > 1 else 1
        angles = np.radians(float(angle) - 360 / phases * np.arange(phases))
        (admittance,) = inventory.engine.admittances([name])
        yield Source(
            **inventory.placed(name),
            voltage_kv=np.asarray(float(kv) * float(pu) / across * np.exp(1j * angles)),
            impedance_ohm=np.linalg.inv(inventory.scale * admittance[:phases, :phases]),
        )


def read_loads(inventory: Inventory) -> Iterator[Load]:
    scale, year = (float(inventory.engine.option(key)) for key in ("loadmult", "year"))
    for name, answers in inventory.each(
        "Load", "conn", "kv", "kw", "kvar", "model", "status", "vminpu", "vmaxpu", "numcust"
    ):
        connection, kv, kw, kvar, model, status, low, high, customers = answers
        connected = inventory.connected(name, connection, kv)
        multiplier = scale if status.startswith("v") else 1.0
        if year and (kva := abs(complex(float(kw), float(kvar)))):
            multiplier = _grown_kva(inventory, connected) / kva
        multiplier *= inventory.scale
        kw_terms, kvar_terms = _voltage_terms(inventory, name, int(model))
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


def _grown_kva(inventory: Inventory, load: Connected) -> float:
    """OpenDSS shows a load's growth nowhere but in its admittance."""
    (admittance,) = inventory.engine.admittances([load["name"]])
    siemens = np.abs(admittance[0, 1:]).max()
    return float(1000 * siemens * load["leg_kv"] ** 2 * len(load["legs"]))


def _voltage_terms(inventory: Inventory, name: str, model: int) -> list[VoltageTerms]:
    if model in _EXPONENTS:
        return [((1.0, exponent),) for exponent in _EXPONENTS[model]]
    if model == 4:
        (exponents,) = inventory.engine.ask([name], "cvrwatts", "cvrvars")
        return [((1.0, float(exponent)),) for exponent in exponents]
    shares = numbers(inventory.engine.ask([name], "zipv")[0][0])
    return [tuple(zip(shares[first:], (2, 1, 0), strict=False)) for first in (0, 3)]


def read_stages_on(inventory: Inventory) -> dict[str, list[bool]]:
    return {
        name: [bool(each) and name not in inventory.opened for each in numbers(states)]
        for name, (states,) in inventory.each("Capacitor", "states")
        if inventory.is_shunt(name)
    }


def read_capacitors(inventory: Inventory, stages_on: dict[str, list[bool]]) -> Iterator[Capacitor]:
    controls = inventory.controls("CapControl", "capacitor", "Capacitor.")
    for name, (connection, kv, _, microfarads, hertz) in inventory.each(
        "Capacitor", "conn", "kv", "kvar", "cuf", "basefreq"
    ):
        if name not in stages_on:
            continue
        connected, on = inventory.connected(name, connection, kv), stages_on[name]
        # A bank given in microfarads keeps OpenDSS's default kvar; the reverse is updated.
        siemens = [2 * math.pi * float(hertz) * each / 1e6 for each in numbers(microfarads)]
        ((matrix, *others),) = inventory.engine.order_given([name], "cmatrix", "cuf", "kvar")
        if matrix > max(others):
            siemens = [_leg_siemens(inventory, connected) / len(on)] * len(on)
        kvar = 1000 * inventory.scale * connected["leg_kv"] ** 2 * len(connected["legs"])
        places = sorted(range(len(on)), key=lambda place: not on[place])
        yield Capacitor(
            **connected,
            stage_kvar=tuple(float(f"{kvar * siemens[place]:.10g}") for place in places),
            stage_places=tuple(places),
            controls=tuple(controls.get(name, ())),
        )
    for name, (connection, kv) in inventory.each("Reactor", "conn", "kv"):
        if inventory.is_shunt(name):
            connected = inventory.connected(name, connection, kv)
            kvar = 1000 * inventory.scale * connected["leg_kv"] ** 2 * len(connected["legs"])
            kvar *= -abs(_leg_siemens(inventory, connected))
            yield Capacitor(**connected, stage_kvar=(kvar,), stage_places=(0,), controls=())


def _leg_siemens(inventory: Inventory, shunt: Connected) -> float:
    """The susceptance of one leg, under balanced voltages."""
    (admittance,) = inventory.engine.admittances([shunt["name"]])
    if len(shunt["legs"]) != 3:
        return float(admittance[0, 0].imag)
    turned = np.exp(-2j * np.pi / 3 * np.arange(3))
    to_neutral = float((turned.conj() @ admittance[:3, :3] @ turned).imag) / 3
    return to_neutral / 3 if len(admittance) == 3 else to_neutral


def read_generators(inventory: Inventory) -> Iterator[Generator]:
    scale = float(inventory.engine.option("genmult"))
    for name, (connection, kv, status, *figures) in inventory.each(
        "Generator", "conn", "kv", "status", "kw", "kva", "minkvar", "maxkvar"
    ):
        kw, kva, min_kvar, max_kvar = (inventory.scale * float(each) for each in figures)
        multiplier = scale if status.startswith("v") else 1.0
        yield Generator(
            **inventory.connected(name, connection, kv),
            max_kw=max(kw * multiplier, 0.0),
            kva=max(kva, kw * multiplier),
            min_kvar=min(min_kvar, max_kvar, 0.0),
            max_kvar=max(min_kvar, max_kvar, 0.0),
            panel_kw=None,
            follows_set_point=kw >= 0,
        )
    for name, (connection, kv, follows, *figures) in inventory.each(
        "PVSystem",
        *("conn", "kv", "varfollowinverter", "pmpp", "irradiance", "%pmpp", "kva", "kvarmax"),
        *("kvarmaxabs", "%pminnovars", "%pminkvarmax", "%cutin", "%cutout"),
    ):
        *ratings, cut_in, cut_out = map(float, figures)
        pmpp, irradiance, cap_pct, kva, giving, absorbing, *floors = ratings
        pmpp, kva, giving, absorbing = (inventory.scale * e for e in (pmpp, kva, giving, absorbing))
        is_off = is_yes(follows) and pmpp * irradiance < kva * cut_in / 100
        if is_off or max(floors) > 0:  # its vars depend on its kW, which the model cannot say
            giving = absorbing = 0.0
        runs = pmpp * irradiance >= kva * min(cut_in, cut_out) / 100
        yield Generator(
            **inventory.connected(name, connection, kv),
            max_kw=min(pmpp * irradiance, pmpp * cap_pct / 100, kva) * runs,
            kva=kva,
            min_kvar=-min(absorbing, kva),
            max_kvar=min(giving, kva),
            panel_kw=pmpp,
        )


def read_generators_and_stores(inventory: Inventory) -> Iterator[Generator]:
    """The generators with their fuel, and then the storage units."""
    fuel = {
        name: _store(inventory, *figures)
        for name, (is_used, *figures) in inventory.each(
            "Generator", "usefuel", "fuelkwh", "%fuel", "%reserve"
        )
        if is_yes(is_used)
    }
    yield from (replace(each, store=fuel.get(each.name)) for each in read_generators(inventory))
    for name, (connection, kv, *figures) in inventory.each(
        "Storage",
        *("conn", "kv", "kwrated", "kva", "kvarmax", "kvarmaxabs"),
        *("kwhrated", "%stored", "%reserve", "%effcharge", "%effdischarge"),
    ):
        kw, kva, giving, absorbing = (inventory.scale * float(each) for each in figures[:4])
        store = _store(inventory, *figures[4:])
        if min(kw, store.capacity_kwh, store.charge_efficiency, store.discharge_efficiency) <= 0:
            raise InputError("its kWrated, kWhrated and efficiencies must be above zero", name)
        yield Generator(
            **inventory.connected(name, connection, kv),
            max_kw=min(kw, kva),
            kva=kva,
            min_kvar=-min(absorbing, kva),
            max_kvar=min(giving, kva),
            panel_kw=None,
            store=store,
        )


def _store(inventory: Inventory, kwh: str, *percents: str) -> Store:
    stored, reserve, *efficiencies = (float(each) / 100 for each in percents)
    capacity = inventory.scale * float(kwh)
    return Store(capacity, capacity * min(stored, 1), capacity * reserve, *efficiencies)
