"""A storm's generators, laid onto its feeder."""

from collections.abc import Sequence

from feeders.errors import InputError
from feeders.network.network import Network
from feeders.scenario.sections.storm import StormGenerator
from feeders.scenario.sections.time import GeneratorUnit
from feeders.units import Units, require_once

_FIELD = "storm.generators"


def with_generators(
    units: Units, network: Network, given: Sequence[StormGenerator], voltage_pu: float
) -> list[str]:
    """Returns each generator's full name."""
    names: list[str] = []
    for each in given:
        if each.bus is None:
            name = units.find(each.name, _FIELD)
        else:
            new = GeneratorUnit(name=each.name, bus=each.bus, kw=each.kw, kva=each.kva)
            name = units.generator(new, _FIELD)
        names.append(name)
        require_once(names, _FIELD)
        if each.forming:
            units.let_form(name, voltage_pu, _FIELD)
            if not network.bus_is_primary[units.bus_of(name)]:
                raise InputError("a forming generator must stand on the primary", name, _FIELD)
    return names
