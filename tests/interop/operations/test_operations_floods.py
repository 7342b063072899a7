"""What one address may hold at a time, and how it shares a node with others."""

import contextlib
import http.client
import os
import re
import socket
import ssl
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness import wire
from harness.authority import Authority
from harness.browser import Browser, form_of
from harness.gateway import BINARY
from harness.oidc import Client
from harness.process import Daemon, eventually, free_port
from harness.redis import Redis

BUSY, OTHER = "127.0.0.2", "127.0.0.1"
ACS = "/saml/sp/acs"
KEYS = wire.head("GET /oidc/jwks")
LARGE = 66_000


class Node:
    def __init__(self, gateway, stack):
        self.gateway, self.stack = gateway, stack

    def connect(self, source, first=b""):
        address = ("127.0.0.1", self.gateway.ports["internet"])
        connection = self.stack.enter_context(socket.create_connection(address, 60, (source, 0)))
        connection.sendall(first)
        return connection

    def status(self, source, request=KEYS):
        """None if the connection is closed without an answer."""
        with contextlib.suppress(ConnectionError), self.connect(source, request) as connection:
            return wire.answer(connection)[0]
        return None

    def figure(self, name, label=""):
        text = requests.get(f"http://{self.gateway.settings['metrics']['listen']}/metrics", timeout=30).text
        return sum(map(int, re.findall(rf"^fedgate_{name}{{.*{label}.*}} (\d+)$", text, re.MULTILINE)))

    def refusals(self, check):
        return self.figure("error_pages_total", f'check="{check}"')

    def assert_logged(self, setting):
        """Once, or twice if a new window began."""
        lines = [line for line in self.gateway.log().splitlines() if f"limits.{setting}" in line]
        assert 1 <= len(lines) <= 2 and "trusted_proxies" in lines[0]


@pytest.fixture
def node(new_gateway):
    with contextlib.ExitStack() as stack:

        def make(trusted_proxies=(), **limits):
            metrics = {"listen": f"127.0.0.1:{free_port()}"}
            return Node(new_gateway(limits=limits, trusted_proxies=trusted_proxies, metrics=metrics), stack)

        yield make


def started(node):
    node.gateway.start()
    eventually(lambda: node.status(OTHER) == 200)
    return node


def forwarded(address):
    return f"X-Forwarded-For: {address}"


@pytest.mark.parametrize(
    "first",
    [b"", b"GET / HTTP/1.1\r\nCookie: ", wire.form_head(ACS, 100), wire.head("GET /static/style.css") * 1000],
    ids=["silent", "head", "body", "unread"],
)
def test_connections_are_limited_by_address_whatever_their_state(node, first):
    node = started(node(connections_per_address=4))
    held = [node.connect(BUSY, first) for _ in range(10)]
    eventually(lambda: node.refusals("connections") == 6)
    assert (node.status(BUSY), node.status(OTHER)) == (None, 200)
    node.assert_logged("connections_per_address")
    for connection in held:
        connection.close()
    eventually(lambda: node.status(BUSY) == 200)


def test_stalled_handshakes_count_and_hold_up_no_one_else(node):
    node = node(connections_per_address=600)
    tls, url = Authority(node.gateway.home / "tls"), node.gateway.url.replace("http:", "https:")
    node.gateway.settings["networks"]["internet"] |= {"url": url, "tls": {"cert": tls.cert, "key": tls.key}}
    node.gateway.start()
    context = ssl.create_default_context(cafile=tls.ca)
    context.set_alpn_protocols(["h2", "http/1.1"])
    for _ in range(605):
        node.connect(BUSY, b"\x16\x03\x01")
    with context.wrap_socket(node.connect(OTHER), server_hostname="127.0.0.1") as other:
        assert other.selected_alpn_protocol() == "h2"
    eventually(lambda: node.refusals("connections") == 5)


