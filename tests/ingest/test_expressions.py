import polars as pl
import pytest

from tickspill.ingest.expressions import parse_expression

NUMBERS = {"a": 50.0, "b": 990_000_000.0, "e": -2.0}
TEXTS = {"a": "050", "s": "B"}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + b / 1e9", 50.99),
        ("5099 * power(10, e)", 50.99),
        ("1.0 / 3 * 3 * a", 50),
        ("a--e", 48),
        ("CASE WHEN s = 'B' THEN a ELSE -a END", 50),
        ("if(s not in ('B', 'S'), 0, abs(e))", 2),
        ("coalesce(nullif(a, 50), 7)", 7),
        ("cast(s as double)", None),
        ("cast(substr(a, 1, 2) as double)", 5),
        ("s || a || ' -- it''s \\'", "B050 -- it's \\"),
    ],
)
def test_values(text, value):
    expression = parse_expression(text, is_amount=True)
    cells = [(NUMBERS if is_number else TEXTS)[name] for name, is_number in expression.operands]
    assert expression.evaluate([pl.Series([cell]) for cell in cells], 1).to_list() == [value]


@pytest.mark.parametrize(
    "text",
    [
        "a in (select a from read_csv('{path}'))",
        "(from '{path}')",
        "read_csv('{path}')",
        "a in (table b)",
        "__import__('os')",
        "a; drop table b",
        "sum(a)",
        "a /* b */",
        "a b",
        "a as b",
        "a 'b'",
        "a end",
        "a when b",
        "a like",
        "a, b",
        "(a",
        "a)",
        "",
        "-" * 600 + "a",
        "(" * 100 + "a" + ")" * 100,
    ],
)
def test_what_is_no_expression_is_refused(text, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("a\n1\n")
    with pytest.raises(ValueError, match=r"\w"):
        parse_expression(text.format(path=path), is_amount=True)
