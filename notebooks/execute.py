"""Run the notebooks, and store their outputs in them: `make notebooks`."""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

SMALL_FIGURES = ["--InlineBackend.rc=figure.dpi=72"]


def executed(path, folder, **options):
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": folder}}
    nbclient.NotebookClient(
        notebook, timeout=1500, record_timing=False, resources=resources, extra_arguments=SMALL_FIGURES
    ).execute(**options)
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if "outputs" in cell:  # warnings and bars name the folders of one machine
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(executed(path, folder), path)
