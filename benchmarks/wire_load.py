"""Load generators for servers on loopback. Each runs for a set time."""

import json
import re
import select
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

_SCRIPT = """
local requests, at = {}, 0
function init(arguments)
  for body in io.lines(arguments[1]) do
    table.insert(requests, wrk.format("POST", nil, {["Content-Type"] = "application/json"}, body))
  end
end
function request()
  at = at % #requests + 1
  return requests[at]
end
"""


def ceiling(url: str, bodies: list[Any], seconds: int = 4) -> float:
    """Requests a second from wrk, over 16 connections."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.lua").write_text(_SCRIPT)
        Path(folder, "bodies").write_text("\n".join(map(json.dumps, bodies)))
        command = ["wrk", "-t1", "-c16", f"-d{seconds}s", "-s", "script.lua", url, "--", "bodies"]
        output = subprocess.run(
            command, cwd=folder, check=True, capture_output=True, text=True
        ).stdout
    if "Non-2xx" in output or "Socket errors" in output:
        raise RuntimeError(output)
    return float(re.findall(r"Requests/sec:\s*([\d.]+)", output)[0])


def paced_latencies(
    url: str, bodies: list[Any], rate: float, seconds: float, connections: int = 16
) -> np.ndarray:
    """Seconds from when each request was due, so that a stall counts for all that it holds up."""
    target = urlsplit(url)
    head = f"POST {target.path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    requests = [
        f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode()
        for text in map(json.dumps, bodies)
    ]
    idle = [socket.create_connection((target.hostname, target.port)) for _ in range(connections)]
    waiting: dict[socket.socket, tuple[float, bytes]] = {}
    latencies, sent, total, started = [], 0, int(rate * seconds), time.perf_counter()
    while len(latencies) < total and time.perf_counter() < started + 10 * seconds:
        while idle and sent < total and (due := started + sent / rate) <= time.perf_counter():
            idle[-1].sendall(requests[sent % len(requests)])
            waiting[idle.pop()], sent = (due, b""), sent + 1
        pause = max(started + sent / rate - time.perf_counter(), 0) if idle and sent < total else 1
        for connection in select.select(waiting, [], [], pause)[0]:
            due, reply = waiting.pop(connection)
            reply += connection.recv(1 << 16)
            if not reply.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(reply[:300])
            if reply.endswith(b"}}"):
                latencies.append(time.perf_counter() - due)
                idle.append(connection)
            else:
                waiting[connection] = due, reply
    for connection in (*idle, *waiting):
        connection.close()
    return np.array(latencies)
