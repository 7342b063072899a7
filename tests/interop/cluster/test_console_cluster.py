"""The console and the second factor on two nodes with slapd and Redis."""

import contextlib

import pytest
from harness import feeds
from harness.account import MFA, Owner, asks_for, at_once, facts, form
from harness.api import A, Domain
from harness.browser import select
from harness.cluster import Cluster
from harness.console import Seat, at, rows
from harness.console_site import reference_on
from harness.gateway import PASSWORD
from harness.process import eventually
from harness.redis import Redis
from harness.slapd import Slapd

LIMIT = 3


@pytest.fixture(scope="module")
def domain(tmp_path_factory, key_rings):
    home = tmp_path_factory.mktemp("console-cluster")
    with contextlib.ExitStack() as stack:
        slapd = Slapd(home / "slapd")
        stack.callback(slapd.stop)
        redis = Redis(home / "redis")
        stack.callback(redis.stop)
        cluster = Cluster(
            home,
            key_rings(0, "internet"),
            directory=slapd.table(timeout="30s"),
            store={"url": redis.url(), "timeout": "30s"},
            registry={"ipid": "idp1"},
            passwords={"failures_per_account": LIMIT},
        )
        stack.callback(cluster.stop)
        domain = Domain(cluster.gateway, slapd)
        domain.cluster, domain.idp = cluster, feeds.idp("north").install(cluster.gateway)
        cluster.found_registry()
        domain.guests = feeds.Portal(cluster.gateway)
        cluster.gateway.circle("guests", [domain.idp.id], [domain.guests.id])
        cluster.gateway.circle("domain", ["local"], [domain.automation.id, domain.app.id])
        cluster.nodes[1].start()
        domain.start()
        domain.seat = Seat(cluster.url, domain.user("root", password=PASSWORD, domain_admin=True))
        yield domain


def assert_refused(domain, page, check):
    domain.cluster.answering(page).assert_refused(page, check)


def test_the_main_pages_show_the_same_on_both_nodes(domain):
    root, registrar = domain.seat, Seat(domain.cluster.url, "admin@example.org")
    name = domain.user(surname="Ångström", groups=[f"{A}/staff"])
    domain.root(f"POST /centres/{A}/quotas/{name}/reports", {"id": "1", "files": 3, "bytes": 9})
    org = "urn:mrn:mcp:org:idp1:operator"
    for seat, path, shown in [
        (root, at(), "guests"),
        (root, at("partners"), domain.idp.id),
        (root, at("partner", id=domain.idp.id), "guests"),
        (root, at("users", q="ång"), name),
        (root, at("user", name=name), f"{A}/staff"),
        (root, at("centres"), A),
        (root, at("centre", centre=A), "staff"),
        (root, at("group", centre=A, group="staff"), name),
        (root, at("quotas", centre=A), name),
        (root, at("audit"), name),
        (registrar, at("registry"), "Operator"),
        (registrar, at("organisation", org=org), "ROLE_SITE_ADMIN"),
        (registrar, at("entities", org=org, kind="user"), "urn:mrn:mcp:user:idp1:operator:admin"),
    ]:
        pages = [seat.get(path) for _ in range(2)]
        assert {page.headers["X-Node"] for page in pages} == set(domain.cluster.addresses)
        for page in pages:
            assert page.status_code == 200 and shown in select(page, "//main")[0].text_content(), path


def test_a_reference_made_on_one_node_is_found_on_the_other(domain):
    cluster, refused = domain.cluster, domain.guests.through(domain.idp, audience="someone else")
    assert_refused(domain, refused, "audience")
    reference, other = reference_on(refused.text), 1 - cluster.nodes.index(cluster.answering(refused))

    def on_the_other(path):
        cluster.turn_to(other)
        page = domain.seat.get(path)
        assert cluster.answering(page) is cluster.nodes[other]
        return page

    steps = eventually(lambda: rows(on_the_other(at("logins", error_reference=reference)), "steps"), 60)
    assert [steps[0][1], steps[-1][1:]] == [f"{domain.guests.id} asked for a login", ["The check “audience”", "Failed"]]
    listed = [reference, "audience", domain.idp.id]
    assert eventually(lambda: [row for row in rows(on_the_other(at("logins")), "refusals") if row[1:4] == listed])


def test_resetting_the_second_factor_asks_first_and_then_the_password_is_enough(domain):
    root, owner = domain.seat, Owner.new(domain).enrol().sign_in()
    path = at("user", name=owner.name)
    question = root.browser.submit(root.get(path), form("reset_factor"))
    assert facts(root.get(path))["Second factor"] == "On" and owner.is_signed_in()

    page = root.browser.submit(question, form("reset_factor"))
    assert facts(page)["Second factor"] == "Off" and not select(page, form("reset_factor"))
    assert not owner.is_signed_in()
    assert not asks_for(owner.give_password(), "code") and owner.is_signed_in()
    assert domain.app.claims(domain.app.login(owner.browser))["acr"] != MFA
    events = domain.root("GET /audit", q=owner.name)["items"]
    assert [event["actor"] for event in events if "second_factor" in str(event)][0] == "user:root"


def test_of_two_logins_given_one_code_at_once_one_succeeds(domain):
    owner = Owner.new(domain).enrol()
    for code in (owner.app.code(), owner.recovery[0]):
        waiting = []
        for _ in range(2):
            page = owner.give_password()
            waiting.append((owner.browser, page))
        answers = at_once(waiting, code=code)
        (winner,) = [browser for browser, _ in waiting if owner.is_signed_in(browser)]
        assert domain.app.claims(domain.app.login(winner))["acr"] == MFA
        assert_refused(domain, next(page for page in answers if not page.ok), "second-factor")


def test_wrong_codes_are_counted_over_both_nodes(domain):
    owner = Owner.new(domain).enrol()
    page = owner.give_password()
    answers = [owner.browser.submit(page, code=owner.app.wrong()) for _ in range(LIMIT)]
    assert {answer.headers["X-Node"] for answer in answers} == set(domain.cluster.addresses)
    for answer in answers:
        assert_refused(domain, answer, "second-factor")
    assert_refused(domain, owner.browser.submit(page, code=owner.app.code()), "throttle")
    assert not owner.is_signed_in()
