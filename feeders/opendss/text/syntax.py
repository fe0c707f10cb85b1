"""How OpenDSS splits a line into a verb, keys and values."""

import re
from collections.abc import Iterator

QUOTES = "\"'()[]{}"
_QUOTED = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\})"""
ARGUMENT = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({_QUOTED}|[^\s,=]+)")
_ASSIGNMENT = re.compile(r"[^\s,=\"'(\[{~]\S*?\s*=")
_IS_QUOTED = re.compile(_QUOTED)
_CODE = re.compile(rf"(?:{_QUOTED}|[^!/]|/(?!/))*")
_VERB = re.compile(r"(~|[^\s,]+)[\s,]*(.*)")


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that holds more than a comment, with its number."""
    in_comment = False
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), start=1):
        line = line.strip().lstrip("\ufeff")
        in_comment = in_comment or line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
            continue
        if ("!" in line or "//" in line) and (code := _CODE.match(line)):
            line = code[0].strip()
        if line:
            yield number, line


def split(line: str) -> tuple[str, str]:
    """The verb and the rest. An assignment such as `Line.a.length=2` has no verb."""
    if _ASSIGNMENT.match(line):
        return "", line
    parts = _VERB.match(line)
    return (parts[1], parts[2]) if parts else (line, "")


def spelled_out(word: str, known: tuple[str, ...]) -> str | None:
    """OpenDSS takes any abbreviation for the first entry of its list that it fits."""
    word = word.lower()
    return word if word in known else next((k for k in known if k.startswith(word)), None)


def unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if _IS_QUOTED.fullmatch(text) else text


def first_value(arguments: str) -> str:
    first = ARGUMENT.search(arguments)
    return unquoted(first[2]) if first else ""


def defined(command: str) -> str:
    """The object that a command makes, as it is written; empty for any but `New`."""
    verb, arguments = split(command)
    return first_value(arguments) if verb.lower() == "new" else ""
