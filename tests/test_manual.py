"""The manual, the notebooks and the small version of the paper's figures all run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from helpers import python

import mcbo_jax as mcbo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("SLURM_JOB_ID", "TPU_WORKER_ID"):
        monkeypatch.delenv(name, raising=False)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in mcbo.__all__:
        value = getattr(mcbo, name)
        members = (
            {f"{name}.{n}": getattr(value, n) for n in value.__all__}
            if inspect.ismodule(value)
            else {name: value}
        )
        for label, member in members.items():
            assert re.search(rf"`{label}[`(]", page), label
            assert member.__doc__, label
    assert all(f"`{name}`" in page for name in list(inspect.signature(mcbo.minimize).parameters)[3:-1])


def test_the_docstring_example():
    assert doctest.testmod(importlib.import_module("mcbo_jax.solve.minimize")) == (0, 3)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, tmp_path, child_env):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    client = nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    client.execute(env={name: value for name, value in child_env.items() if name != "MPLBACKEND"})
    assert any(
        "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
    )


def test_the_papers_figures(tmp_path, child_env):
    code = "import runpy, sys; sys.path.insert(0, sys.argv.pop(1)); runpy.run_module('paper', run_name='__main__')"
    printed = python(code, child_env, ROOT / "benchmarks", "--small", "--out", tmp_path)
    assert len(list(tmp_path.glob("paper_*.png"))) == 3
    assert "nan" not in printed
