"""Charts as JSON for the browser, with every repeated part written once."""

import json
from dataclasses import is_dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from cosim.report.drawing.marks import Pen

_SHORT = 40  # characters; a reference would save little on less


def pack(value: Any) -> Markup:
    """A list of parts, ending with the whole. In each, {"$": n} stands for an earlier part."""
    packer = _Packer()
    whole = packer.text(value)
    # With no "<" in it, no name can end the script element that holds the text.
    return Markup(f"[{','.join([*packer.parts, whole])}]".replace("<", r"\u003c"))


class _Packer:
    def __init__(self) -> None:
        self.parts: dict[str, int] = {}
        self._seen: dict[object, str] = {}

    def text(self, value: Any) -> str:
        key: object
        if isinstance(value, np.ndarray):
            key = value.dtype, value.tobytes()
        elif isinstance(value, str | float | bool | Pen):
            key = type(value), value
        else:
            key = id(value)  # which stays its own, as the caller holds the whole
        if key not in self._seen:
            self._seen[key] = self._shared(self._spelled(value))
        return self._seen[key]

    def _shared(self, text: str) -> str:
        if len(text) <= _SHORT:
            return text
        return f'{{"$":{self.parts.setdefault(text, len(self.parts))}}}'

    def _spelled(self, value: Any) -> str:
        if isinstance(value, np.ndarray):
            if value.dtype.kind == "f":
                value = np.where(np.isfinite(value), value, np.nan)
            text = json.dumps(value.tolist(), separators=(",", ":"))
            return text.replace("NaN", "null").replace(".0,", ",")
        if is_dataclass(value):
            value = {"kind": type(value).__name__, **vars(value)}
        if isinstance(value, dict):
            pairs = (f'"{name}":{self.text(each)}' for name, each in value.items())  # our own names
            return f"{{{','.join(pairs)}}}"
        if isinstance(value, list | tuple) and value and not isinstance(value[0], str):
            return f"[{','.join(map(self.text, value))}]"
        if isinstance(value, float) and not np.isfinite(value):
            return "null"
        return json.dumps(value, separators=(",", ":"))
