"""On AMD's Zen 3, `serve` starts again with the variable that has aws-lc sign quicker. Elsewhere it never does."""

import os
import shutil
import subprocess
import threading
import tomllib
from pathlib import Path

import pytest
from harness import xmlsec
from harness.gateway import BINARY, toml
from harness.process import IS_ZEN_3, Daemon
from harness.saml import Idp, Sp, signing_certificate

VARIABLE = "OPENSSL_ia32cap"
USUAL = "~0:~0x8" if IS_ZEN_3 else None


def mask(daemon):
    entries = Path(f"/proc/{daemon.process.pid}/environ").read_text().split("\0")
    return dict(entry.split("=", 1) for entry in entries if entry).get(VARIABLE)


@pytest.fixture(autouse=True)
def without_a_mask(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)


def test_the_process_keeps_its_id_and_environment_and_xmlsec1_accepts_its_signatures(gateway, browser):
    idp, portal = Idp().install(gateway), Sp().install(gateway)
    gateway.circle("all", [idp.id], [portal.id])
    gateway.start({"FEDGATE_KEYS_DIR": "elsewhere"})
    response = portal.response(idp.answer(browser, portal.login(browser, gateway.url)))
    assert response.status == ["Success"] and xmlsec.verifies(response.xml, signing_certificate(gateway.url))
    assert mask(gateway.daemon) == USUAL and (gateway.home / "elsewhere/internet.toml").exists()
    assert gateway.log().count("starting again") == IS_ZEN_3


@pytest.mark.parametrize("value", ["", "~0"])
def test_the_operators_own_value_stands(gateway, value):
    assert mask(gateway.start({VARIABLE: value}).daemon) == value


@pytest.mark.parametrize(("bits", "expected"), [("2048", USUAL), ("3072", None)])
@pytest.mark.parametrize("use", ["signing", "decryption", "tls"])
def test_a_longer_key_would_lose_by_it(gateway, use, bits, expected):
    key = xmlsec.key("pasted", bits)
    gateway.settings["keys_dir"] = "keys"
    gateway.start().stop()
    if use == "tls":
        tls = {"cert": key.cert_file, "key": key.key_file}
        gateway.settings["networks"]["internet"] |= {"url": gateway.url.replace("http:", "https:"), "tls": tls}
    else:
        [generation] = tomllib.loads((gateway.home / "keys/internet.toml").read_text())["generation"]
        generation[use] = key.key_file.read_text() + key.cert_file.read_text()
        gateway.write("keys/internet.toml", f"version = 1\n[[generation]]\n{toml(generation)}")
    assert mask(gateway.start().daemon) == expected


@pytest.mark.parametrize("table", ["mail", "network"])
def test_a_secret_that_comes_through_a_pipe_is_read_once(gateway, table):
    os.mkfifo(pipe := gateway.home / "pipe")
    if table == "mail":
        gateway.settings["mail"], secret = {"url_file": "pipe", "from": "sso@example.org"}, "smtp://127.0.0.1:9"
    else:
        gateway.settings["networks"]["internet"] |= {"url": None, "url_file": "pipe"}
        secret = gateway.url
    threading.Thread(target=pipe.write_text, args=[secret], daemon=True).start()
    assert mask(gateway.start().daemon) == (USUAL if table == "mail" else None)


@pytest.mark.parametrize("through_loader", [False, True])
def test_another_program_is_not_started_again(gateway, through_loader):
    if through_loader:
        libraries = subprocess.run(["ldd", BINARY], capture_output=True, text=True, check=True).stdout
        command = [next(word for word in libraries.split() if "/ld-" in word), BINARY]
    else:
        command = [shutil.copy(BINARY, gateway.home / "embedder")]
    gateway.daemon = Daemon([*command, "serve"], gateway.ports["internet"], gateway.home / "log")
    assert mask(gateway.daemon) is None
