"""Fill in the templates of the generated folder."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from safecert.core.model.domain import Domain
from safecert.presentation.c import claim
from safecert.presentation.c.names import comment_lines, quoted
from safecert.presentation.c.parts import PrintedFilter, PrintedPlant, RecordedCall
from safecert.presentation.sentences import cost_of_limit, only_sampled
from safecert.study import Study, problem_of
from safecert.support.c_text import c_number
from safecert.support.results import Json

# These are the templates, with `NAME` for the prefix.
_FILES = (
    "NAME.h",
    "NAME.c",
    "NAME_selftest.c",
    "NAME_vectors.h",
    "NAME_example.c",
    "NAME_plant.h",
    "CMakeLists.txt",
)


def file_names(prefix: str) -> list[str]:
    return [name.replace("NAME", prefix) for name in _FILES]


def sources(
    study: Study,
    summary: Json,
    domain: Domain,
    code: PrintedFilter,
    plant: PrintedPlant,
    calls: Sequence[RecordedCall],
) -> dict[str, str]:
    """Return the text of each file, by its name. `domain` is where the premises were checked."""
    problem, prefix = problem_of(study), summary["prefix"]
    environment = Environment(
        loader=PackageLoader("safecert.presentation.c"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment_lines, "number": c_number}
    # A study's text is only among the `words`, which a template must pass through `comment`.
    words = {
        "title": f"The safety filter of the study {quoted(study.name)}.",
        "states": claim.quantities(problem, "x", study.states),
        "inputs": claim.quantities(problem, "u", study.inputs),
        "bounds": claim.input_bounds(problem),
        "constraints": ", ".join(quoted(c.name) for c in problem.constraints) or "none",
        "assumptions": claim.assumptions(problem, domain),
        "backups": claim.backups(problem, summary["premises"]),
        "cost": cost_of_limit(summary),
    }
    facts = {key: summary[key] for key in ("hash", "version", "basis", "max_operations")}
    context = facts | {"name": prefix, "NAME": prefix.upper(), "words": words}
    context |= {"code": code, "plant": plant, "calls": calls, "timing": problem.timing}
    context |= {"choose": problem.barrier.choose, "bounds": problem.input_set}
    context["sampled"] = bool(only_sampled(summary["premises"]))
    texts = (environment.get_template(f"{name}.j2").render(context) for name in _FILES)
    return dict(zip(file_names(prefix), texts))
