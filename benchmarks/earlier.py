"""The last release, taken from this repository's history, to run beside today's."""

import io
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.timing import Usage, command

COMMIT = "74c306a"


@cache
def _checkout() -> tempfile.TemporaryDirectory[str]:
    folder, root = tempfile.TemporaryDirectory(), Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", COMMIT], cwd=root, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name)
    return folder


def earlier_command(*arguments: Any, **options: Any) -> Usage:
    """As `command`, with the same libraries."""
    return command(*arguments, PYTHONPATH=_checkout().name, **options)
