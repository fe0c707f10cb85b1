"""Each branch's ratings, as far as the file gives them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from feeders.errors import InputError
from feeders.opendss.classes import TRANSFORMERS, class_of
from feeders.opendss.dss_extensions import DssExtensions

# Emergency over normal, in OpenDSS's own defaults.
_LINE_RATIO, _TRANSFORMER_RATIO = 600 / 400, 150 / 110
_DEFAULT_AMPS = (400, 600)
_UNRATED_WIRE = -1
_CODE_SETS = 3  # a line code sets the ratings in so many turns after its own


class Ratings(NamedTuple):
    amps: dict[str, tuple[float, float]]  # normal and emergency; infinite where there is none
    derived: list[str]  # one of the two follows from the other
    default: list[str]  # the lines that stand on OpenDSS's default


def read_ratings(engine: DssExtensions, names: Sequence[str]) -> Ratings:
    values = dict(zip(names, engine.amps(names), strict=True))
    by_class: dict[str, list[str]] = {}
    for name in names:
        by_class.setdefault(class_of(name), []).append(name)
    doubtful = [
        name
        for name in by_class.get("Line", [])
        if values[name][0] == _DEFAULT_AMPS[0] or values[name][1] == _DEFAULT_AMPS[1]
    ]
    given = _given_to_lines(engine, doubtful, values)
    given |= _given_to_transformers(engine, by_class.get("Transformer", []))
    for kind in ("Reactor", "Capacitor"):
        members = by_class.get(kind, [])
        for name, (*own, kvar) in zip(
            members, engine.order_given(members, "normamps", "emergamps", "kvar"), strict=True
        ):
            # Its nameplate rates it too. With neither, OpenDSS has a placeholder.
            given[name] = (own[0] > 0, own[1] > 0) if any(own) else (kvar > 0, kvar > 0)

    ratings = Ratings({}, [], [])
    for name, pair in values.items():
        kind, flags = class_of(name), given.get(name, (True, True))
        if min(pair) < 0 and not all(each >= 0 or each == _UNRATED_WIRE for each in pair):
            raise InputError("a rating cannot be negative", name)
        normal, emergency = (max(v, 0) * is_given for v, is_given in zip(pair, flags, strict=True))
        if kind == "Line" and not any(flags):
            normal, emergency = pair
            ratings.default.append(name)
        elif bool(normal) != bool(emergency):
            ratio = _TRANSFORMER_RATIO if kind in TRANSFORMERS else _LINE_RATIO
            normal, emergency = normal or emergency / ratio, emergency or normal * ratio
            ratings.derived.append(name)
        ratings.amps[name] = min(normal, emergency) or math.inf, emergency or math.inf
    return ratings


def _given_to_lines(
    engine: DssExtensions, lines: list[str], values: dict[str, tuple[float, float]]
) -> dict[str, tuple[bool, bool]]:
    turns = engine.order_given(lines, "normamps", "emergamps", "linecode", "geometry", "spacing")
    codes = _of_codes(engine, lines, "linecode", "LineCode", "normamps", "emergamps")
    given = {}
    for name, (*own, code, geometry, spacing), inherited in zip(lines, turns, codes, strict=True):
        normal, emergency = (
            value != default
            or turn > (code and code + _CODE_SETS)
            or by_code
            or bool(geometry or spacing)
            for value, default, turn, by_code in zip(
                values[name], _DEFAULT_AMPS, own, inherited, strict=True
            )
        )
        given[name] = normal, emergency
    return given


def _given_to_transformers(engine: DssExtensions, units: list[str]) -> dict[str, tuple[bool, bool]]:
    """With neither rating given, both follow from the nameplate."""
    turns = engine.order_given(units, "normhkva", "emerghkva")
    codes = _of_codes(engine, units, "xfmrcode", "XfmrCode", "normhkva", "emerghkva")
    given = {}
    for name, own, inherited in zip(units, turns, codes, strict=True):
        normal, emergency = (bool(a or b) for a, b in zip(own, inherited, strict=True))
        if normal != emergency:
            given[name] = normal, emergency
    return given


def _of_codes(
    engine: DssExtensions, names: list[str], key: str, kind: str, *properties: str
) -> list[list[bool]]:
    """Whether the code that each element names gives each property."""
    codes = [code for (code,) in engine.ask(names, key)]
    used = sorted(set(codes) - {""})
    turns = engine.order_given([f"{kind}.{code}" for code in used], *properties)
    given = {code: list(map(bool, each)) for code, each in zip(used, turns, strict=True)}
    return [given.get(code, [False] * len(properties)) for code in codes]
