"""How much the tests try. `make test-long` sets LONG_TESTS."""

import os

IS_LONG = os.environ.get("LONG_TESTS") == "1"


def size(quick, long):
    return long if IS_LONG else quick
