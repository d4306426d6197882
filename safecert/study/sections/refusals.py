"""Refuse the kinds of plant that SafeCert cannot take, and show the nearest that it can."""

import re

from safecert.study.document import Entry
from safecert.study.language.interpreter import DISCRETE_TIME

NOT_AFFINE = (
    "the rate of {state} is not affine in the inputs: SafeCert needs f(x) + g(x) u. Make {input} a "
    "state, with a new input as its rate, and move its limits to [constraints]. Or take the whole "
    "nonlinear term as the input. A limit on an input needs no clip: it goes in [input_bounds]."
)
_FINITE_INPUTS = (
    "SafeCert takes no finite set of inputs. Give the box or polytope round them. A backup may "
    'keep to the set, as controller = "where(x > 0, -1, 1)" does, but the filter gives values in '
    "between, as a duty cycle would."
)
_STEPPED = re.compile(r"dt|ts|step|(time|sample)_?(step|time)|.*(discrete|next|update|map).*", re.I)
_LISTED = re.compile(r"set|in|.*(value|choice|level|option|mode|action|discrete|finite).*", re.I)


def refuse_other_kinds(document: Entry) -> None:
    """Raise an error if a key suggests a discrete-time map or a finite set of inputs."""
    for key, entry in document["system"].items().items():
        if _STEPPED.fullmatch(key):
            raise entry.error(DISCRETE_TIME)
    bounds = document["input_bounds"]
    if isinstance(bounds.raw, list):
        raise bounds.error(f"must be a table, with min and max. {_FINITE_INPUTS}")
    for key, entry in bounds.items().items():
        if _LISTED.fullmatch(key):
            raise entry.error(_FINITE_INPUTS)


def refuse_without_inputs(*entries: Entry) -> None:
    """Raise an error at the first of these entries that is given, since they all need inputs."""
    for entry in entries:
        if entry.raw not in (None, [], {}):
            raise entry.error(
                "is for a plant with inputs. Remove it, or name some in system.inputs."
            )
