"""Oversized, deeply nested and slow input, against a gateway with little memory to spare."""

import contextlib
import re
import resource
import socket
import time
from pathlib import Path

import pytest
import requests
from harness import wire
from harness.api import Api, machine
from harness.browser import Browser
from harness.oauth import lasting_gateway
from harness.oidc import Client
from harness.process import eventually
from harness.saml import XMLNS, Idp, deflated, posted

MB = 1 << 20
SPARE = 256 * MB
ACS = "/saml/sp/acs"


@pytest.fixture(scope="module")
def world(tmp_path_factory, key_rings):
    with lasting_gateway(tmp_path_factory.mktemp("input"), key_rings(0, "internet")) as gateway:
        idp, wiki, automation = Idp().install(gateway), Client(gateway), machine(gateway, "automation", "api:admin")
        gateway.circle("all", [idp.id], [wiki.id, automation.id])
        gateway.start()
        gateway.api, gateway.port = Api.of_client(automation), gateway.ports["internet"]
        # Above what it has now, since idle threads' stacks grow with the machine's cores.
        status = Path(f"/proc/{gateway.daemon.process.pid}/status").read_text()
        cap = int(re.search(r"VmData:\s+(\d+)", status)[1]) * 1024 + SPARE
        resource.prlimit(gateway.daemon.process.pid, resource.RLIMIT_DATA, (cap, cap))
        yield gateway, idp, wiki


def assert_serves(world):
    _, idp, wiki = world
    browser = Browser()
    assert wiki.claims(idp.answer(browser, wiki.login(browser)))["given_name"] == "Pat"


@pytest.fixture
def capped(world):
    yield world[0]
    assert_serves(world)


def test_an_announced_gigabyte_is_refused_unread(capped):
    with wire.connect(capped.port, wire.form_head(ACS, 1 << 30)) as connection:
        assert wire.answer(connection)[0] == 413


@pytest.mark.parametrize(
    ("start", "piece"),
    [
        (wire.head(f"POST {ACS}", "Transfer-Encoding: chunked"), b"10000\r\n" + b"a" * 0x10000 + b"\r\n"),
        (b"GET /?", b"a" * 0x10000),
        (b"GET / HTTP/1.1\r\nCookie: ", b"a" * 0x10000),
    ],
    ids=["body", "address", "header"],
)
def test_endless_input_is_cut_off(capped, start, piece):
    with wire.connect(capped.port, start) as connection, contextlib.suppress(ConnectionError):
        for _ in range(2 * SPARE // len(piece)):
            connection.sendall(piece)
        # What was refused may have been read and thrown away.
        assert 400 <= wire.answer(connection)[0] < 500


def test_a_message_that_inflates_to_too_much_is_refused(capped):
    page = Browser().get(f"{capped.url}/saml/idp/sso", SAMLRequest=deflated("<a>" + " " * (20 * MB) + "</a>"))
    capped.assert_refused(page, "size")


ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
DOCUMENTS = {
    "long": ("size", f"<samlp:Response {XMLNS}>{' ' * MB}</samlp:Response>"),
    "deep": ("xml", f"<samlp:Response {XMLNS}>{'<a>' * 100_000}{'</a>' * 100_000}</samlp:Response>"),
    "entities": ("xml", f'<!DOCTYPE r [<!ENTITY e0 "lol">{ENTITIES}]><samlp:Response {XMLNS}>&e9;</samlp:Response>'),
    "wide": (None, f"<samlp:Response {XMLNS}>{'<a/>' * 250_000}</samlp:Response>"),
}


@pytest.mark.parametrize("shape", DOCUMENTS)
def test_a_response_of_an_extreme_shape_is_refused(world, capped, shape):
    (_, idp, wiki), browser, (check, xml) = world, Browser(), DOCUMENTS[shape]
    page = idp.deliver(browser, idp.request(wiki.login(browser)), xml)
    assert 400 <= page.status_code < 500
    assert check is None or capped.assert_refused(page, check)


def test_deeply_nested_json_is_refused(capped):
    deep = "[" * 100_000 + "]" * 100_000
    headers = {"Authorization": f"Bearer {capped.api.token}", "Content-Type": "application/json"}
    assert (
        requests.post(f"{capped.api.url}/users", f'{{"name": {deep}}}', headers=headers, timeout=60).status_code == 400
    )
    token = f"{posted(deep).rstrip('=')}.e30.AA"
    form = {
        "client_assertion": token,
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    }
    assert requests.post(f"{capped.url}/oidc/token", form, timeout=60).status_code in (400, 401)


def test_many_large_bodies_at_once_stay_within_the_cap(world, capped):
    size = 2 * MB - 1000
    with contextlib.ExitStack() as stack:
        for number in range(SPARE // size + 50):
            source = (f"127.0.0.{2 + number % 8}", 0)
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", capped.port), 90, source))
            with contextlib.suppress(ConnectionError):
                connection.sendall(wire.form_head(ACS, size + 1) + b"a" * size)
        eventually(lambda: "too many large requests" in capped.log())
        assert_serves(world)
    large = {"SAMLResponse": "a" * MB}
    eventually(lambda: requests.post(capped.url + ACS, large, timeout=60).status_code != 429)


def test_slow_clients_are_cut_off_while_others_are_served(world, capped):
    unfinished = b"GET /health/live HTTP/1.1\r\nCookie: "
    whole = wire.head("GET /health/live")
    starts = {
        "silent": b"",
        "head": unfinished,
        "body": wire.form_head(ACS, 10_000),
        "idle": whole,
        "later head": whole,
    }
    with contextlib.ExitStack() as stack:
        waiting = {name: stack.enter_context(wire.connect(capped.port, start)) for name, start in starts.items()}
        assert wire.answer(waiting["later head"])[0] == 200
        waiting["later head"].sendall(unfinished)
        assert_serves(world)
        deadline = time.monotonic() + 75
        while waiting and time.monotonic() < deadline:
            for name in waiting.keys() - {"silent", "idle"}:
                with contextlib.suppress(ConnectionError):
                    waiting[name].send(b"a")
            time.sleep(1)
            waiting = {name: connection for name, connection in waiting.items() if not wire.is_closed(connection)}
    assert list(waiting) == []


def test_a_client_that_never_reads_its_answers_is_cut_off(capped):
    with wire.connect(capped.port) as connection:
        # More answers than the kernel's buffers take.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.sendall(wire.head("GET /static/style.css") * 2500)
        ports = connection.getsockname()[1], capped.port
        assert wire.is_held(*ports)
        eventually(lambda: time.sleep(1) or not wire.is_held(*ports), 75)
