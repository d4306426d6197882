"""A message reads as plain text, and keeps its quantities wherever it goes."""

import copy
import json
import pickle

import numpy as np
import pytest

from safecert.storage.checks import Check
from safecert.support.message import (
    Message,
    Quantity,
    amount,
    duration,
    equation,
    joined,
    label,
    time_setting,
)
from safecert.support.results import jsonable, to_json

HELD = Message("held for {period} at {place}", period=duration(0.1), place=equation("x", 1 / 3))


def _quantities(message):
    return [(p.name, p.role, p.value) for p in message.parts if isinstance(p, Quantity)]


def _through_json(check):
    return json.loads(to_json(jsonable(check)))


@pytest.mark.parametrize(
    ("field", "text"),
    [
        (amount("x", np.float64(1234.567)), "1235"),
        (amount("x", -0.5, ".2f"), "-0.50"),
        (duration(2, suffix=" time units"), "2 time units"),
        (label("x"), "x"),
        (label("time", "t ="), "t ="),
        (equation("v", 2e-7), "v = 2e-07"),
        (time_setting("period", 0.025), "period = 0.025"),
    ],
)
def test_a_quantity_reads_as_plain_text(field, text):
    assert str(Message("<{field}>", field=field)) == f"<{text}>"


def test_a_plain_field_is_formatted_as_in_a_string():
    message = Message("{count:,} of {share:.0%}, {{sic}}", count=12345, share=0.5)
    assert str(message) == "12,345 of 50%, {sic}"
    assert not message.has_quantities
    assert message
    assert not Message("{nothing}", nothing="")


def test_nesting_adding_and_joining_keep_the_quantities():
    nested = Message("in trial {trial}, {inner}.", trial=3, inner=HELD)
    assert str(nested) == "in trial 3, held for 0.1 at x = 0.3333."
    assert _quantities(nested) == [
        ("time", "value", 0.1),
        ("x", "label", None),
        ("x", "value", 1 / 3),
    ]
    assert nested == "in trial 3, " + HELD + "." == joined(", ", ["in trial 3", HELD + "."])
    assert str(joined(", ", [])) == ""


@pytest.mark.parametrize("name", ["{period}", "{", "}}", "{0.__class__}"])
def test_braces_in_a_users_text_mean_nothing(name):
    inner = Message("'{name}' lasts {period}", name=name, period=duration(2))
    outer = name + Message(" {inner} ", inner=inner) + name
    assert str(outer) == f"{name} '{name}' lasts 2 {name}"
    restored = Check.from_stored(_through_json(Check("held", None, "warn", outer)))
    assert restored.message == outer


def test_an_f_string_is_refused():
    with pytest.raises(TypeError, match="drop a message's quantities"):
        _ = f"{HELD}"


def test_a_stored_check_has_plain_text_and_gives_its_messages_back():
    advice = Message("Use {line}.", line=time_setting("period", 0.025))
    check = Check("held", "brake", "fail", HELD, advice, scope=Message("everywhere"))
    stored = _through_json(check)
    texts = [stored[key] for key in ("message", "advice", "scope")]
    assert texts == ["held for 0.1 at x = 0.3333", "Use period = 0.025.", "everywhere"]
    restored = Check.from_stored(stored)
    assert (restored.message, restored.advice, restored.scope) == (HELD, advice, "everywhere")
    assert _through_json(restored) == stored


def test_a_check_that_was_stored_without_parts_has_plain_text():
    stored = {"name": "held", "backup": None, "result": "warn", "message": "held for {0.1}"}
    assert Check.from_stored(stored).message == "held for {0.1}"


def test_copies_and_pickles_are_equal():
    for same in (copy.deepcopy(HELD), pickle.loads(pickle.dumps(HELD))):
        assert (same, hash(same), _quantities(same)) == (HELD, hash(HELD), _quantities(HELD))
