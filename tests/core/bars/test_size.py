import pytest

from tickspill.core.bars.size import check_bar


@pytest.mark.parametrize(
    ("text", "bar"),
    [("1D", "1d"), ("24h", "1d"), (" 5m", "5m"), ("60m", "1h"), ("90m", "90m"), ("4H", "4h")],
)
def test_each_size_has_one_spelling(text, bar):
    assert check_bar(text) == bar


@pytest.mark.parametrize("text", ["", "5", "0m", "30s", "1.5h", "2d", "25h", "1M", "-5m", "٥m"])
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="no bar size"):
        check_bar(text)
