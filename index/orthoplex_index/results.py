"""The result classes, which `orthoplex_common` defines. Pickles may name them by this module."""

from orthoplex_common.results import *  # noqa: F403
