"""Imported once by the process that the crash harness forks its servers from."""

import gc

import orthoplex_server.cli
import orthoplex_server.running  # noqa: F401
from orthoplex_index.warm_up import warm_up

warm_up()
gc.freeze()  # or each server's first collection would copy this whole heap
