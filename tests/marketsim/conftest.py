import pytest

from tests.helpers import ENGINES


@pytest.fixture(params=ENGINES)
def trading(request):
    """The `[trading]` keys of each engine in turn."""
    return {"engine": request.param}
