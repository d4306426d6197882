"""Numbers, arrays, blocks and comments as C source."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from safecert.support.arrays import Array

_WIDTH = 100


def c_number(value: float) -> str:
    """Return a C constant that is exactly this double, whatever the compiler's rounding."""
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    exact_in_decimal = abs(value) < 1e9 and (value * 1024).is_integer()
    if exact_in_decimal:
        return repr(float(value))
    digits, exponent = float(value).hex().split("p")
    return f"{digits.rstrip('0').rstrip('.')}p{exponent}"


def c_comment(text: str) -> str:
    """Return a comment of SafeCert's own, wrapped to the width of the code."""
    return "/* " + "\n * ".join(textwrap.wrap(text, _WIDTH - 6)) + " */"


def c_array(comment: str, name: str, values: Sequence[float] | Array) -> str:
    """Return the definition of a constant array of doubles."""
    rows = textwrap.wrap(", ".join(map(c_number, values)), _WIDTH - 4, break_on_hyphens=False)
    start = f"static const double {name}[{len(values)}] = "
    return "\n".join([c_comment(comment), *c_block(rows, start)]) + ";"


def c_function(comment: str, name: str, parameters: Iterable[str], body: Iterable[str]) -> str:
    """Return the definition of a static function that returns nothing."""
    signature = f"static void {name}({', '.join(parameters) or 'void'})"
    return "\n".join([c_comment(comment), signature, *c_block(body)])


def c_block(lines: Iterable[str], start: str = "") -> list[str]:
    """Return the lines indented within braces. `start` comes before the opening one."""
    return [f"{start}{{", *(f"    {line}" for line in lines), "}"]
