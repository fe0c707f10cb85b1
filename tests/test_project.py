"""The project's own rules: one-way imports, a fixed public API, and notebooks that run."""

import ast
import re

import nbclient
import nbformat
import pytest
from support import ROOT

import cosim

MAY_IMPORT = {
    "feeders": {"feeders"},
    "controllers": {"controllers", "feeders"},
    "validation": {"validation", "feeders"},
}
ENGINE_MODULES = (
    "opendssdirect",
    "feeders.opendss.engine",
    "feeders.opendss.dss_extensions",
    "feeders.opendss.epri",
)
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    for path in (ROOT / package).rglob("*.py"):
        names = list(imported(path.read_text(encoding="utf-8")))
        ours = {name.partition(".")[0] for name in names} & {"cosim", *MAY_IMPORT}
        assert ours <= MAY_IMPORT[package], path
        assert package != "controllers" or not any(n.startswith(ENGINE_MODULES) for n in names)


def test_each_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in cosim.__all__:
        assert getattr(cosim, name) and f"cosim.{name}" in manual


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_clean_and_uses_the_public_api(path):
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "code":
            assert not cell.outputs
            assert not {name.partition(".")[0] for name in imported(cell.source)} & set(MAY_IMPORT)
            assert set(re.findall(r"\bcosim\.(\w+)", cell.source)) <= set(cosim.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600, kernel_name="python3")
    assert any(cell.get("outputs") for cell in notebook.cells)
