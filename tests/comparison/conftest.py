import functools
import os
from contextlib import ExitStack

import pytest

from devtools.tools import MissingToolError
from tests.comparison import verdict
from tests.comparison.cluster import ControlPlane


@pytest.fixture(scope="package")
def compare():
    """Runs a case under kube-proxy and under us, and returns the `Result`."""
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    if os.geteuid() != 0:
        give_up("the comparison needs root")
    with ExitStack() as stack:
        try:
            control = ControlPlane(stack)
        except MissingToolError as error:
            give_up(str(error))
        yield functools.partial(verdict.compare, control)
