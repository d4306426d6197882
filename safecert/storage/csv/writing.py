"""Write a CSV file in which a spreadsheet takes no cell for a formula."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from safecert.support.files import replacing, writing


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas.
        return "'" + value if re.match(r"\s*[=+\-@]|[\t\r\n]", value) else value
    if isinstance(value, float):
        # A spreadsheet reads -inf as a formula too, so a diverged flow's h becomes -1e300.
        return "" if math.isnan(value) else repr(max(float(value), -1e300))
    return value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table to `path`, with NaN as a blank. The file appears only once it is whole."""
    with (
        writing(path),
        replacing(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
