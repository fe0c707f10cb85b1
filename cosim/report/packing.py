"""Charts as JSON for the browser, with every repeated part written once."""

import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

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
        self._seen: dict[bytes | int, str] = {}  # arrays by content, and lists by identity

    def text(self, value: Any) -> str:
        if not isinstance(value, np.ndarray | list):
            return self._shared(self._spelled(value))
        key = (
            value.dtype.str.encode() + value.tobytes()
            if isinstance(value, np.ndarray)
            else id(value)
        )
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
            named = {each.name: getattr(value, each.name) for each in fields(value)}
            value = {"kind": type(value).__name__, **named}
        if isinstance(value, dict):
            return f"{{{','.join(f'{json.dumps(k)}:{self.text(v)}' for k, v in value.items())}}}"
        if isinstance(value, list | tuple) and value and not isinstance(value[0], str):
            return f"[{','.join(map(self.text, value))}]"
        if isinstance(value, float) and not np.isfinite(value):
            return "null"
        return json.dumps(value, separators=(",", ":"))
