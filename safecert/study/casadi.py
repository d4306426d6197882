"""Write a CasADi function in the expression language, so that a study stays plain text."""

from typing import Any

lazy import casadi

from safecert.errors import InputError

_SAME_NAME = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_SAME_NAME += " exp expm1 log log1p sqrt sign floor ceil erf"
_TEMPLATES = {name.upper(): name + "({0})" for name in _SAME_NAME.split()} | {
    "ASSIGN": "{0}",
    "ADD": "{0} + {1}",
    "SUB": "{0} - {1}",
    "MUL": "{0} * {1}",
    "DIV": "{0} / {1}",
    "NEG": "-{0}",
    "POW": "{0}**{1}",
    "CONSTPOW": "{0}**{1}",
    "SQ": "{0}**2",
    "TWICE": "2 * {0}",
    "INV": "1 / {0}",
    "FABS": "abs({0})",
    "FMIN": "min({0}, {1})",
    "FMAX": "max({0}, {1})",
    "ATAN2": "atan2({0}, {1})",
    "HYPOT": "norm([{0}, {1}])",
    "FMOD": "where({0} < 0, -mod(-{0}, abs({1})), mod({0}, abs({1})))",
    # The quotient goes to the nearest whole number, and from a tie to the even one.
    "REMAINDER": "where({0} < 0, -1, 1) * (mod(abs({0}), 2 * abs({1})) - abs({1}) * "
    "((mod(abs({0}), 2 * abs({1})) > abs({1}) / 2) + "
    "(mod(abs({0}), 2 * abs({1})) >= 1.5 * abs({1}))))",
    "COPYSIGN": "where({1} < 0, -abs({0}), abs({0}))",
    "LT": "{0} < {1}",
    "LE": "{0} <= {1}",
    "EQ": "{0} == {1}",
    "NE": "{0} != {1}",
    "NOT": "{0} == 0",
    "AND": "{0} and {1}",
    "OR": "{0} or {1}",
    "IF_ELSE_ZERO": "where({0}, {1}, 0)",
}
_TABLES = (
    " CasADi does not show an interpolant's table. Write those rates as text, with "
    "interp(x, xs, ys) or interp2(x, y, xs, ys, table)."
)


def is_casadi(value: Any) -> bool:
    """Return whether `value` is an object of CasADi's, without importing CasADi."""
    return type(value).__module__.partition(".")[0] == "casadi"


def _error(cause: str) -> InputError:
    return InputError(f"study: system.dynamics: {cause}")


def transcribe(
    function: Any, system: dict[str, Any], uncertain: list[str], other_text: str
) -> tuple[dict[str, str], list[str]]:
    """Return definitions and rates that equal `function(x, u)`, under names not in `other_text`.

    The function may also take each of the `uncertain` names, in that order.
    """
    names: list[Any] = [system.get("states"), system.get("inputs", [])]
    if not all(isinstance(group, list) for group in names):
        raise _error("a CasADi function needs the lists system.states and system.inputs")
    flat = _flattened(function, len(names[0]), len(names[1]), uncertain)
    opcodes = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}
    prefix = "w"
    while prefix + "_" in other_text:
        prefix += "w"
    registers: dict[int, str] = {}
    definitions: dict[str, str] = {}
    rates = ["0"] * len(names[0])
    for index, unknown in enumerate(uncertain, 2):
        # Zeros are added so that the study's reader checks the size.
        name, size = f"{prefix}_{unknown}", flat.numel_in(index)
        definitions[name] = f"concat({unknown}) + {[0] * size}"
        names.append([f"{name}[{i}]" for i in range(size)])
    for k in range(flat.n_instructions()):
        op = opcodes[flat.instruction_id(k)]
        sources, targets = flat.instruction_input(k), flat.instruction_output(k)
        if op == "OUTPUT":
            rates[targets[1]] = registers[sources[0]]
        elif op == "INPUT":
            registers[targets[0]] = names[sources[0]][sources[1]]
        elif op == "CONST":
            registers[targets[0]] = f"({flat.instruction_constant(k)!r})"
        elif op in _TEMPLATES:
            name = f"{prefix}_{len(definitions)}"
            definitions[name] = _TEMPLATES[op].format(*(registers[i] for i in sources))
            registers[targets[0]] = name
        else:
            hint = _TABLES * (op == "CALL")
            raise _error(f"the CasADi operation '{op.lower()}' has no equal in a study.{hint}")
    return definitions, rates


def _flattened(function: Any, states: int, inputs: int, uncertain: list[str]) -> Any:
    """Check the function's sizes, and return it as one list of scalar operations."""
    if not isinstance(function, casadi.Function):
        raise _error("wrap the expression as casadi.Function('f', [x, u], [rate])")
    takes = [function.numel_in(i) for i in range(function.n_in())]
    gives = [function.numel_out(i) for i in range(function.n_out())]
    if takes[:2] != [states, inputs] or len(takes) != 2 + len(uncertain) or gives != [states]:
        more = f", then one argument each for {', '.join(uncertain)}," * bool(uncertain)
        raise _error(
            f"the CasADi function must take x ({states} entries) and u ({inputs}){more} and give "
            f"{states} rates, but takes {takes} and gives {gives}"
        )
    symbols = [casadi.SX.sym(f"a{i}", size) for i, size in enumerate(takes)]
    try:
        return casadi.Function("flat", symbols, [casadi.densify(casadi.vec(function(*symbols)))])
    except RuntimeError:
        raise _error(
            "the CasADi function cannot be expanded to scalar operations. It may hold a solver, "
            f"a table look-up or a free symbol.{_TABLES}"
        ) from None
