"""Imported once by the process that the crash harness forks its servers from."""

import orthoplex_server.running  # noqa: F401
from orthoplex_index.warm_up import warm_up

warm_up()
