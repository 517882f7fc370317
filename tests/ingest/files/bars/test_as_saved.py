"""A wide table and a file of minute bars, as spreadsheets and people save them."""

import re

import pytest

from tests.support.files import read_bars, write
from tickspill.core.errors import TickspillError

CLEAN = {
    "wide": "Date,KO,BKNG\n2024-04-15,58.14,3522.5\n2024-04-16,,3518.25\n2024-04-17,58.51,3441.5\n",
    "minutes": "symbol,time,open,close,volume\n"
    + "".join(f"BKNG,2024-04-16 13:0{m}:00,351{m}.5,351{m}.25,{m + 1}200\n" for m in range(3)),
}
DATE = r"(\d{4})-(\d\d)-(\d\d)"


def german(text):
    return re.sub(DATE, r"\3.\2.\1", text.replace(",", ";").replace(".", ","))


def american(text):
    text = re.sub(r"13:(\d\d):00", r"1:\1 PM", re.sub(DATE, r"4/\3/24", text))
    return re.sub(r"\b(\d)(\d{3}\.\d+)", r'"$\1,\2"', text)


SAME = {
    "german": german,
    "american": american,
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "titles and empty cells": lambda text: "\ufeffPrices\n\n" + text.replace("\n", ",,\n") + ",,\n",
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "newest first": lambda text: "\n".join([text.split("\n")[0], *text.splitlines()[:0:-1]]),
    "row numbers": lambda text: "".join(
        f"{k or ''},{line}\n" for k, line in enumerate(text.splitlines())
    ),
}
NAMED = {
    "day number": lambda text: re.sub(DATE + r"[ :\d]*", r"453\3", text),
    "is not a number": lambda text: re.sub(r"35\d\d\.25", "#VALUE!", text),
}


@pytest.mark.parametrize("variant", SAME)
@pytest.mark.parametrize("kind", CLEAN)
def test_a_variant_matches_the_clean_file(kind, variant, tmp_path):
    clean = read_bars(write(tmp_path / "clean.csv", CLEAN[kind]))
    saved = read_bars(write(tmp_path / "saved.csv", SAME[variant](CLEAN[kind])))
    assert sorted(saved.frame.rows()) == sorted(clean.frame.rows()) != []
    assert (saved.bars, saved.rejected, saved.warnings) == (clean.bars, [], [])


@pytest.mark.parametrize("cause", NAMED)
@pytest.mark.parametrize("kind", CLEAN)
def test_a_damaged_variant_gets_its_cause(kind, cause, tmp_path):
    try:
        said = read_bars(write(tmp_path / "saved.csv", NAMED[cause](CLEAN[kind]))).rejected[0][1]
    except TickspillError as error:
        said = str(error)
    assert cause in said
