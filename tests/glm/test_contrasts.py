import contextlib
import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.bids.names import as_label
from bidsapp.errors import UsageError
from bidsapp.glm.contrasts import parse_contrast

CONDITIONS = ["a", "b", "c", "2-back", "0-back", "left hand", "café", "1", "2", "x=y", "go (fast)"]


@pytest.mark.parametrize(
    ("text", "label", "weights"),
    [
        ("a - b", "aMinusB", {"a": 1, "b": -1}),
        ("a-b", "aMinusB", {"a": 1, "b": -1}),
        ("-a", "minusA", {"a": -1}),
        ("mine = (a + b) / 2 - c", "mine", {"a": 0.5, "b": 0.5, "c": -1}),
        ("2*a - b*0.5", "2TimesAMinusBTimes0p5", {"a": 2, "b": -0.5}),
        ("2-back - 0-back", "2BackMinus0Back", {"2-back": 1, "0-back": -1}),
        ("left  hand - cafe\u0301", "leftHandMinusCafe", {"left hand": 1, "café": -1}),
        ("1 - 2", "1Minus2", {"1": 1, "2": -1}),
        ("2 * 1", "2Times1", {"1": 2}),
        ("'2' * 2", "2Times2", {"2": 2}),
        ("x=y - go (fast)", "xYMinusGoFast", {"x=y": 1, "go (fast)": -1}),
        ("../../up=a", "up", {"a": 1}),
    ],
)
def test_expressions(text, label, weights):
    contrast = parse_contrast(text, CONDITIONS)
    assert (as_label(contrast.name), contrast.weights) == (label, weights)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a -",
        "a * b",
        "a / 0",
        "a - a",
        "(a",
        "a + 3",
        "ab",
        "1e999 * a",
        "__import__('os')",
        "(" * 999 + "a",
    ],
)
def test_anything_else_is_refused_with_the_conditions(text):
    with pytest.raises(UsageError, match="'left hand'"):
        parse_contrast(text, CONDITIONS)


@settings(max_examples=600)
@given(
    st.text(max_size=20)
    | st.lists(st.sampled_from([*"()+-*/= .e'", *CONDITIONS]), max_size=12).map("".join)
)
def test_fuzzed_expressions_parse_or_are_refused(text):
    with contextlib.suppress(UsageError):
        contrast = parse_contrast(text, CONDITIONS)
        assert contrast.weights.keys() <= set(CONDITIONS)
        assert all(map(math.isfinite, contrast.weights.values()))
    assert re.fullmatch("[a-zA-Z0-9]{1,48}", as_label(text))
