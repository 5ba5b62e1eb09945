"""Run the manual's code, and renew its printed output and its pictures.

python docs/refresh.py [PAGE ...]

A block of text that directly follows a block of code is that code's output. The tests
run the pages with `run_page` too.
"""

import contextlib
import io
import re
import runpy
import shlex
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from PIL import Image

from skcal.cli import main

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.M | re.S,
)


def run_command(line):
    """Run a line of the shell, which is skcal or one of the project's scripts."""
    program, *arguments = shlex.split(line)
    if program == "python":
        with mock.patch("sys.argv", arguments):
            runpy.run_path(str(DOCS.parent / arguments[0]), run_name="__main__")
        return
    try:
        main(arguments)
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"This command failed: {line}") from stop


def wrap(text):
    """Break each line that is too long for the page after a comma or a full stop."""
    return re.sub(r"(?=.{81})(.{1,79}[,.]) ", "\\1\n", text)


def run_page(page):
    """Run a page's code in the current folder, and return it with the fresh output.

    Only a tutorial makes its own files, so the commands of other pages are skipped.
    """
    names = {}

    def run(block):
        if block["language"] == "sh" and page.parent.name != "tutorials":
            return block[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["language"] == "python":
                exec(compile(block["code"], page.name, "exec"), names)
            else:
                for line in block["code"].splitlines():
                    run_command(line)
        if block["output"] is None:
            return block[0]
        head = block[0][: block.start("output") - block.start()]
        return f"{head}{wrap(printed.getvalue())}```\n"

    try:
        return BLOCK.sub(run, page.read_text("utf-8"))
    finally:
        plt.close("all")


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = run_page(page)
        for name in re.findall(r"\]\(\.\./pictures/(.+?)\)", text):
            with Image.open(name) as picture:  # A palette makes it a third of the size.
                small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                small.save(DOCS / "pictures" / name, optimize=True)
    page.write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in sorted(DOCS.glob("*/*.md")):
        chosen = page.stem in sys.argv[1:] or len(sys.argv) == 1
        if chosen and "```text" in page.read_text("utf-8"):
            refresh(page)
            print(f"Refreshed {page.name}")
