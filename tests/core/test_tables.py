import numpy as np
import pytest

from tests.support.lead_lag import pair
from tickspill.core import fit_lead_lag
from tickspill.core.tables import COLUMNS, TABLES


def test_lag_correlations_have_a_unique_index_in_pandas():
    curve = fit_lead_lag(*pair()).to_pandas("lag_correlations")
    assert list(curve.index.names) == ["source", "receiver", "lag_seconds"]
    assert len(curve) > 10 and curve.index.is_unique
    assert np.isfinite(curve["estimate"]).all()


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_every_table_has_a_column_that_labels_its_rows(table):
    assert any(COLUMNS[name].is_label for name in table.schema)
