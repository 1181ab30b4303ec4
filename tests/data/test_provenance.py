"""The words on how a column was made hold only while they are true."""

import numpy as np
import pytest

import bayesvar as bv
from bayesvar.data.provenance import descriptions


@pytest.mark.parametrize("row", range(100, 104))
def test_one_edited_value_ends_a_description_but_cutting_does_not(us, row):
    us.iloc[-4:, 0] = np.nan
    assert us.columns[0] in descriptions(us.iloc[50:])
    us.iloc[row, 0] = 0.0
    assert us.columns[0] not in descriptions(us)


def test_a_spread_of_a_spread_has_brackets(macro):
    first = bv.prepare(macro.set_axis(["a", "b", "c"], axis=1), spread={"d": ["a", "b"]})
    assert descriptions(bv.prepare(first, spread={"e": ["c", "d"]}))["e"] == "c less (a less b)"
