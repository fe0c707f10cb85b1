"""Run the notebooks and store their outputs, so that they can be read without being run.

python -m benchmarks.notebooks [NAME ...]
"""

import argparse
import base64
import io
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def with_palette(png: str) -> str:
    """The same picture in 256 colours, for a third of the bytes. Fewer merge the pale bands."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    packed = io.BytesIO()
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode("ascii")


def refresh(path: Path) -> None:
    """The file is left as it was if a cell fails."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            kernel_name="python3",
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    notebook.metadata.language_info = {"name": "python"}  # without this machine's version
    nbformat.write(notebook, path)


def main() -> None:
    paths = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="such as paper-fu; default: all")
    names = parser.parse_args().names or list(paths)
    if unknown := [name for name in names if name not in paths]:
        parser.error(f"no notebook {', '.join(unknown)}; there are {', '.join(paths)}")
    for name in names:
        started = time.perf_counter()
        refresh(paths[name])
        seconds, size_kb = time.perf_counter() - started, paths[name].stat().st_size / 1000
        print(f"{name}: {seconds:.0f} s, {size_kb:.0f} kB", flush=True)


if __name__ == "__main__":
    main()
