"""Work that would grow with the number of partners or circles is done once, or is bounded."""

import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
import requests
from harness import feeds, xmlsec
from harness.browser import Browser, select
from harness.console import Seat, at, rows
from harness.gateway import toml
from harness.http import Reply
from harness.process import eventually
from harness.saml import Sp, instant


def get(url, method="GET", **headers):
    return requests.request(method, url, headers=headers, timeout=120)


def hang_up(gateway, path):
    """Asks, and resets the connection before the answer."""
    with socket.create_connection(("127.0.0.1", gateway.ports[gateway.network])) as connection:
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: gateway\r\n\r\n".encode())
        time.sleep(0.05)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@pytest.fixture
def aggregate(gateway):
    document = feeds.aggregate(*(Sp(f"sp{number}").metadata() for number in range(1000)))
    feeds.pin(gateway, file=gateway.write("feed.xml", document), refresh="1h")
    gateway.circle("world", ["local"], ["feed:fed"], republish_feeds=True)
    return f"{gateway.start().url}/circles/world/metadata"


def test_callers_that_hang_up_start_no_second_signing(gateway, aggregate):
    for _ in range(5):
        hang_up(gateway, "/circles/world/metadata")
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(get, [aggregate] * 4))
    assert {(answer.status_code, answer.content) for answer in answers} == {(200, answers[0].content)}
    assert gateway.log().count("aggregate signed") == 1


def test_a_large_aggregate_is_sent_whole_and_a_head_only_describes_it(gateway, aggregate):
    plain, packed = (get(aggregate, **{"Accept-Encoding": coding}) for coding in ("identity", "gzip"))
    assert plain.content == packed.content
    assert len(plain.content) > 4 * 65_536
    certificate = "".join(gateway.command("keys", "cert").stdout.split("-----")[2].split())
    assert xmlsec.verifies(plain.content.decode(), certificate)
    for coding, whole in (("identity", plain), ("gzip", packed)):
        head = get(aggregate, "HEAD", **{"Accept-Encoding": coding})
        for name in ("Content-Length", "ETag"):
            assert head.headers[name] == whole.headers[name]
    assert not list(gateway.home.glob("data/.*.spool"))
    assert gateway.log().count("aggregate signed") == 1


def test_an_entity_is_signed_once_without_its_aggregate(gateway, aggregate):
    url = f"{gateway.url}/circles/world/entities/{quote(Sp('sp7').id, safe='')}"
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(get, [url] * 8))
    # Each signing makes a new ID, so equal bytes come from one signing.
    assert {(answer.status_code, answer.content) for answer in answers} == {(200, answers[0].content)}
    assert "aggregate signed" not in gateway.log()


def test_logins_that_name_one_entity_share_one_mdq_question(gateway, stopping):
    shop, service, release = Sp("shop"), stopping(feeds.Publisher()), threading.Event()
    document = feeds.signed(shop.metadata())

    def answer_late(_):
        release.wait(30)
        return Reply(document)

    service.routes["*"] = answer_late
    feeds.pin(gateway, mdq=service.url, refresh="1h")
    gateway.circle("all", ["local"], ["feed:fed"])
    gateway.start()
    with ThreadPoolExecutor(6) as pool:
        logins = [pool.submit(shop.login, Browser(), gateway.url) for _ in range(6)]
        eventually(lambda: service.calls)
        time.sleep(0.5)
        release.set()
    assert [login.result().status_code for login in logins] == [200] * 6
    assert len(service.calls) == 1


def write_clients(gateway, names):
    tables = (toml({"id": name, "secret": "s3cret", "redirect_uris": [f"https://{name}.test/cb"]}) for name in names)
    gateway.write("metadata/clients.toml", "".join(f"[[oidc_client]]\n{table}" for table in tables))


def test_a_client_s_origin_counts_only_while_it_is_in_a_circle(gateway):
    def allowed(name):
        answer = get(f"{gateway.url}/oidc/token", "OPTIONS", Origin=f"https://{name}.test")
        return "Access-Control-Allow-Origin" in answer.headers

    write_clients(gateway, ["one", "two"])
    gateway.circle("all", ["local"], ["one"])
    gateway.start()
    assert [allowed(name) for name in ("one", "two", "three")] == [True, False, False]
    gateway.circle("all", ["local"], ["two"])
    gateway.reload()
    assert [allowed(name) for name in ("one", "two", "three")] == [False, True, False]


@pytest.fixture
def root(gateway):
    """The administrator of 310 circles, each with one client and the local provider."""
    write_clients(gateway, [f"app{number:03}" for number in range(310)])
    for number in range(310):
        gateway.circle(f"c{number:03}", ["local"], [f"app{number:03}"])
    gateway.add_user("root", "--domain-admin")
    return Seat(gateway.start().url, "root")


def drawn(page):
    return select(page, "//a[circle]/@aria-label")


def test_many_circles_are_drawn_a_page_at_a_time_and_can_be_found(root):
    first = root.get(at())
    assert drawn(first) == [f"c{number:03}" for number in range(12)]
    assert "1\N{EN DASH}12 / 310" in first.text
    assert drawn(root.get(select(first, "//a[.='Next']/@href")[0]))[0] == "c012"
    last = root.get(at(offset="300"))
    assert (drawn(last)[-1], select(last, "//a[.='Next']")) == ("c309", [])
    assert drawn(root.get(at(q="C277"))) == ["c277"]
    assert drawn(root.get(at(offset=str(2**64 - 1)))) == []


def test_a_partner_in_many_circles_names_the_first_and_exports_all(root):
    local = rows(root.get(at("partners")), "partners")[0]
    assert local[4] == ", ".join([*(f"c{number:03}" for number in range(10)), "…"])
    assert "c309" in root.get(at("partners", q="local", format="csv")).text
    assert [row[3] for row in rows(root.get(at("partners", circle="c200")), "partners")] == ["local", "app200"]
    assert select(root.get(at("add")), "//input[@name='circle']")


def test_a_large_site_is_told_of_broken_files_and_of_reloaded_ones(gateway, root):
    def attention():
        return [text for _, text in rows(root.get(at("partners")), "attention")]

    assert attention() == []
    broken = gateway.write("circles/broken.toml", "providers = [")
    assert "broken.toml" in eventually(attention)[0]
    broken.unlink()
    ending = Sp("ending")
    gateway.write("metadata/ending.xml", ending.metadata().replace(">", f' validUntil="{instant(feeds.DAY)}">', 1))
    gateway.circle("c000", ["local"], ["app000", ending.id])
    gateway.reload()
    (warning,) = attention()
    assert f"{ending.id}: its metadata expires" in warning
    assert ending.id in [row[3] for row in rows(root.get(at("partners", circle="c000")), "partners")]


def test_a_picture_has_one_box_for_the_partners_that_do_not_fit(gateway):
    numbers = range(1, 64)
    write_clients(gateway, [f"app{number}" for number in numbers])
    for bit in range(6):
        gateway.circle(f"c{bit}", ["local"], [f"app{number}" for number in numbers if number >> bit & 1])
    gateway.add_user("root", "--domain-admin")
    page = Seat(gateway.start().url, "root").get(at())
    boxes = select(page, "//a[@class='member']/title/text()")
    assert sum(box.startswith("app") for box in boxes) == 29
    assert boxes[-1].startswith("34 services")
