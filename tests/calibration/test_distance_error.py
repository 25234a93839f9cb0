import numpy as np
import pytest
from numpy.testing import assert_allclose

from tofrecon import InputError
from tofrecon.model.distance_error import DistanceError


def test_it_is_interpolated_and_grows_in_proportion_past_its_table():
    error = DistanceError([1, 2], [0.002, 0.004])
    assert_allclose(error([[0.5, 1.5], [6, np.nan]]), [[0.002, 0.003], [0.012, np.nan]])


@pytest.mark.parametrize(
    ("distances", "errors"),
    [([], []), ([2, 1], [0, 0]), ([0], [1]), ([1, 2], [0]), ([1], [-1]), ([1], [np.nan]), ([[1]], [[1]])],
)
def test_a_faulty_table_is_refused(distances, errors):
    with pytest.raises(InputError, match="error"):
        DistanceError(distances, errors)
