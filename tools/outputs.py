"""Run the manual's Python blocks, and store what they print and draw: `make outputs`.

What a block prints goes into a `text` block after it. If a picture in `figures/run/` follows, the current figure
is saved there.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"(?P<whole>```python\n(?P<code>(?:(?!```).)*)```)(?:\n\n```text\n(?:(?!```).)*```)?"
    r"(?P<picture>\n\n!\[[^\]]*\]\((?P<path>[\w/]*figures/run/\w+\.png)\))?",
    re.DOTALL,
)


def refreshed(page):
    names = {"__name__": "__main__"}

    def run(found):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(found["code"], names)
        if found["path"]:
            plt.gcf().set_size_inches(5.6, 3.6)
            plt.savefig(page.parent / found["path"], dpi=90, bbox_inches="tight")
        plt.close("all")
        output = f"\n\n```text\n{printed.getvalue()}```" if printed.getvalue() else ""
        return found["whole"] + output + (found["picture"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(run, page.read_text())


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [
        ROOT / "README.md",
        *ROOT.glob("docs/*.md"),
    ]:
        page.write_text(refreshed(page))
