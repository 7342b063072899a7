"""On AMD's Zen 3, which QEMU plays here, `serve` starts again with the variable that has aws-lc sign quicker."""

import os
import platform
import shutil
import signal
import subprocess
import threading
import tomllib
from pathlib import Path

import pytest
from harness import xmlsec
from harness.gateway import BINARY, toml
from harness.process import Daemon, eventually
from harness.saml import Idp, Sp, signing_certificate

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the binary is not for x86-64")

VARIABLE, MASK = "OPENSSL_ia32cap", "~0:~0x8"
ZEN_3 = "EPYC-Milan,+vaes"


def serve(gateway, env=None, command=(BINARY,), processor=ZEN_3):
    """Gives the variable's value in the process that ends up serving."""
    gateway.write_settings()
    emulated = ["qemu-x86_64", "-cpu", processor, *command, "serve"]
    gateway.daemon = Daemon(emulated, gateway.ports["internet"], gateway.home / "log", env)
    eventually(lambda: " serving " in gateway.log())
    entries = Path(f"/proc/{gateway.daemon.process.pid}/environ").read_text().split("\0")
    return dict(entry.split("=", 1) for entry in entries if entry).get(VARIABLE)


@pytest.fixture(autouse=True)
def without_a_mask(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)


def test_the_process_keeps_its_id_and_environment_and_xmlsec1_accepts_its_signatures(gateway, browser):
    idp, portal = Idp().install(gateway), Sp().install(gateway)
    gateway.circle("all", [idp.id], [portal.id])
    assert serve(gateway, {"FEDGATE_KEYS_DIR": "elsewhere"}) == MASK
    response = portal.response(idp.answer(browser, portal.login(browser, gateway.url)))
    assert response.status == ["Success"] and xmlsec.verifies(response.xml, signing_certificate(gateway.url))
    assert (gateway.home / "elsewhere/internet.toml").exists() and gateway.log().count("starting again") == 1


@pytest.mark.parametrize("processor", ["EPYC-Rome", "Broadwell,+vaes"])
def test_other_processors_are_left_alone(gateway, processor):
    assert serve(gateway, processor=processor) is None


def test_the_operators_own_value_stands(gateway):
    assert serve(gateway, {VARIABLE: "~0:~0"}) == "~0:~0"


@pytest.mark.parametrize(("bits", "expected"), [("2048", MASK), ("3072", None)])
@pytest.mark.parametrize("use", ["signing", "decryption", "tls"])
def test_a_longer_key_would_lose_by_it(gateway, use, bits, expected):
    """The key is that of a generation to come, in a folder that only the environment names."""
    key = xmlsec.key("pasted", bits)
    assert gateway.command("keys", "rotate").returncode == 0
    ring = (gateway.home / "data/keys").rename(gateway.home / "keys") / "internet.toml"
    if use == "tls":
        tls = {"cert": key.cert_file, "key": key.key_file}
        gateway.settings["networks"]["internet"] |= {"url": gateway.url.replace("http:", "https:"), "tls": tls}
    else:
        present, coming = tomllib.loads(ring.read_text())["generation"]
        coming[use] = key.key_file.read_text() + key.cert_file.read_text()
        ring.write_text(f"version = 1\n[[generation]]\n{toml(present)}[[generation]]\n{toml(coming)}")
    assert serve(gateway, {"FEDGATE_KEYS_DIR": "keys"}) == expected


@pytest.mark.parametrize("what", ["mail", "network", "keys"])
def test_what_comes_through_a_pipe_is_read_once(gateway, what):
    pipe = gateway.home / "pipe"
    if what == "mail":
        gateway.settings["mail"], secret = {"url_file": "pipe", "from": "sso@example.org"}, "smtp://127.0.0.1:9"
    elif what == "network":
        gateway.settings["networks"]["internet"] |= {"url": None, "url_file": "pipe"}
        secret = gateway.url
    else:
        pipe = gateway.home / "data/keys/internet.toml"
        secret = pipe.read_text()
        pipe.unlink()
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[secret], daemon=True).start()
    assert serve(gateway) == (MASK if what == "mail" else None)


@pytest.mark.parametrize("through_loader", [False, True])
def test_another_program_is_not_started_again(gateway, through_loader):
    if through_loader:
        libraries = subprocess.run(["ldd", BINARY], capture_output=True, text=True, check=True).stdout
        command = [next(word for word in libraries.split() if "/ld-" in word), BINARY]
    else:
        command = [shutil.copy(BINARY, gateway.home / "embedder")]
    assert serve(gateway, command=command) is None


def test_a_restart_that_fails_leaves_a_server_that_outlives_a_closed_pipe(gateway):
    copy = Path(shutil.copy(BINARY, gateway.home / "fedgate"))
    # Linux will not run a file that is open for writing; QEMU will.
    with copy.open("ab"):
        assert serve(gateway, command=[copy]) is None
    assert "going on as before: Text file busy" in gateway.log()
    gateway.daemon.process.send_signal(signal.SIGPIPE)
    gateway.reload()
