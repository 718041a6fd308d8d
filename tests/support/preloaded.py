"""Imported once by the process that the tests fork their commands from."""

import gc

import orthoplex_server.cli
import orthoplex_server.cluster.node
import orthoplex_server.cluster.router
import orthoplex_server.running
import orthoplex_server.standalone.backend  # noqa: F401
from orthoplex_index.warm_up import warm_up

warm_up()
gc.freeze()  # or each server's first collection would copy this whole heap
