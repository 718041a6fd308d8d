"""The private memory of a loaded index that has answered queries, in a process of its own."""

import copy
import ctypes
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from benchmarks.peers import Peer
from orthoplex_index.warm_up import warm_up


def private_bytes(process: int | str = "self") -> int:
    """Resident memory that no file backs."""
    status = Path(f"/proc/{process}/status").read_text()
    return 1024 * int(status.split("RssAnon:")[1].split()[0])


def _growth(peer: Peer) -> int:
    if peer.library.startswith("Orthoplex"):
        warm_up()  # the compiler's memory is the same for any index, as is Python's own
    ctypes.CDLL(None).malloc_trim(0)
    before = private_bytes()
    peer.load(peer.path)
    settings = peer.sweeps(peer.data.k)[0]
    peer.search(peer.data.queries, peer.data.k, settings[len(settings) // 3])
    return private_bytes() - before


def for_another_process(peer: Peer) -> Peer:
    """A copy that is cheap to pickle. It has to be loaded before it can search."""
    light = copy.copy(peer)
    if peer.library != "Glass":  # which makes its codes from the points on loading
        light.data = replace(peer.data, points=peer.data.points[:1])
    vars(light).pop("database", None)
    light.index = None
    return light


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def loaded_megabytes(peer: Peer) -> float:
    """`peer` has been built, and is closed."""
    with new_process() as process:
        return process.submit(_growth, for_another_process(peer)).result() / 1e6
