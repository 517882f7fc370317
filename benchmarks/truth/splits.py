"""The advice on splits: how often it fires on adjusted data, and how often it names a true split.

python -m benchmarks.truth.splits
"""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from tests.support.shared import shared
from tickspill.core.bars.breaks import split_warnings

Stock = tuple[str, np.ndarray, np.ndarray, np.ndarray]  # its symbol, dates, closes and volumes

# The first day of the new shares, and their number for each old one. The list is model-recalled,
# and was not checked against a vendor's.
SPLITS = """
    AAPL 2014-06-09 7    AAPL 2020-08-31 4    AFL 2018-03-19 2     CF 2015-06-18 5
    CHD 2016-09-02 2     CL 2013-05-16 2      CMCSA 2017-02-21 2   CME 2012-07-23 5
    CNC 2019-02-07 2     CRM 2013-04-18 4     CSX 2011-06-16 3     CTSH 2014-03-10 2
    EOG 2014-04-01 2     EW 2020-06-01 3      FAST 2019-05-23 2    FISV 2018-03-20 2
    GILD 2013-01-28 2    HRL 2016-02-10 2     ISRG 2017-10-06 3    KO 2012-08-13 2
    KR 2015-07-14 2      MA 2014-01-22 10     MKC 2020-12-01 2     MNST 2016-11-10 3
    MPC 2015-06-11 2     NEE 2020-10-27 4     NFLX 2015-07-15 7    NKE 2012-12-26 2
    NKE 2015-12-24 2     ROST 2015-06-12 2    SBUX 2015-04-09 2    SHW 2021-04-01 3
    TJX 2018-11-07 2     TSLA 2020-08-31 5    UNP 2014-06-09 2     V 2015-03-19 4
    VFC 2013-12-23 4
"""


def adjusted_stocks() -> Iterator[Stock]:
    bars = pl.read_parquet(shared("data/daily/sp500_2011_2021.parquet")).sort("symbol", "date")
    for (symbol,), own in bars.group_by("symbol", maintain_order=True):
        yield symbol, *(own[name].to_numpy() for name in ("date", "close", "volume"))


def advice(stock: Stock, row: int = 0, factor: float = 1.0) -> list[str]:
    """The warnings, once a split by `factor` is put back before `row`."""
    symbol, dates, closes, volumes = stock
    old = np.where(np.arange(len(dates)) < row, factor, 1.0)
    jumps = np.diff(np.log(closes * old), prepend=np.nan)
    days = dates.astype("datetime64[ns]").astype(np.int64)
    return split_warnings(symbol, days, jumps, np.where(volumes > 0, volumes / old, np.nan))


def is_named(stock: Stock, row: int, factor: float) -> bool:
    """With the right date and the right factor."""
    said = f"on {stock[1][row]}, .* with factor {factor:.6g}\\.$"
    return any(re.search(said, warning) for warning in advice(stock, row, factor))


def real_splits(stocks: list[Stock]) -> list[bool]:
    by_symbol, words = {stock[0]: stock for stock in stocks}, SPLITS.split()
    return [
        is_named(stock, int(np.searchsorted(stock[1], np.datetime64(date))), float(factor))
        for stock, date, factor in zip(
            map(by_symbol.get, words[::3]), words[1::3], words[2::3], strict=True
        )
    ]


def main() -> None:
    stocks, random = list(adjusted_stocks()), np.random.default_rng(0)
    false = [warning for stock in stocks for warning in advice(stock)]
    print(f"{len(false)} suggestions in the adjusted data of {len(stocks)} stocks")
    print(*(warning.partition(" If")[0] for warning in false), sep="\n")
    named = real_splits(stocks)
    print(f"{sum(named)} of {len(named)} real splits are named")
    for factor in (1.25, 1.5, 2, 3, 5, 0.5, 0.1):
        named = [is_named(one, random.integers(1, len(one[1])), factor) for one in stocks * 2]
        print(f"A split by {factor} on a random day: {np.mean(named):.1%} of {len(named)}")


if __name__ == "__main__":
    main()
