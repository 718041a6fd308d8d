"""A program that uses the public surface of release 0.1.0 (1a357f0). Never edit this folder.

If a test here fails, users' programs would too: change the product. The tests allow additions, and
use only documented names and the fixtures below, so they also run against the release itself:
put its packages on PYTHONPATH, and give pytest this folder and `--confcutdir` with it.
"""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest

PATIENCE = 450  # seconds; enough to compile the kernels on a busy machine


class Orthoplex:
    """The installed command. Keywords in capitals are variables, without their `ORTHOPLEX_`."""

    def __init__(self, folder):
        self.folder = folder

    def start(self, arguments, variables, **streams):
        kept = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("ORTHOPLEX_") or name == "ORTHOPLEX_KERNEL_CACHE"
        }
        given = {f"ORTHOPLEX_{name}": str(value) for name, value in variables.items()}
        command = [Path(sys.executable).with_name("orthoplex"), *map(str, arguments)]
        return subprocess.Popen(command, env=kept | given, cwd=self.folder, text=True, **streams)

    def __call__(self, *arguments, input="", status=0, **variables):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.start(arguments, variables, **pipes) as process:
            out, errors = process.communicate(input)
        assert process.returncode == status, errors
        return errors if status else out

    @staticmethod
    def wait_for(condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return result

    @contextmanager
    def serving(self, *arguments, ready=True, **variables):
        def address():
            assert process.poll() is None, log.read_text()
            return re.search(r"listening on (https?://[\d.:]+)", log.read_text())

        def is_ready():
            return httpx.get(f"{url}/readyz", verify=False, timeout=PATIENCE).is_success

        log = self.folder / f"{time.monotonic_ns()}.log"
        with log.open("w") as file:
            process = self.start([*arguments, "--port", 0], variables, stderr=file)
        try:
            url = self.wait_for(address)[1]
            if ready:
                self.wait_for(is_ready)
            yield SimpleNamespace(url=url, process=process, log=log, is_ready=is_ready)
            process.terminate()
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def orthoplex(tmp_path_factory):
    return Orthoplex(tmp_path_factory.mktemp("program"))


@pytest.fixture(scope="package")
def served(orthoplex):
    """A server with the default settings, so its data is in `orthoplex-data`."""
    with orthoplex.serving("serve") as server:
        yield server
