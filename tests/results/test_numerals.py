import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from bayesvar.results.numerals import written


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=6), st.integers(-12, 12))
def test_every_number_keeps_two_figures_and_zero_has_no_sign(values, power):
    values = np.round(values, 4) * 10.0**power
    texts = written(pd.DataFrame({"x": values}))["x"]
    read = texts.str.replace(",", "").astype(float)
    np.testing.assert_allclose(read, values, rtol=0.05)
    assert not np.signbit(read[read == 0]).any()


def test_a_column_has_one_number_of_places():
    table = pd.DataFrame(
        {"growth": [0.0012345, -0.00031, np.nan], "level": [23456.7, 23501.2, 23600.0], "n": 1}
    )
    assert written(table).to_numpy().tolist() == [
        ["0.001234", "23,457", 1],
        ["-0.000310", "23,501", 1],
        ["", "23,600", 1],
    ]
