import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon import InputError
from tofrecon.optim import Stop, descend


def replay(values, **options):
    """A run whose points are their own energies."""
    return descend(lambda x, k: values[k + 1], values[0], float, max_iterations=len(values) - 1, **options)


@given(st.lists(st.floats(), max_size=20))
def test_the_result_is_the_least_finite_proposal(proposals):
    result = replay([0.0, *proposals], patience=100)
    assert result.x == result.fun == min([0.0, *filter(math.isfinite, proposals)])
    assert (np.diff(result.energies) <= 0).all()
    assert result.nit + 1 == len(result.energies) == len(result.seconds)


@pytest.mark.parametrize(
    ("values", "options", "energies", "status"),
    [
        ([9, 5, 7, 1], {}, [9, 5], Stop.ENERGY_ROSE),
        ([9, 5, 7, 1], {"patience": 2}, [9, 5, 1], Stop.ITERATIONS),
        ([9, 10, 5, 7, 6, 1], {"patience": 2}, [9, 5], Stop.ENERGY_ROSE),
        ([900, 500, 499, 1], {"tolerance": 0.01}, [900, 500, 499], Stop.CONVERGED),
        ([9, 5, 5 + 1e-12, 1], {}, [9, 5], Stop.CONVERGED),
        ([9, 5, None, 1], {"patience": 5}, [9, 5], Stop.CONVERGED),
        ([9, 5, 1], {"max_seconds": 1e-12}, [9, 5], Stop.TIME),
        ([9], {}, [9], Stop.ITERATIONS),
    ],
)
def test_stopping_rules(values, options, energies, status):
    result = replay(values, **options)
    assert (result.energies.tolist(), result.status) == (energies, status)
    assert result.success == (status == 0)
    assert result.message in repr(result)


def test_the_callback_sees_accepted_steps_and_can_stop():
    seen = []

    def watch(run):
        seen.append((run.nit, run.x))
        if run.fun < 4:
            raise StopIteration

    result = replay([9, 5, 7, 3, 1], patience=2, callback=watch)
    assert (seen, result.x, result.status) == ([(1, 5), (2, 3)], 3, Stop.CALLBACK)


@pytest.mark.parametrize(
    ("start", "options", "cause"),
    [
        (math.inf, {}, "energy at the start"),
        (1, {"patience": 0}, "patience"),
        (1, {"tolerance": math.nan}, "tolerance"),
        (1, {"max_seconds": -1}, "max_seconds"),
    ],
)
def test_bad_settings_are_refused(start, options, cause):
    with pytest.raises(InputError, match=cause):
        replay([start, 0], **options)


def test_the_loop_loads_no_heavy_library():
    code = "from tofrecon.optim import minimize; import sys; print({'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
