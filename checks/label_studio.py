"""Runs Label Studio on this machine alone, and works in it as its pages do."""

import json
import os
import secrets
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

_START_SECONDS = 300  # The first start makes its database.
_QUIET = {
    "COLLECT_ANALYTICS": "false",
    "LATEST_VERSION_CHECK": "false",
    "SENTRY_DSN": "",
    "FRONTEND_SENTRY_DSN": "",
    "LABEL_STUDIO_ENABLE_LEGACY_API_TOKEN": "true",
}
_VALIDATE = """
import json, sys
from label_studio_sdk.label_interface import LabelInterface
project = LabelInterface(sys.argv[1])
for task in json.load(sys.stdin):
    assert project.validate_task({"data": task["data"]}), task
    for prediction in task["predictions"]:
        assert project.validate_prediction(prediction), prediction
"""


class Studio:
    def __init__(self, venv: Path, port: int, token: str) -> None:
        self._venv = venv
        self._address = f"http://127.0.0.1:{port}/api/"
        self._token = token

    def fetch(self, path: str, body: Any = None, method: str | None = None) -> bytes:
        headers = {"Authorization": f"Token {self._token}", "Content-Type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        request = Request(self._address + path, data, headers, method=method)
        try:
            with build_opener(ProxyHandler({})).open(request, timeout=60) as response:
                return bytes(response.read())
        except HTTPError as error:
            raise RuntimeError(f"{path}: {error.code} {error.read()[:600]!r}") from None

    def call(self, path: str, body: Any = None, method: str | None = None) -> Any:
        return json.loads(self.fetch(path, body, method))

    def validate(self, interface: str, tasks: list[Any]) -> None:
        """With its own validator, which fails on a task or a prediction that does not fit."""
        command = [str(self._venv / "bin/python"), "-c", _VALIDATE, interface]
        subprocess.run(command, input=json.dumps(tasks).encode(), check=True)


@contextmanager
def serving(venv: Path, folder: Path) -> Iterator[Studio]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    token = secrets.token_hex(20)
    command = [str(venv / "bin/label-studio"), "start", "--no-browser", "--data-dir", str(folder)]
    command += ["--internal-host", "127.0.0.1", "--port", str(port), "--user-token", token]
    command += ["--username", "first@example.org", "--password", secrets.token_hex(8)]
    folder.mkdir()
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, env=os.environ | _QUIET, stdout=log, stderr=log)
    try:
        studio = Studio(venv, port, token)
        deadline = time.monotonic() + _START_SECONDS
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                studio.fetch("projects/")
                break
            time.sleep(1)
        else:
            raise RuntimeError(
                f"Label Studio did not start:\n{(folder / 'log').read_text()[-2000:]}"
            )
        yield studio
    finally:
        server.terminate()
        server.wait()
