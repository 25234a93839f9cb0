import pytest
from emulated_gpu import Machine, installed

from tofrecon import InputError
from tofrecon._compute import backend_for


@pytest.fixture
def machine():
    """An emulated GPU, which tofrecon takes for a real one."""
    with installed(Machine()) as emulated:
        yield emulated


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def cupy(request):
    """The stand-in for CuPy, and then CuPy itself where it has a GPU."""
    if request.param == "emulated":
        return request.getfixturevalue("machine").cupy
    try:
        return backend_for("cuda").xp
    except InputError as error:
        pytest.skip(str(error))
