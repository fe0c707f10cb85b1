"""The one place where text files are read and written."""

import codecs
import os
import re
from pathlib import Path

from feeders.errors import InputError

MAX_FILE_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A file's text with Unix line ends: by its byte-order mark, else UTF-8, else Windows-1252."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a file", where=str(path))
        if path.stat().st_size > MAX_FILE_BYTES:
            limit = MAX_FILE_BYTES // 2**20
            raise InputError(f"the file is larger than the limit of {limit} MiB", where=str(path))
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror})", where=str(path)) from None
    except UnicodeError:
        raise InputError("the text does not match its byte-order mark", where=str(path)) from None
    if text.count("\0") > len(text) / 20:  # real feeders hold a stray one here and there
        raise InputError("this is not a text file", where=str(path))
    return re.sub(r"\r+\n?", "\n", text.replace("\0", " ")).rstrip("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if len(data) > 3 and data[1] == data[3] == 0 and data[0]:
        return data.decode("utf-16-le")
    if len(data) > 3 and data[0] == data[2] == 0 and data[1]:
        return data.decode("utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def find_file(name: str, folder: Path) -> Path | None:
    """The file that Windows would open for this name: either slash, any letter case."""
    wanted = Path(name.strip().replace("\\", "/"))
    found = Path(wanted.anchor) if wanted.is_absolute() else folder
    try:
        for part in wanted.parts[wanted.is_absolute() :]:
            if not (found / part).exists():
                names = sorted(entry.name for entry in found.iterdir())
                part = next((each for each in names if each.lower() == part.lower()), part)
            found = found / part
        return found.resolve() if found.exists() else None
    except OSError:
        return None


def write_text(path: Path, text: str) -> None:
    """Write a file whole or not at all."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8", newline="")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write the file ({error.strerror})", where=str(path)) from None
