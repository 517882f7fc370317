"""Between Polars and pandas, column by column: their own conversions need pyarrow."""

from typing import TYPE_CHECKING

import polars as pl

from tickspill.core.tables import COLUMNS

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {"model", "target", *(name for name, column in COLUMNS.items() if column.is_label)}


def labelled(frame: pl.DataFrame) -> "pd.DataFrame":
    """A report's table in pandas, indexed by its labels. A missing number is NaN."""
    converted = to_pandas(frame)
    labels = [name for name in frame.columns if name in _LABELS and frame[name].count()]
    return converted.set_index(labels) if labels else converted


def to_pandas(frame: pl.DataFrame) -> "pd.DataFrame":
    import pandas as pd  # slow to load

    def convert(column: pl.Series) -> "pd.Series":
        if column.dtype.is_nested():
            return pd.Series(column.to_list(), dtype=object)
        values = pd.Series(column.to_numpy())
        if isinstance(column.dtype, pl.Datetime):
            return values.dt.tz_localize("UTC")
        return values

    return pd.DataFrame({column.name: convert(column) for column in frame})
