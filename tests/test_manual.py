"""The manual, the notebooks and the small version of the paper's figures all run."""

import ast
import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import python

import mcbo_jax as mcbo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


RELEASED = sorted((ROOT / "tests" / "data" / "released_manual").glob("*/*.md"))


@pytest.mark.versioned
def test_the_readmes_example_compiled_as_for_a_user(users_env):
    code = blocks(ROOT / "README.md")[0] + "from helpers import igd; print(igd(result.fun))"
    printed = python(code, users_env | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])})
    assert "XLA_FLAGS" not in users_env or "optimization_level" not in users_env["XLA_FLAGS"]
    assert "100 points; 500 steps, 50,100 evaluations" in printed
    assert float(printed.split()[-1]) < 0.015


PROGRAMS = {tuple(blocks(page)): page for page in RELEASED + PAGES if blocks(page)}.values()  # each once


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.long if page in RELEASED else pytest.mark.versioned)
        for page in PROGRAMS
    ],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_code_blocks(page, tmp_path, monkeypatch, child_env):
    """What the last release's manual showed must run too, unless the changelog says otherwise."""
    monkeypatch.chdir(tmp_path)
    for name in ("SLURM_JOB_ID", "TPU_WORKER_ID"):
        monkeypatch.delenv(name, raising=False)
    code = "\n".join(blocks(page))
    if '"__main__"' in code:  # a process pool needs a script
        Path("script.py").write_text(code)
        subprocess.run([sys.executable, "script.py"], env=child_env, check=True)
    else:
        exec(compile(code, page.name, "exec"), {"__name__": __name__})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def has_a_written_docstring(member):
    """By the source, since a dataclass and a named tuple get a `__doc__` by themselves."""
    return bool(ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(member))).body[0]))


def test_a_generated_docstring_does_not_count():
    from mcbo_jax.kernel.stopping import StoppingState

    assert StoppingState.__doc__ and not has_a_written_docstring(StoppingState)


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
            assert has_a_written_docstring(member), label
    assert all(f"`{name}`" in page for name in list(inspect.signature(mcbo.minimize).parameters)[3:-1])


MODULES = [value for name in mcbo.__all__ if inspect.ismodule(value := getattr(mcbo, name))]
PUBLIC = [getattr(module, name) for module in (mcbo, *MODULES) for name in module.__all__]
EXAMPLES = [member for member in PUBLIC if inspect.isfunction(member) or ">>>" in (member.__doc__ or "")]


@pytest.mark.parametrize(
    "function", list(filter(inspect.isfunction, PUBLIC)), ids=lambda function: function.__name__
)
def test_a_docstring_says_what_is_taken_and_returned(function):
    signature = inspect.signature(function)
    missing = [name for name in signature.parameters if not re.search(rf"\b{name}: ", function.__doc__)]
    assert not missing or "The other arguments are those of `minimize`" in function.__doc__
    assert "Returns:" in function.__doc__ or signature.return_annotation is None


@pytest.mark.versioned
@pytest.mark.parametrize("member", EXAMPLES, ids=lambda member: member.__name__)
def test_the_example_in_the_docstring(member, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(vars(inspect.getmodule(member)))
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(member.__doc__, names, "", None, 0)
    )
    assert outcome.attempted
    assert not outcome.failed
    plt.close("all")


def has_a_picture(notebook):
    return any(
        "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
    )


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path):
    assert has_a_picture(nbformat.read(path, as_version=4))
    assert path.stat().st_size < 500_000  # one holds an animation
    assert not re.search(
        r"/(home|Users|root|work|tmp)/\w+/|site-packages", re.sub(r'"image/png": ".*', "", path.read_text())
    )


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path, child_env):
    executed = runpy.run_path(ROOT / "notebooks" / "execute.py")["executed"]
    assert has_a_picture(
        executed(path, tmp_path, env={k: v for k, v in child_env.items() if k != "MPLBACKEND"})
    )


@pytest.mark.long
def test_the_papers_figures(tmp_path, child_env):
    code = """
import pathlib, sys
from benchmarks.sections import paper
folder = pathlib.Path(sys.argv[1])
print(paper.paper_errors.measure([20], 4, folder), paper.paper_igd.measure([5], 2, folder))
paper.paper_agents.measure(["p1"], folder)
print([paper.paper_claims.measure(name, 2) for name in paper.paper_claims.cases])
"""
    printed = python(code, child_env, tmp_path)
    assert len(list(tmp_path.glob("paper_*.png"))) == 3
    assert "nan" not in printed
