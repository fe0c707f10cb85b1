"""The user's own spelling of names, which OpenDSS turns into lower case."""

import re
from collections.abc import Iterable, Mapping

_DEFINED = re.compile(r"""^New\s+(?:object\s*=\s*)?["']?(\w+)\.([^\s,"']+)""", re.I | re.M)
_BUS = re.compile(r"""\bbus[12]?\s*=\s*["']?([^\s,."']+)""", re.I)
_BUSES = re.compile(r"""\bbuses\s*=\s*[\[("']([^\])"']*)""", re.I)
_MENTION = re.compile(r"\b[A-Z]\w+\.\S+")


def read_spellings(commands: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """Of names such as `Line.sw4` and `Bus.a1`, those that the commands first spell otherwise."""
    text = "\n".join(commands)
    lists = (each.replace(",", " ").split() for each in _BUSES.findall(text))
    buses = [*_BUS.findall(text), *(bus.partition(".")[0] for each in lists for bus in each)]
    written = [*_DEFINED.findall(text), *(("bus", each) for each in buses)]
    first = {f"{kind}.{short}".lower(): short for kind, short in reversed(written)}
    found = {}
    for name in names:
        kind, _, short = name.partition(".")
        if (spelled := first.get(name.lower(), short)) != short:
            found[name] = f"{kind}.{spelled}"
    return found


def respelled(text: str, spellings: Mapping[str, str]) -> str:
    """A name, or a sentence with names in it."""

    def mention(match: re.Match[str]) -> str:
        name = word = match[0]
        while name not in spellings and name[-1] in ".,:;)":
            name = name[:-1]
        return spellings.get(name, name) + word[len(name) :]

    return _MENTION.sub(mention, text) if spellings else text
