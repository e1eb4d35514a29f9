"""Hooks for MkDocs: the pages that are made from the README, the notebooks and the docstrings, and equations."""

import inspect
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import mcbo_jax

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    pages = {"index.md": readme.replace("](notebooks/", "](../notebooks/"), "reference.md": reference()}
    pages |= {f"notebooks/{path.stem}.md": notebook(path) for path in (ROOT / "notebooks").glob("*.ipynb")}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    """Equations become MathML, which a browser typesets with no script and no network."""
    markdown = re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)
    return re.sub(
        r"```math\n(.*?)```",
        lambda found: f"<div style='margin: 1em'>{convert(found[1], display='block')}</div>",
        markdown,
        flags=re.DOTALL,
    )


def reference():
    lines = [
        "# Reference",
        "Every public name, from its docstring. [The overview](api.md) groups them by task.",
    ]
    for name in sorted(
        mcbo_jax.__all__, key=lambda name: (inspect.ismodule(getattr(mcbo_jax, name)), name[0].isupper())
    ):
        value = getattr(mcbo_jax, name)
        members = [f"{name}.{member}" for member in value.__all__] if inspect.ismodule(value) else [name]
        lines += [f"::: mcbo_jax.{member}" for member in members]
    return "\n\n".join(lines)


def notebook(path):
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if kind := next((kind for kind in data if kind.startswith("image/")), None):
                parts.append(
                    f'<img alt="The output of the cell above" src="data:{kind};base64,{data[kind].strip()}">'
                )
            elif "text/html" in data:
                parts.append(f"<div>{data['text/html']}</div>")
            else:
                parts.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return "\n\n".join(parts).replace("](../docs/", "](../").replace(".ipynb)", ".md)")