def test_one_address_cannot_use_up_the_file_descriptors(node):
    node = node()
    gateway = node.gateway
    command = ["sh", "-c", 'ulimit -n 800; ulimit -Sn 400; exec "$0" serve', BINARY]
    gateway.daemon = Daemon(command, gateway.ports["internet"], gateway.home / "log")
    assert node.status(OTHER) == 200
    for _ in range(850):
        node.connect(BUSY)
    eventually(lambda: node.refusals("connections") == 850 - 800 // 4)
    assert node.status(OTHER) == 200
    assert "at most 200 connections" in gateway.log()


def test_behind_a_trusted_proxy_each_client_has_its_own_requests(node):
    node = started(node([BUSY], connections_per_address=2, concurrent_requests_per_address=4))
    held = [node.connect(BUSY, wire.form_head(ACS, 100, forwarded("192.0.2.1"))) for _ in range(10)]
    eventually(lambda: node.refusals("concurrent-requests") == 6)
    busy, other = (wire.head("GET /oidc/jwks", forwarded(client)) for client in ("192.0.2.1", "192.0.2.2"))
    assert (node.status(BUSY, busy), node.status(BUSY, other)) == (429, 200)
    assert node.refusals("connections") == 0
    node.assert_logged("concurrent_requests_per_address")
    for connection in held:
        connection.close()
    eventually(lambda: node.status(BUSY, busy) == 200)


def frame(kind, flags, stream, payload):
    """RFC 9113, section 4.1."""
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


@pytest.mark.parametrize(("method", "flags"), [(b"\x83", 0x4), (b"\x82", 0x5)], ids=["body", "unread"])
def test_http2_streams_count_as_requests(node, method, flags):
    """A POST whose body never comes, or a GET whose answer gets no flow-control window."""
    node = started(node(concurrent_requests_per_address=4))
    no_window = frame(4, 0, 0, struct.pack(">HI", 4, 0))
    # RFC 7541, appendix A: the method, http, and the path /.
    streams = b"".join(frame(1, flags, 2 * n + 1, method + b"\x86\x84") for n in range(4))
    connection = node.connect(BUSY, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + no_window + streams)
    eventually(lambda: node.status(BUSY) == 429)
    assert node.status(OTHER) == 200
    connection.close()
    eventually(lambda: node.status(BUSY) == 200)


def test_refused_http2_streams_end_though_their_client_reads_nothing(node):
    node = started(node(concurrent_requests_per_address=4))
    no_window = frame(4, 0, 0, struct.pack(">HI", 4, 0))
    streams = b"".join(frame(1, 0x5, 2 * n + 1, b"\x82\x86\x84") for n in range(30))
    connection = node.connect(BUSY, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + no_window + streams)
    frames, ends_stream = connection.makefile("rb"), []
    while len(ends_stream) < 30:
        head = frames.read(9)
        frames.read(int.from_bytes(head[:3]))
        if head[3] == 1:
            ends_stream.append(bool(head[4] & 0x1))
    # Four are within the limit, and the first refusal in each ten seconds is a page.
    assert 24 <= sum(ends_stream) <= 25


@pytest.mark.parametrize("proxies", [[], [BUSY, OTHER]], ids=["direct", "proxy"])
@pytest.mark.parametrize("announced", [True, False])
def test_one_address_gets_only_some_of_the_large_bodies(node, proxies, announced):
    node = started(node(proxies))
    # An announced body is refused before any of it is sent.
    stalled = wire.form_head(ACS, LARGE, forwarded("192.0.2.1"))
    if not announced:
        stalled = wire.head(f"POST {ACS}", "Transfer-Encoding: chunked", forwarded("192.0.2.1"))
        stalled += b"%x\r\n" % (LARGE + 1) + b"a" * LARGE
    for _ in range(32):
        node.connect(BUSY, stalled)
    eventually(lambda: node.refusals("size") == 32 - 8)
    node.assert_logged("large_bodies_per_address")
    assert node.status(BUSY, stalled) == 429
    assert node.status(BUSY, wire.head("GET /oidc/jwks", forwarded("192.0.2.1"))) == 200
    assert node.status(OTHER, wire.form_head(ACS, LARGE, forwarded("192.0.2.2")) + b"a" * LARGE) == 400


def statuses(connection, count):
    """Of pipelined answers."""
    with connection.makefile("rb") as answers:
        for _ in range(count):
            status = int(answers.readline().split()[1])
            answers.read(int(http.client.parse_headers(answers)["Content-Length"]))
            yield status


@pytest.mark.parametrize("proxies", [[], [BUSY, OTHER]], ids=["direct", "proxy"])
def test_a_busy_address_waits_only_beside_another_and_is_not_refused(node, proxies):
    node = node(proxies, requests_per_second=100_000)
    # Daemon's probe of the port comes from OTHER, and counts as activity for a moment.
    node.gateway.start()
    request = wire.head("GET /saml/idp/metadata", forwarded("192.0.2.1"))
    other = wire.head("GET /oidc/jwks", forwarded("192.0.2.2"))

    def delays_in_a_flood(beside):
        before = node.figure("delays_total")
        with ThreadPoolExecutor(8) as pool:
            floods = [pool.submit(set, statuses(node.connect(BUSY, request * 200), 200)) for _ in range(8)]
            while beside and not all(flood.done() for flood in floods):
                assert node.status(OTHER, other) == 200
        assert [flood.result() for flood in floods] == [{200}] * 8
        return node.figure("delays_total") - before

    eventually(lambda: delays_in_a_flood(beside=False) == 0, 60)
    eventually(lambda: delays_in_a_flood(beside=True) > 0, 60)


def test_a_password_login_overtakes_the_guesses_of_another_address(node, browser):
    node, guesser = node(), Browser()
    gateway, guesses = node.gateway, min(30 * len(os.sched_getaffinity(0)), 800)
    gateway.settings["passwords"] = {"failures_per_account": 1000, "failures_per_address": 1000}
    wiki = Client(gateway)
    gateway.circle("all", ["local"], [wiki.id])
    gateway.add_user()
    gateway.start()
    form = wiki.login(browser)
    body = f"login={form_of(wiki.login(guesser))[1]['login']}&username=alice&password=wrong".encode()
    cookies = "; ".join(f"{cookie.name}={cookie.value}" for cookie in guesser.session.cookies)
    for _ in range(guesses):
        node.connect(BUSY, wire.form_head("/login", len(body), f"Cookie: {cookies}") + body)
    eventually(lambda: node.refusals("password") >= 3)
    assert "code" in wiki.answer(browser.sign_in(form))
    assert node.refusals("password") < guesses * 3 / 4


def test_readiness_checks_share_their_probes_and_their_log_line(node, stopping, tmp_path):
    node, redis = node(), stopping(Redis(tmp_path / "redis"))
    node.gateway.settings["store"] = {"url": redis.url()}
    node.gateway.start()
    ready = wire.head("GET /health/ready")
    eventually(lambda: node.status(OTHER, ready) == 200)

    def flood():
        connections = [node.connect(BUSY, ready) for _ in range(300)]
        return {wire.answer(connection)[0] for connection in connections}

    with redis.overheard() as commands:
        assert flood() == {200}
    assert 0 < len(commands) < 300
    redis.cli("config", "set", "maxmemory", "1")
    assert flood() == {503}
    assert [node.status(OTHER, ready) for _ in range(3)] == [503] * 3
    assert 1 <= node.gateway.log().count('check="store"') <= 2
