"""Runs the manual's pages as a reader would: in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", ["tutorial.md", "python.md", "results.md"])
def test_page(page, command):
    names, steps, printed = {}, 0, ""
    for language, title, body in BLOCK.findall((DOCS / page).read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(body)
        elif language == "python":
            exec(compile(body, page, "exec"), names)
            steps += 1
        elif language == "sh":
            for line in body.splitlines():
                program, *words = shlex.split(line.partition(" > ")[0], comments=True)
                done = command(*words)
                assert (program, done.status, done.err) == ("slspg", 0, ""), line
                steps, printed = steps + 1, done.out
        elif language == "text":
            assert body in printed
    assert steps >= 3


def test_the_readme_prints_what_it_shows(capsys):
    (_, _, script), (_, _, shown), *_ = BLOCK.findall(
        (DOCS.parent / "README.md").read_text("utf-8")
    )
    exec(script, {})
    assert len(script.strip().splitlines()) == 10
    assert capsys.readouterr().out == shown
