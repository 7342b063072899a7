"""The fedgate binary with a configuration folder of its own."""

import json
import os
import re
import resource
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import requests

from . import needs
from .process import ROOT, Daemon, eventually, free_port

BINARY = Path(os.environ.get("FEDGATE_BIN", ROOT / "target" / "debug" / "fedgate"))
PASSWORD = "correct horse"


def run(*arguments: str | Path, stdin: str = "", cwd: Path | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [BINARY, *arguments], input=stdin, capture_output=True, text=True, cwd=cwd, timeout=120, check=False
    )


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml_value(item)}" for key, item in value.items() if item is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def toml(table: dict[str, Any]) -> str:
    return "".join(f"{key} = {toml_value(value)}\n" for key, value in table.items() if value is not None)


class Gateway:
    """`settings` are the top-level keys and tables of fedgate.toml."""

    def __init__(self, home: Path, networks: Sequence[str] = ("internet",), **settings: Any) -> None:
        self.home = home
        self.ports = {name: free_port() for name in networks}
        self.urls = {name: f"http://127.0.0.1:{port}" for name, port in self.ports.items()}
        tables = {n: {"url": self.urls[n], "listen": f"127.0.0.1:{self.ports[n]}"} for n in networks}
        self.settings: dict[str, Any] = {"networks": tables, **settings}
        self.network = networks[0]
        self.daemon: Daemon | None = None
        self.write_settings()

    @property
    def url(self) -> str:
        """Of the first network."""
        return self.urls[self.network]

    def write(self, name: str, content: str | bytes) -> Path:
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def write_settings(self) -> None:
        if self.settings.get("second_verifier"):
            needs.require("samael")
        self.write("fedgate.toml", toml(self.settings))

    def circle(self, name: str, providers: Sequence[str], services: Sequence[str], **more: Any) -> None:
        table = {"network": self.network, "providers": providers, "services": services, **more}
        self.write(f"circles/{name}.toml", toml(table))

    def table(self, kind: str, file: str, /, **settings: Any) -> None:
        """Writes metadata/FILE.toml with one [[entity]], [[oidc_client]], [[feed]] or like table."""
        self.write(f"metadata/{file}.toml", f"[[{kind}]]\n{toml(settings)}")

    def command(self, *arguments: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
        self.write_settings()
        return run(*arguments, stdin=stdin, cwd=self.home)

    def add_user(self, username: str = "alice", *options: str) -> None:
        options = options or ("--name", "Alice", "--surname", "Arnaud", "--email", f"{username}@example.org")
        result = self.command("user", "add", username, *options, stdin=PASSWORD)
        assert result.returncode == 0, result.stderr

    def users(self) -> list[dict[str, Any]]:
        users: list[dict[str, Any]] = json.loads(self.command("user", "list", "--json").stdout)
        return users

    def start(self, env: dict[str, str] | None = None) -> "Gateway":
        self.write_settings()
        before = self.log().count(" serving ")
        self.daemon = Daemon([BINARY, "serve"], self.ports[self.network], self.home / "log", env)
        eventually(lambda: self.log().count(" serving ") == before + len(self.ports))
        return self

    def start_fillable(self) -> None:
        """With the signal ignored, a write past `limit_files` fails as on a full disk."""
        command: list[str | Path] = ["sh", "-c", 'trap "" XFSZ; exec "$0" serve', BINARY]
        self.daemon = Daemon(command, self.ports[self.network], self.home / "log")

    def limit_files(self, size: int | None) -> None:
        assert self.daemon
        hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        resource.prlimit(self.daemon.process.pid, resource.RLIMIT_FSIZE, (size or hard, hard))

    def has_settled(self) -> bool:
        """Whether state.db holds all that the embedded store has."""
        try:
            return [path.stat().st_size for path in self.home.glob("data/state.db-log-*")] == [0]
        except FileNotFoundError:
            return False

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if self.daemon:
            self.daemon.stop(how)

    def reload(self) -> None:
        """Sends SIGHUP and waits until the files have been accepted."""
        assert self.daemon
        before = self.log().count("circles reloaded")
        self.daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.log().count("circles reloaded") > before)

    def log(self) -> str:
        path = self.home / "log"
        return path.read_text() if path.exists() else ""

    def refusal(self, response: requests.Response) -> str:
        """The one log line under the reference that a page or an OAuth error shows."""
        found = re.search(r'(?:id="reference">|reference[ +])([0-9a-f]{12})', response.text + response.url)
        assert found, f"no reference in {response.status_code} {response.url} {response.text}"
        lines = [line for line in self.log().splitlines() if found[1] in line]
        assert len(lines) == 1, lines
        return lines[0]

    def assert_refused(self, response: requests.Response, check: str) -> str:
        """Requires a 4xx answer whose log line names this check. Returns that line."""
        assert 400 <= response.status_code < 500, (response.status_code, response.url)
        line = self.refusal(response)
        assert f'check="{check}"' in line, line
        return line
