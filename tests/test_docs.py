"""Run the examples in the docs, and follow their links.

A fenced block runs if it is `python` or `sh`. `file=NAME` saves a block instead, and `status=N`
gives the exit status that its commands should have. A `diff` with `file=NAME` is applied to that
file. Each line of an `output` block must be in what the last command printed.
"""

import re
import shlex
from pathlib import Path

import pytest

import safecert
from safecert.study import limits
from safecert.study.language.functions import FUNCTIONS

from c_builds import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (file|status)=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def _examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [
        block for block in blocks if block[0] in ("python", "sh", "output") or block[1] == "file"
    ]


def _side(diff, marks):
    return "".join(f"{line[1:]}\n" for line in diff.splitlines() if line[:1] in marks)


@pytest.mark.parametrize("page", list(filter(_examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, cli):
    printed = ""
    for language, option, value, code in _examples(page):
        if language == "diff":
            before, after = (_side(code, marks) for marks in (" -", " +"))
            text = Path(value).read_text(encoding="utf-8")
            assert text.count(before) == 1
            Path(value).write_text(text.replace(before, after), encoding="utf-8")
        elif language == "output":
            for line in code.splitlines():
                assert " ".join(line.split()) in printed, line
        elif option == "file":
            Path(value).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, {})
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program != "safecert":
                    printed = " ".join(run(program, *arguments).split())
                    continue
                result = cli(*arguments)
                assert result.status == int(value or 0), result.err
                printed = " ".join(result.out.split())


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


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/.]+)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    folders = ROOT / "safecert/core", ROOT / "safecert", ROOT
    assert len(named) > 20
    assert [name for name in named if not any((f / name).exists() for f in folders)] == []


def test_the_picture_of_the_packages_shows_them_all():
    picture = (ROOT / "docs/images/packages.svg").read_text("utf-8")
    shown = " ".join(re.findall(r'font-weight="bold"[^>]*>([^<]+)', picture))
    inits = [*ROOT.glob("safecert/*/__init__.py"), *ROOT.glob("safecert/core/*/__init__.py")]
    assert set(re.findall(r"\w+", shown)) == {init.parent.name for init in inits} | {"errors"}
