import polars as pl
import pytest

from stc_pipeline.core.conditions import parse_condition

ROWS = pl.DataFrame({"a": ["1", "0", "true", None, "10", "x"], "b": ["9", "9", "9", "9", "9", "9"], "f.g": ["007"] * 6})


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a = 1", [0, 2]),
        ("a", [0, 2, 4]),
        ("not a", [1]),
        ("a = true", [0, 2, 4]),
        ("a <> '0'", [0, 2, 4, 5]),
        ("a > b", [4]),
        ("a between 2 and 20", [4]),
        ("abs(a) > 5", [4]),
        ("a in ('x', 'it''s')", [5]),
        ("a is null", [3]),
        ("length(a) = 2", [4]),
        ("a::int = 0", [1]),
        ("f.g like '00%' and a = 0 -- why", [1]),
    ],
)
def test_text_is_read_as_what_it_is_compared_with(text, rows):
    condition = parse_condition(text)
    assert condition.holds(ROWS[list(condition.columns)]).arg_true().to_list() == rows


@pytest.mark.parametrize(
    "text",
    [
        *("a =", "a = 1; drop table x", "a = 1 from t", "a, b", "a = 1 union select true", "a = 1 limit 1", "true"),
        *("a in (select 1)", "exists (from read_text('x'))", "random() < a", "a > now()", "count(a) > 1", "a + 1"),
        *("lag(a) over () = 1", "getenv('HOME') = a", "current_setting('threads') = a", "a = 1) or (1", "nothing(a)"),
        "(" * 5000 + "a" + ")" * 4999,
    ],
)
def test_anything_but_one_condition_on_the_row_is_refused(text):
    with pytest.raises(ValueError, match="Write one condition"):
        parse_condition(text)
