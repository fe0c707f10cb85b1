"""An output folder, in which we replace or remove only the files that we wrote."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from feeders.errors import InputError
from feeders.files import read_text, write_text

_MANIFEST = ".cosim-files"


class OutputFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        if path.exists() and not path.is_dir():
            raise InputError("the output folder is a file", where=str(path))
        manifest = path / _MANIFEST
        listed = read_text(manifest).split("\n") if manifest.is_file() else []
        root = path.resolve()
        self.ours = {name for name in listed if name and root in (path / name).resolve().parents}

    def check(self, names: Iterable[str]) -> None:
        """Make sure that these can be written, before any work is spent on them."""
        names = set(names)
        for name in sorted(names - self.ours):
            if (self.path / name).exists():
                cause = "restoration-cosim did not write this file, and will not replace it"
                raise InputError(
                    f"{cause}; choose another output folder", where=str(self.path / name)
                )
        nearest = next(each for each in (self.path, *self.path.absolute().parents) if each.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError("the output folder cannot be written", where=str(self.path))

    def write(self, files: Mapping[str, str]) -> None:
        self.check(files)
        self._list(self.ours | set(files))
        for name, text in files.items():
            write_text(self.path / name, text)

    def keep_only(self, names: Iterable[str]) -> None:
        """Remove what an earlier run left and this one did not write."""
        for stale in self.ours - set(names):
            (self.path / stale).unlink(missing_ok=True)
        self._list(self.ours & set(names))

    def _list(self, names: set[str]) -> None:
        write_text(self.path / _MANIFEST, "".join(f"{name}\n" for name in sorted(names)))
        self.ours = names
