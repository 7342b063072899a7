"""How the console's pages look: axe-core, odd names, French, a phone, the operator's brand and address."""
# ruff: noqa: F811

import pytest
from harness.browser import Browser, select
from harness.chromium import PHONE, scrolls_sideways, violations
from harness.console import ODD, Seat, Tab, at
from harness.console_site import site  # noqa: F401
from harness.demo import PASSWORD as DEMO_PASSWORD
from harness.demo import Demo
from harness.gateway import PASSWORD
from harness.registry import new_csr

LOGO = '<svg xmlns="http://www.w3.org/2000/svg" width="56" height="28"><rect width="56" height="28"/></svg>'
# The dark scheme changes colours only.
CONTRAST = "async () => (await axe.run({ preload: false, runOnly: 'color-contrast' })).violations.map(rule => rule.id)"


@pytest.fixture(scope="module")
def tours(site):
    return [(site.root, site.domain_pages() | site.centre_pages()), (site.registrar, site.registry_pages())]


def faults(tab):
    """What axe-core finds in light and in dark, and any name that was taken for markup."""
    found = violations(tab.page) + tab.texts("#odd")
    tab.page.emulate_media(color_scheme="dark")
    found += tab.page.evaluate(CONTRAST)
    tab.page.emulate_media(color_scheme="light")
    return found


def sign_in(tab, username, password):
    tab.page.get_by_label("User name").fill(username)
    tab.page.get_by_label("Password").fill(password)
    return tab.click(tab.page.get_by_role("button", name="Sign in"))


def test_axe_finds_nothing_on_any_page(chromium, tours):
    found = {}
    for seat, pages in tours:
        tab = Tab(chromium, seat, java_script_enabled=True)
        found |= {name: faults(tab.go(path)) for name, path in pages.items()}
    assert {name: listed for name, listed in found.items() if listed} == {}
    assert chromium.blocked == []


def test_axe_finds_nothing_on_the_pages_that_answer_a_form(chromium, site):
    tab = Tab(chromium, site.root, java_script_enabled=True)
    assert faults(tab.go(at("add")).do("check_metadata", metadata=site.idp.metadata())) == []
    assert faults(tab.go(at("new-user")).do("create_user", username="odd", given_name=ODD)) == []
    assert faults(tab.go(at("user", name="odd")).press("leave_group", "Ж")) == []
    assert faults(tab.confirm("leave_group")) == []
    sign_in(tab.go(at("partner", id="local")).do("test_provider"), "root", PASSWORD)
    assert faults(tab) == []
    tab = Tab(chromium, site.registrar, java_script_enabled=True)
    assert faults(tab.go(site.registry_pages()["entity"]).do("issue", csr=new_csr())) == []


def test_odd_names_are_shown_as_they_are(tours):
    without = {"service", "add", "logins", "new-user", "centres", "audit", "centre", "quotas", "quota"}
    for seat, pages in tours:
        for name in pages.keys() - without:
            assert ODD in select(seat.get(pages[name]), "//main")[0].text_content(), name


def test_every_page_fits_a_phone_in_french(chromium, tours):
    for seat, pages in tours:
        tab = Tab(chromium, seat, locale="fr", **PHONE)
        for name, path in pages.items():
            assert not scrolls_sideways(tab.go(path).page), name
            english = select(seat.get(path), "//main//button/text() | //nav/a/text()")
            assert set(english) & set(tab.texts("main button, nav a")) <= {"Centres"}, name


def test_the_language_link_keeps_the_page_and_the_choice_lasts(chromium, site):
    tab = Tab(chromium, site.root).go(at("users", q="odd")).follow("Français")
    assert (tab.texts("h1"), tab.column("users")) == (["Utilisateurs"], ["odd"])
    assert tab.follow("odd").page.locator("html").get_attribute("lang") == "fr"
    assert "Verrouiller ce compte" in tab.do("lock").text


def test_the_operator_s_brand_under_a_path_prefix(chromium, gateway):
    url = gateway.settings["networks"]["internet"]["url"] = f"{gateway.url}/sso"
    gateway.write("logo.svg", LOGO)
    gateway.settings |= {"pages": {"logo": "logo.svg", "colour": "#ffee00"}, "domain": {"name": {"en": ODD}}}
    gateway.circle("own", ["local"], [])
    gateway.add_user("root", "--domain-admin")
    gateway.start()
    root = Seat(url, "root")
    for name in ("", "partners", "logins", "users", "centres", "audit"):
        addresses = select(root.get(at(name)), "//@href | //@src | //@action")
        assert [address for address in addresses if not address.startswith(("/sso/", url))] == []
    tab = Tab(chromium, root, java_script_enabled=True).go(at("centres")).do("create_centre", name="C")
    assert tab.follow("Quotas and blacklist").do("open", username="root").page.url.startswith(f"{url}/console/quota?")
    assert tab.texts(".site") == [ODD]
    assert tab.page.locator(".site img").evaluate("image => image.naturalWidth") == 56
    shade = tab.page.locator("nav [aria-current]").evaluate("link => getComputedStyle(link).backgroundColor")
    red, green, blue = map(int, shade.removeprefix("rgb(").removesuffix(")").split(","))
    assert red > green > blue == 0
    assert faults(tab) == []


def test_a_network_can_go_without_the_console(new_gateway):
    gateway = new_gateway(["internet", "rmdcn"])
    gateway.settings["networks"]["internet"]["console"] = False
    for network in gateway.urls:
        gateway.circle(network, ["local"], [], network=network)
    gateway.add_user("root", "--domain-admin")
    closed, inner = (Seat(url, "root") for url in gateway.start().urls.values())
    assert Browser().get(gateway.url + at()).status_code == closed.get(at("users")).status_code == 404
    assert closed.post(at("centres"), "create_centre", name="C").status_code == 404
    assert "/console" not in closed.get("/account").text
    assert select(inner.get(at()), "//svg/@data-network") == ["internet", "rmdcn"]


def test_the_demo_opens_onto_a_console_with_data(tmp_path, stopping):
    demo, browser = stopping(Demo(tmp_path)), Browser()
    assert f"{demo.aurora}/console" in select(browser.get(demo.start), "//a/@href")
    alice = Seat(demo.aurora, "alice", DEMO_PASSWORD)
    assert len(select(alice.get(at()), "//svg//circle")) >= 3
    for path in (at("partners"), at("users"), at("quotas", centre="GISC-Aurora"), at("audit")):
        assert len(select(alice.get(path), "//tbody/tr")) >= 3, path
