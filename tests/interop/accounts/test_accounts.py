"""Accounts are keyed by provider and subject, never by name or address."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.browser import Browser
from harness.oidc import Client, Provider
from harness.saml import MAIL, TRANSIENT, Idp, Sp

EMAIL_POLICY = '<samlp:NameIDPolicy Format="urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"/>'


@pytest.fixture
def gateway(new_gateway):
    gateway = new_gateway()
    gateway.one, gateway.two = Idp("one").install(gateway), Idp("two").install(gateway)
    gateway.wiki, gateway.portal = Client(gateway), Sp().install(gateway)
    gateway.circle("all", [gateway.one.id, gateway.two.id, "local"], ["wiki", gateway.portal.id])
    return gateway


def subject(gateway, idp, **assertion):
    browser = Browser()
    page = browser.choose(gateway.wiki.login(browser), idp.id)
    return gateway.wiki.claims(idp.answer(browser, page, **assertion))["sub"]


def test_the_same_subject_and_address_at_other_providers_are_other_people(gateway, browser, stopping):
    op = stopping(Provider(gateway))
    gateway.circle("more", [op.id], ["wiki"])
    gateway.add_user()
    gateway.start()
    alice = {"name_id": "alice", "attributes": {MAIL: ["alice@example.org"], "uid": ["alice"]}}
    subjects = {subject(gateway, idp, **alice) for idp in (gateway.one, gateway.two)}
    page = browser.choose(gateway.wiki.login(browser), op.id)
    subjects.add(gateway.wiki.claims(op.answer(browser, page, sub="alice", email="alice@example.org"))["sub"])
    page = browser.choose(gateway.wiki.login(browser, prompt="select_account"), "local")
    subjects.add(gateway.wiki.claims(browser.sign_in(page))["sub"])
    assert len(subjects) == len(gateway.users()) == 4


@pytest.mark.parametrize(("fold_case", "accounts"), [(False, 2), (True, 1)])
def test_letter_case_counts_unless_the_provider_is_set_to_fold_it(gateway, fold_case, accounts):
    gateway.table("entity", "one", id=gateway.one.id, fold_case=fold_case)
    gateway.start()
    assert len({subject(gateway, gateway.one, name_id=name) for name in ("Pat", "pat")}) == accounts
    assert len(gateway.users()) == accounts


@pytest.mark.parametrize(("identifier", "sent"), [(None, "eduPersonPrincipalName"), ("staffNumber", "staffNumber")])
def test_transient_names_with_one_identifying_attribute_are_one_person(gateway, identifier, sent):
    gateway.table("entity", "one", id=gateway.one.id, identifier=identifier)
    gateway.start()
    first, second, other = (
        subject(gateway, gateway.one, name_id=name, name_id_format=TRANSIENT, attributes={sent: [value]})
        for name, value in [("_1", "pat@one.test"), ("_2", "pat@one.test"), ("_1", "sam@one.test")]
    )
    assert first == second != other
    assert len(gateway.users()) == 2


@pytest.mark.parametrize(
    "attributes",
    [{MAIL: ["pat@one.test"]}, {"eppn": ["pat@two.test"]}, {"eppn": ["pat@one.test", "sam@one.test"]}],
    ids=["only-an-address", "foreign-scope", "two-values"],
)
def test_a_transient_name_without_one_identifier_makes_no_account(gateway, browser, attributes):
    gateway.start()
    page = browser.choose(gateway.wiki.login(browser), gateway.one.id)
    page = gateway.one.answer(browser, page, name_id_format=TRANSIENT, attributes=attributes)
    assert "pat@" not in gateway.assert_refused(page, "identifier")
    assert gateway.users() == []


def test_a_new_address_keeps_the_account(gateway):
    gateway.start()
    addresses = ["old@one.test", "new@one.test"]
    assert len({subject(gateway, gateway.one, attributes={MAIL: [address]}) for address in addresses}) == 1
    assert [user["email"] for user in gateway.users()] == ["new@one.test"]


def test_simultaneous_first_logins_make_one_account(gateway):
    gateway.start()
    with ThreadPoolExecutor(6) as pool:
        subjects = set(pool.map(lambda _: subject(gateway, gateway.one), range(6)))
    assert len(subjects) == len(gateway.users()) == 1


def test_a_service_that_knows_people_by_address_never_gets_two_under_one(gateway):
    def login(idp, address):
        browser = Browser()
        page = browser.choose(gateway.portal.login(browser, gateway.url, EMAIL_POLICY), idp.id)
        return idp.answer(browser, page, attributes={MAIL: [address]})

    gateway.start()
    assert gateway.portal.response(login(gateway.one, "pat@one.test")).name_id == "pat@one.test"
    clash = login(gateway.two, "PAT@one.test")
    assert "pat@" not in gateway.assert_refused(clash, "email-clash").lower()
    assert "knows another account by your e-mail address" in clash.text
    assert gateway.portal.response(login(gateway.one, "pat@one.test")).name_id == "pat@one.test"
