"""Run the examples in the docs, and follow their links.

A fenced block runs if it is `python` or `sh`. `file=NAME` saves a block instead, and `status=N`
gives the exit status that its commands should have.
"""

import re
import shlex
from pathlib import Path

import pytest

import safecert
from safecert.study import limits
from safecert.study.language.functions import FUNCTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (file|status)=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def _examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[0] in ("python", "sh") or block[1] == "file"]


@pytest.mark.parametrize("page", list(filter(_examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, cli):
    for language, option, value, code in _examples(page):
        if option == "file":
            Path(value).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, {})
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                result = cli(*arguments)
                assert (program, result.status) == ("safecert", int(value or 0)), result.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_reference_names_every_public_name_and_limit():
    commands, study = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "study-file.md")
    )
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", commands, re.DOTALL))
    assert set(safecert.__all__) - set(re.findall(r"(?<![\w-])\w+", code)) == {"__version__"}
    members = {name for kind in (safecert.Run, safecert.Study) for name in vars(kind)}
    assert {name for name in members if name[0] != "_"} <= set(re.findall(r"\w+", code))
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", study))))
    for limit in (
        limits.OPERATIONS,
        limits.FLOW_OPERATIONS,
        limits.STEPS,
        limits.ROWS,
        limits.BACKUPS,
    ):
        assert f"{limit:,}" in study
