"""Draws the figure of each page that has one of its own name, by running the page's code."""

import contextlib
import io
import pathlib
import re
import sys
import tempfile

import matplotlib.pyplot as plt
import numpy as np

DOCS = pathlib.Path(__file__).resolve().parents[1]
# The first analysis writes the file that other pages read.
FIRST = DOCS / "first-analysis.md"


def run(page):
    code = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    exec("\n".join(code), {})


def save(path):
    panels = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(image := io.BytesIO(), dpi=90)
        panels.append(plt.imread(io.BytesIO(image.getvalue())))
    plt.imsave(path, np.hstack(panels))
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    pages = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    chosen = [pathlib.Path(name).resolve() for name in sys.argv[1:]] or pages
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in dict.fromkeys([FIRST, *chosen]):
            name = f"{page.stem.lower()}.png"
            if f"{name})" in page.read_text("utf-8"):
                run(page)
                save(DOCS / name)
