"""A portal with no login code, behind the lines that we ship for each proxy."""

import shutil
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import requests

from .browser import Page
from .gateway import Gateway
from .http import Reply, Stub
from .nginx import Nginx
from .process import ROOT, Daemon, eventually, free_port

TRAEFIK = shutil.which("traefik") or shutil.which("traefik", path=ROOT / "target/traefik/bin")


def nginx(home: Path, lines: str, port: int) -> Daemon:
    return Nginx(home, lines, port=port).daemon


def caddy(home: Path, lines: str, port: int) -> Daemon:
    home.mkdir()
    lines = lines.replace("localhost {", f"http://localhost:{port} {{\nbind 127.0.0.1")
    (home / "Caddyfile").write_text("{\nadmin off\nauto_https off\n}\n" + lines)
    folders = dict.fromkeys(["XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(home))
    return Daemon(["caddy", "run"], port, home / "log", folders)


def traefik(home: Path, lines: str, port: int) -> Daemon:
    assert TRAEFIK
    home.mkdir()
    (home / "portal.yaml").write_text(lines.replace(", tls: {}", "").replace("tls: {}", ""))
    options = [f"--entryPoints.web.address=127.0.0.1:{port}", "--providers.file.filename=portal.yaml"]
    options += ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"]
    daemon = Daemon([TRAEFIK, *options], port, home / "log")
    # It listens before it has read its routes, and answers with a plain 404 until then.
    eventually(lambda: requests.get(f"http://localhost:{port}/", allow_redirects=False).status_code != 404)
    return daemon


PROXIES = {"nginx": ("nginx.conf", nginx), "caddy": ("Caddyfile", caddy), "traefik": ("traefik.yaml", traefik)}


class Portal:
    """Answers with the request that reached it. It is at `localhost`, another site than the gateway's."""

    def __init__(self, gateway: Gateway, name: str = "maps", proxy: str = "nginx", **settings: Any) -> None:
        port = free_port()
        self.id, self.url, self.application = name, f"http://localhost:{port}", Stub()
        self.application.routes["*"] = lambda call: Reply(
            {"method": call.method, "path": call.path, "query": call.query, "form": call.form, "headers": call.headers}
        )
        gateway.table("fedlet", name, **{"id": name, "url": self.url} | settings)
        file, start = PROXIES[proxy]
        lines = (ROOT / "deploy" / "fedlet" / file).read_text()
        lines = lines.replace("127.0.0.1:3000", self.application.url.removeprefix("http://"))
        lines = lines.replace("https://sso.example.org", gateway.url).replace("/fedlet/maps", f"/fedlet/{name}")
        lines = lines.replace("maps.example.org", "localhost")
        assert "example.org" not in lines
        self.proxy = start(gateway.home / f"{proxy}-{name}", lines, port)

    def stop(self) -> None:
        self.proxy.stop()
        self.application.stop()


def identity(page: Page) -> dict[str, str]:
    """The decoded headers that the portal was given, by what follows `X-Fedgate-`."""
    assert page.status_code == 200 and "json" in page.headers["Content-Type"], (page.url, page.text)
    headers = page.json()["headers"].items()
    return {name[len("x-fedgate-") :]: unquote(value) for name, value in headers if "fedgate" in name}
