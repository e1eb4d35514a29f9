"""The manual's figures, from the stored results alone. Nothing here solves a problem or imports a peer.

A page marks a place with `<!-- figures: MODULE.FUNCTION ARGUMENTS -->` and `<!-- end -->`. What that function
of this folder returns stands between the two.
"""

import importlib
import re

from benchmarks.harness.measure import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^<!-- figures: (\w+)\.(\w+)([\w ]*) -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)


def filled(text):
    def block(found):
        function = getattr(importlib.import_module(f"{__name__}.{found[1]}"), found[2])
        return "\n\n".join([found[0].splitlines()[0], function(*found[3].split()), "<!-- end -->"])

    return BLOCK.sub(block, text)


def write_pages():
    for page in PAGES:
        page.write_text(filled(page.read_text()))


def write():
    from . import pictures

    write_pages()
    pictures.draw()
