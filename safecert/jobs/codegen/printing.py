"""Print the filter's procedure as C, and say where its arguments and results lie."""

from safecert.core.compiler.procedure.c import CProcedure
from safecert.jobs.filter.guarded import Filter
from safecert.presentation.c.parts import PrintedFilter
from safecert.support.c_text import c_array


def printed_filter(prefix: str, safety: Filter) -> PrintedFilter:
    code, guard, adviser = safety.statements, safety.statements.guard, safety.statements.adviser
    assert guard
    printed = CProcedure(prefix, code.main, [*code.arguments, *code.results])
    comment = "What the filter remembers before its first call."
    results = {
        "guaranteed": guard.plan.guaranteed,
        "acted": adviser.acted,
        "cause": adviser.cause,
        "recovering": guard.recovering,
        "restarted": guard.restarted,
        "backup": guard.plan.backup,
        "h": adviser.h,
        "omega": adviser.omega,
    }
    return PrintedFilter(
        members=printed.members,
        definitions=[*printed.definitions, c_array(comment, f"{prefix}_first", code.first_memory)],
        entry=printed.entry,
        memory=list(map(printed.place, code.memory)),
        shares=dict(zip(map(printed.place, guard.shares), safety.shares)),
        estimate=list(map(printed.place, code.estimate)),
        nominal=list(map(printed.place, adviser.nominal)),
        u=list(map(printed.place, code.u)),
        results={name: printed.place(variable) for name, variable in results.items()},
        # The public struct adds `h`, `omega` and `backup`, which take a double's room each.
        memory_bytes=8 * (printed.doubles + len(code.memory) + 3),
    )
