"""Runs `orthoplex` in forks of a process that has loaded the kernels, which saves seconds each."""

import multiprocessing.connection
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

ORTHOPLEX = [sys.executable, "-m", "orthoplex_server"]

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.support.preloaded"])


def _end_with_parent():
    multiprocessing.parent_process().join()
    os._exit(1)


def _run(arguments, paths, env, cwd):
    from orthoplex_server.cli import main

    threading.Thread(target=_end_with_parent, daemon=True).start()
    for stream, path in enumerate(paths):
        os.dup2(os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600), stream)
    sys.stdin = os.fdopen(0)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    sys.argv = ["orthoplex", *arguments]
    main()


class Fork:
    """One command, with the methods of a `subprocess.Popen`. Its streams are given as paths."""

    def __init__(self, arguments, stdout, stderr, stdin=os.devnull, env=None, cwd="."):
        self.args = list(map(str, arguments))
        for path in (stdout, stderr):
            path.touch()
        given = (self.args, (stdin, stdout, stderr), env or dict(os.environ), cwd)
        self._process = _context.Process(target=_run, args=given, daemon=True)
        self._process.start()
        self.pid = self._process.pid
        self._polling = threading.Lock()  # the exit status can be read only once

    def poll(self):
        with self._polling:
            return self._process.exitcode

    def ends_within(self, seconds):
        if self.poll() is None:
            multiprocessing.connection.wait([self._process.sentinel], seconds)
        return self.poll() is not None

    def wait(self, timeout=None):
        if not self.ends_within(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
