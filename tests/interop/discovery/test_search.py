"""Finding one provider among 5,000, without scripts and in Chromium."""

import base64

import pytest
from harness.browser import Browser, departure, offered, select
from harness.chromium import PHONE, scrolls_sideways, violations
from harness.feeds import HIDDEN, PIXEL, UI, Portal, aggregate, category, extended, idp, logo, pin, ui_info
from harness.gateway import Gateway
from playwright.sync_api import expect

METEO, MIT, TROMSO, TOKYO = idp("meteo"), idp("tech"), idp("uit"), idp("jma")
MARKUP, SHY = idp("markup"), idp("shy")
SUPPORT = "help@weather.test"


@pytest.fixture(scope="module")
def portal(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("search"), domain={"contacts": [{"role": "support", "email": SUPPORT}]})
    hints = f'<DiscoHints xmlns="{UI}"><DomainHint>alumni.test</DomainHint></DiscoHints>'
    entities = [
        METEO.metadata(ui_info(logo(), en="Météo-France", fr="Service météorologique")),
        MIT.metadata(ui_info(logo("https://tech.test/logo.png"), en="Massachusetts Institute of Technology") + hints),
        TROMSO.metadata(ui_info('<Keywords xml:lang="en">arctic</Keywords>', en="Universitetet i Tromsø")),
        TOKYO.metadata(ui_info(ja="日本気象庁")),
        MARKUP.metadata(ui_info(en="<b>Bold</b> " + "Long" * 30)),
        extended(SHY.metadata(ui_info(en="Shy Service")), category(HIDDEN)),
        *(idp(f"college{n}").metadata(ui_info(en=f"College {n} of Summit")) for n in range(4994)),
    ]
    gateway.write("feeds/fed.xml", aggregate(*entities))
    pin(gateway, file="feeds/fed.xml")
    portal = Portal(gateway)
    gateway.circle("all", ["feed:fed"], [portal.id])
    gateway.start()
    yield portal
    gateway.stop()


@pytest.mark.parametrize(
    ("text", "provider"),
    [
        ("METEO france", METEO),
        ("me\u0301te\u0301orologique", METEO),
        ("  france mét ", METEO),
        ("meteo.test", METEO),
        ("Pat.College@Lab.Meteo.test", METEO),
        ("MIT", MIT),
        ("pat@alumni.test", MIT),
        ("tromso", TROMSO),
        ("arctic", TROMSO),
        ("気象", TOKYO),
        ("college 42", idp("college42")),
        ("college4993.test", idp("college4993")),
    ],
)
def test_the_right_provider_comes_first(portal, browser, text, provider):
    assert offered(portal.discover(browser, q=text))[0] == provider.id


@pytest.mark.parametrize("text", ["nowhere", "shy", "pat@shy.test", "pat@notmeteo.test", "!!!", '"><script>'])
def test_no_match_says_whom_to_ask(portal, browser, text):
    page = portal.discover(browser, q=text)
    assert offered(page) == []
    assert select(page, "//*[@id='results']//a/@href") == [f"mailto:{SUPPORT}"]
    assert select(page, "//input[@name='q']/@value") == [text]


def test_the_page_stays_small_and_pages_through_every_match(portal, browser):
    assert offered(portal.discover(browser)) == []
    broad = portal.discover(browser, q="college")
    assert len(offered(broad)) == 25 and len(broad.content) < 20_000
    assert "4994" in select(broad, "//*[@id='status']/text()")[0]
    page, found = portal.discover(browser, q="college12"), []
    for _ in range(10):
        found += offered(page)
        if not (more := select(page, "//*[@id='results']//a/@href")):
            break
        page = browser.get(portal.gateway.url + more[0])
    assert sorted(found) == sorted(idp(f"college{n}").id for n in range(4994) if str(n).startswith("12"))


@pytest.mark.parametrize("start", ["4994", "18446744073709551615", "-1"])
def test_a_page_beyond_the_matches_is_no_fault(portal, browser, start):
    assert portal.discover(browser, q="college", **{"from": start}).status_code == 200


def test_names_are_localised_and_escaped(portal, browser):
    assert select(portal.discover(Browser("fr"), q="meteo"), "//button//bdi/text()") == ["Service météorologique"]
    assert select(portal.discover(browser, q="bold"), "//button//bdi/text()")[0].startswith("<b>Bold</b>")


def test_only_an_inline_logo_is_shown(portal, browser):
    assert select(portal.discover(browser, q="massachusetts"), "//button//img") == []
    (address,) = select(portal.discover(browser, q="meteo"), "//button//img/@src")
    image = browser.get(portal.gateway.url + address)
    assert (image.headers["Content-Type"], image.content) == ("image/png", base64.b64decode(PIXEL))


def test_remembered_choices_come_first_latest_on_top(portal, browser):
    for provider in (MIT, TROMSO):
        departure(browser.choose(portal.discover(browser), provider.id), portal.back)
    assert offered(portal.discover(browser, q="meteo")) == [TROMSO.id, MIT.id, METEO.id]


@pytest.mark.parametrize("options", [{}, PHONE | {"color_scheme": "dark"}], ids=["desktop", "dark phone"])
def test_chromium_searches_accessibly_and_calls_no_third_party(portal, chromium, options):
    page, requested, url = chromium.page(**options), [], portal.gateway.url
    page.on("request", lambda request: requested.append(request.url))
    start = f"{url}/discovery?entityID={portal.id}"
    page.goto(start)
    expect(page.get_by_role("searchbox")).to_be_focused()
    assert violations(page) == []
    for text, status, shown in [("college", "4994", 25), ("nowhere", "No match", 0), ("bold", "1 match", 1)]:
        page.get_by_role("searchbox").fill(text)
        expect(page.get_by_role("status")).to_contain_text(status, timeout=30_000)
        assert page.locator("#results button").count() == shown
        assert violations(page) == [] and not scrolls_sideways(page)

    page.get_by_role("searchbox").fill("")
    page.keyboard.type("private.person@meteo.test")
    page.get_by_role("button", name="Météo-France").wait_for()
    assert all(address.startswith(f"{url}/") for address in requested)
    assert not any("person%40" in address for address in requested)

    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    with page.expect_response(lambda response: response.request.method == "POST") as chosen:
        page.keyboard.press("Enter")
    assert chosen.value.headers["location"] == f"{portal.back}?entityID=https%3A%2F%2Fmeteo.test%2Fsaml"
    again = page.context.new_page()
    again.goto(start)
    expect(again.locator("#remembered")).to_contain_text("Météo-France")
    assert violations(again) == [] and chromium.blocked == []


def test_chromium_searches_without_scripts(portal, chromium):
    page = chromium.page(java_script_enabled=False)
    page.goto(f"{portal.gateway.url}/discovery?entityID={portal.id}")
    page.get_by_role("searchbox").fill("tromso")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Universitetet i Tromsø")).to_be_visible(timeout=30_000)
