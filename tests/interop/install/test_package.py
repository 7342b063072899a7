"""What is under deploy/: the Debian package, in a root of its own, and the compose folder's settings."""

import gzip
import os
import re
import shutil
import signal
import subprocess

import pytest
from harness import demo
from harness.authority import Authority
from harness.browser import select
from harness.gateway import BINARY, PASSWORD, Gateway, run
from harness.nginx import Nginx
from harness.oidc import Client
from harness.process import ROOT, Daemon, free_port


def succeed(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    path = tmp_path_factory.mktemp("package") / "fedgate.deb"
    quickly = ["--fast", "--compress-type", "gzip"]
    succeed(ROOT / "deploy/package", "--no-build", BINARY, "--output", path, *quickly)
    yield path
    path.unlink()


def dpkg(root, *arguments):
    """The root is empty, so dependencies are missing and the scripts run outside it, with DPKG_ROOT."""
    options = [f"--root={root}", f"--log={root}/dpkg.log", "--force-script-chrootless", "--force-depends"]
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    return succeed("fakeroot", "dpkg", *options, "--path-include=*", *arguments, env=environment)


@pytest.fixture
def root(package, tmp_path):
    (tmp_path / "root/var/lib/dpkg").mkdir(parents=True)
    dpkg(tmp_path / "root", "--install", package)
    yield tmp_path / "root"
    shutil.rmtree(tmp_path / "root")


def test_the_installed_binary_runs_the_demo(root, tmp_path, monkeypatch, stopping, browser):
    monkeypatch.setattr(demo, "BINARY", root / "usr/bin/fedgate")
    running = stopping(demo.Demo(tmp_path))
    assert os.readlink(f"/proc/{running.daemon.process.pid}/exe") == str(root / "usr/bin/fedgate")
    (link,) = select(browser.get(running.start), "//a[contains(., 'Aurora Data Portal')]/@href")
    page = browser.choose(browser.get(link), f"{running.boreal}/saml/idp/metadata")
    assert "Signed in as Bob Berg" in browser.sign_in(page, "bob", demo.PASSWORD).text


def test_the_package_brings_its_user_manual_and_completions(root, package):
    assert re.search(r"^fedgate:.*nologin$", (root / "etc/passwd").read_text(), re.MULTILINE)
    assert [(root / path).stat().st_mode & 0o777 for path in ("etc/fedgate", "var/lib/fedgate")] == [0o750, 0o700]
    assert "libc6" in succeed("dpkg-deb", "--field", package, "Depends")
    for page in ("fedgate", "fedgate-backup", "fedgate-user-add"):
        assert b".SH SYNOPSIS" in gzip.decompress((root / f"usr/share/man/man1/{page}.1.gz").read_bytes())
    complete = 'source "$0"; COMP_WORDS=(fedgate move); COMP_CWORD=1; _fedgate fedgate move fedgate; echo $COMPREPLY'
    assert succeed("bash", "-c", complete, root / "usr/share/bash-completion/completions/fedgate") == "move-to-ldap\n"
    shipped = ["zsh/vendor-completions/_fedgate", "fish/vendor_completions.d/fedgate.fish", "fedgate/alerts.yml"]
    shipped += ["fedgate/ldap/fedgate.schema", "doc/fedgate/production.md"]
    assert [name for name in shipped if not (root / "usr/share" / name).is_file()] == []


def test_the_unit_is_hardened_and_its_command_serves(root, tmp_path, stopping, browser):
    text = (root / "usr/lib/systemd/system/fedgate.service").read_text()
    unit = tmp_path / "fedgate.service"
    unit.write_text(re.sub(r"(/usr/bin|/etc)/fedgate", lambda path: f"{root}{path[0]}", text))
    assert "fedgate.service" not in succeed("systemd-analyze", "verify", "--man=no", unit)
    succeed("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)

    port, data = free_port(), root / "var/lib/fedgate"
    assert 'data_dir = "/var/lib/fedgate"' in (root / "etc/fedgate/fedgate.toml").read_text()
    moved = {"FEDGATE_DATA_DIR": str(data), "FEDGATE_NETWORKS__INTERNET__LISTEN": f"127.0.0.1:{port}"}
    command = re.search(r"^ExecStart=(.*)", unit.read_text(), re.MULTILINE)[1].split()
    settings = set((root / "etc").rglob("*"))
    daemon = stopping(Daemon(command, port, tmp_path / "log", moved))
    assert browser.get(f"http://127.0.0.1:{port}/health/ready").ok
    daemon.stop(signal.SIGTERM)
    assert daemon.process.returncode == 0
    assert set((root / "etc").rglob("*")) == settings and (data / "keys/master.key").exists()


def test_an_upgrade_keeps_the_settings_and_a_purge_keeps_the_keys(root, package):
    settings, key = root / "etc/fedgate/fedgate.toml", root / "var/lib/fedgate/keys/master.key"
    settings.write_text("# edited\n")
    key.parent.mkdir()
    key.write_text("the key")
    dpkg(root, "--install", package)
    assert settings.read_text() == "# edited\n"
    assert "are kept" in dpkg(root, "--purge", "fedgate")
    assert key.read_text() == "the key" and not settings.exists() and not (root / "usr/bin/fedgate").exists()


def moved(name, changes):
    text = (ROOT / "deploy/compose" / name).read_text()
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, str(new))
    return text


def test_the_compose_folder_s_settings_make_a_working_pair_of_nodes(tmp_path, stopping, browser, monkeypatch):
    ldap, redis, front, *nodes = (free_port() for _ in range(5))
    (tmp_path / "rootpw.conf").write_text(f"rootpw {succeed('/usr/sbin/slappasswd', '-s', 'secret')}")
    places = {f"/etc/ldap/{name}": ROOT / "deploy/ldap" / name for name in ("fedgate.schema", "indexes.conf")}
    (tmp_path / "slapd.conf").write_text(
        moved("slapd.conf", places | {"/var/lib/ldap": tmp_path, "/run/slapd": tmp_path})
    )
    slapd = ["/usr/sbin/slapd", "-d", "none", "-h", f"ldap://127.0.0.1:{ldap}", "-f", "slapd.conf"]
    stopping(Daemon(slapd, ldap, tmp_path / "slapd.log"))
    server = ["redis-server", "--bind", "127.0.0.1", "--port", str(redis), "--requirepass", "secret"]
    stopping(Daemon(server, redis, tmp_path / "redis.log"))

    gateway = Gateway(tmp_path / "fedgate")
    gateway.urls["internet"] = f"https://127.0.0.1:{front}"
    gateway.write("fedgate.toml", moved("fedgate/fedgate.toml", {"ldap:3890": f"127.0.0.1:{ldap}"}))
    wiki = Client(gateway)
    gateway.write("circles/local.toml", moved("fedgate/circles/local.toml", {"[]": '["wiki"]'}))
    values = {"${PUBLIC_URL:?set it in .env}": gateway.url, "redis:6379": f"127.0.0.1:{redis}"}
    values |= {f"${{{name}_PASSWORD:?set it in .env}}": "secret" for name in ("REDIS", "LDAP")}
    for name, value in re.findall(r"(FEDGATE_\w+): (.*)", moved("compose.yaml", values)):
        monkeypatch.setenv(name, value)
    for port in nodes:
        own = {"NETWORKS__INTERNET__LISTEN": f"127.0.0.1:{port}", "METRICS__LISTEN": f"127.0.0.1:{free_port()}"}
        own = {f"FEDGATE_{name}": value for name, value in own.items()}
        stopping(Daemon([BINARY, "serve", "--json"], port, gateway.home / "log", own))
    assert run("user", "add", "alice", stdin=PASSWORD, cwd=gateway.home).returncode == 0

    tls = Authority(tmp_path / "tls")
    places = {f"node{n}:8080": f"127.0.0.1:{port}" for n, port in enumerate(nodes, 1)}
    places |= {"listen 443": f"listen 127.0.0.1:{front}", "/etc/nginx/tls": tmp_path / "tls"}
    stopping(Nginx(tmp_path / "nginx", "", http=moved("nginx.conf", places)))
    browser.session.verify = str(tls.ca)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tls.ca))
    assert wiki.claims(browser.sign_in(wiki.login(browser)))["iss"] == gateway.url
