"""Starts SeaweedFS, a production server of the S3 protocol, on loopback. conda-forge has it as `seaweedfs`."""

from __future__ import annotations

import contextlib
import http.client
import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

_PORTS = [f"{server}.port{kind}" for server in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
_PATIENCE_SECONDS = 120


@contextlib.contextmanager
def seaweedfs(key: str, secret: str) -> Iterator[int]:
    """Yields the port of a server that takes these credentials alone."""
    with contextlib.ExitStack() as stack:
        listeners = {name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in _PORTS}
        ports = {name: listener.getsockname()[1] for name, listener in listeners.items()}
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("wb") as log:
        user = {"name": "tests", "credentials": [{"accessKey": key, "secretKey": secret}], "actions": ["Admin"]}
        Path(folder, "users.json").write_text(json.dumps({"identities": [user]}))
        options = {"dir": folder, "ip": "127.0.0.1", "ip.bind": "127.0.0.1", "master.telemetry": "false", **ports}
        options |= {"s3.config": "users.json", "s3.port.iceberg": 0, "volume.max": 10_000}
        command = ["weed", "server", "-s3", *(f"-{name}={value}" for name, value in options.items())]
        with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as server:
            try:
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while not _answers(ports["s3.port"]):
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(f"SeaweedFS did not start: {Path(log.name).read_text()[-2000:]}")
                    time.sleep(0.2)
                yield ports["s3.port"]
            finally:
                server.kill()


def _answers(port: int) -> bool:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
        try:
            connection.request("GET", "/status")
            return connection.getresponse().status == 200
        except OSError:
            return False
