"""Rows of a plain table that say that they are no trades: quotes, cancels and corrections."""

import re
from collections import Counter
from collections.abc import Collection

import polars as pl

from tickspill.core.text import counted
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.tables.base import Batch, Table, plain_name
from tickspill.ingest.files.views import plain_value

_KIND_NAME = re.compile(
    "(tick|event|msg|message|record|rec|row|data|entry|mdentry|update|trade|exec)?"
    "(type|kind|status|state|action)|event|ev"
)
_FLAG_NAME = re.compile(
    "(is|was|trade)?(cancell?(ed|ation)?|bust(ed)?|deleted|void(ed)?|correction|corr|isquote)"
    "(flag|ind|indicator|code)?"
)
_TRADE = re.compile("t|trd|trades?|(all)?last(price)?|deal|execution|fill|match|print")
_KIND_OF_TRADE = re.compile(f"{_TRADE.pattern}|.*(trade|fill|exec|match|print|auction).*")
_QUOTE = re.compile("(best|l[12]|level[12])?quotes?|n?bbo|depth|heartbeat")
# "Immediate or cancel" and "good till cancelled" are kinds of order that end in trades.
_WITHDRAWAL = re.compile(
    "(?!no|un|immediate|good).*(cancel|bust|correction|delete|void).*|cxl|canc|corr"
)
# Beside rows called trades these are quotes. Alone, they may be each trade's side.
_QUOTE_OR_SIDE = re.compile("q|(best)?(bid|ask|offer)(price|size)?")
_FLAG_SET = {"true", "t", "yes", "y", "x", "1"}
_WITHDRAWING_CODES = {"7", "8", "10", "11", "12"}  # the consolidated tape's; 1 stands as corrected
_HARMLESS = {"", "0", "false", "f", "no", "n", "buy", "sell"}
_MOST_KINDS = 1000


class RowKinds:
    """Skips what is plainly no trade, and names what may be none. `--where` overrules it."""

    def __init__(self, table: Table, taken: Collection[int], notes: Notes) -> None:
        self._table, self._notes = table, notes
        self.columns = {
            f"kind {at}": at
            for at in range(len(table.names))
            if at not in taken and _tells_kinds(table, at)
        }
        self._names_trades: dict[int, bool] = {}
        self._skipped: dict[int, Counter[str]] = {at: Counter() for at in self.columns.values()}
        self._kept: dict[int, set[str]] = {at: set() for at in self.columns.values()}

    def skip_others(self, batch: Batch) -> None:
        for key, at in self.columns.items():
            cells = batch.cells[key].cast(pl.String).fill_null("")
            texts = cells.unique().sort().head(_MOST_KINDS).to_list()
            others = [text for text in texts if self._is_other(at, text)]
            self._kept[at] |= {text.strip() for text in texts if text not in others}
            for text in others:
                self._skipped[at][text.strip()] += int((cells == text).sum())
            if others:
                batch.skip(cells.is_in(others))

    def note_findings(self) -> None:
        """Call this after the last row."""
        for at in self.columns.values():
            name, skipped = self._table.flag_name(at), self._skipped[at]
            if skipped:
                withdraws = self._is_flag(at) or any(
                    map(_WITHDRAWAL.fullmatch, map(_word, skipped))
                )
                finding = (
                    f"skipped {counted(skipped.total(), 'row')} whose {name} is "
                    f"{_listed(skipped)}, as no trades"
                )
                if withdraws:
                    finding += ". A trade that one of them withdraws in another row is kept"
                self._notes.warn(f"{finding}: choose the rows yourself with --where {name}=VALUE")
            if doubtful := self._doubtful(at):
                self._notes.warn(
                    f"rows whose {name} is {_listed(doubtful)} were read as trades: "
                    f"choose the rows that are trades with --where {name}=VALUE"
                )

    def _is_flag(self, at: int) -> bool:
        return _FLAG_NAME.fullmatch(self._table.plain_names[at]) is not None

    def _is_other(self, at: int, text: str) -> bool:
        word = _word(text)
        if self._is_flag(at):
            is_code = "corr" in self._table.names[at].lower() and word.isdecimal()
            return word in (_WITHDRAWING_CODES if is_code else _FLAG_SET)
        if _QUOTE_OR_SIDE.fullmatch(word):
            return self._has_trade_rows(at)
        return bool(_QUOTE.fullmatch(word) or _WITHDRAWAL.fullmatch(word))

    def _has_trade_rows(self, at: int) -> bool:
        """Search the whole file, so that the answer is the same for every chunk."""
        if at not in self._names_trades:
            self._names_trades[at] = any(
                _TRADE.fullmatch(_word(text))
                for batch in self._table.batches({"kind": at})
                for text in batch.cells["kind"].unique()
            )
        return self._names_trades[at]

    def _doubtful(self, at: int) -> list[str]:
        kept = {text: _word(text) for text in self._kept[at]}
        odd = [
            text
            for text, word in kept.items()
            if word not in _HARMLESS and not _KIND_OF_TRADE.fullmatch(word)
        ]
        if self._is_flag(at):
            return [text for text in odd if kept[text] != "1"]
        if any(map(_TRADE.fullmatch, kept.values())):
            return odd
        return [text for text in odd if _QUOTE_OR_SIDE.fullmatch(kept[text])]


def _tells_kinds(table: Table, at: int) -> bool:
    name = table.plain_names[at]
    words = {_word(cell) for cell in {row[at] for row in table.sample}}
    if _FLAG_NAME.fullmatch(name) or _KIND_NAME.fullmatch(name):
        return True
    # Under any other name, only the plainest words count.
    others = {"quote", "bid", "ask", "cancel", "cancelled", "canceled", "correction"}
    return bool(words & {"trade", "last"} and words & others)


def _word(text: object) -> str:
    return plain_name(plain_value(text))


def _listed(texts: Collection[str]) -> str:
    return " or ".join(repr(text[:40]) for text in sorted(texts)[:6])
