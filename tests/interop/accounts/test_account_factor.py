"""The second factor of a local account: TOTP and recovery codes."""

import pytest
from harness.account import MFA, App, Owner, asks_for, at_once, form
from harness.api import DIRECTORIES, command, lasting_domain
from harness.browser import Browser, form_of, select
from harness.gateway import PASSWORD
from harness.ldif import record
from harness.oauth import assert_error, refresh
from harness.oidc import Client
from harness.saml import PASSWORD_CONTEXT, Sp
from harness.slapd import BASE

LIMIT = 6


@pytest.fixture(scope="module", params=DIRECTORIES)
def domain(request, tmp_path_factory, key_rings):
    home, passwords = tmp_path_factory.mktemp("factor"), {"failures_per_account": LIMIT}
    with lasting_domain(home, key_rings(0, "internet"), request.param, passwords=passwords) as domain:
        domain.portal = Sp().install(domain.gateway)
        domain.vault = Client(domain.gateway, "vault", require_context=[MFA])
        yield domain.start(domain.portal.id, domain.vault.id)


@pytest.fixture
def owner(domain):
    return Owner.new(domain).enrol()


def saml_context(domain, browser):
    answer = domain.portal.response(domain.portal.login(browser, domain.gateway.url))
    return answer.one("//saml:AuthnContextClassRef/text()")


def test_a_code_shows_in_the_context_of_saml_and_oidc(domain):
    app, owner = domain.app, Owner.new(domain).sign_in()
    assert saml_context(domain, owner.browser) == app.claims(app.login(owner.browser))["acr"] == PASSWORD_CONTEXT
    assert "code" not in domain.vault.answer(owner.browser.sign_in(domain.vault.login(owner.browser), owner.name))

    owner.turn_on(owner.offer())
    page, code = owner.give_password(), owner.app.code()
    owner.browser.submit(page, code=f"{code[:3]} {code[3:]}")
    assert saml_context(domain, owner.browser) == domain.vault.claims(domain.vault.login(owner.browser))["acr"] == MFA


def test_setting_up_takes_the_password_and_a_code_and_ends_weaker_logins(domain):
    gateway, owner = domain.gateway, Owner.new(domain).sign_in()
    other, tokens = owner.browser, domain.app.tokens(domain.app.login(owner.browser, scope="openid offline_access"))
    gateway.assert_refused(owner.sign_in().act("/account/security", "set_up_factor", current_password="x"), "password")
    offer = owner.offer()
    app = App.shown_on(offer)
    assert "no-store" in offer.headers["Cache-Control"]
    for code in ("", app.wrong(), app.away(-2), app.away(10)):
        offer = owner.browser.submit(offer, code=code)
        gateway.assert_refused(offer, "second-factor")
    assert App.shown_on(offer).totp.secret == app.totp.secret

    # An offer proves the password for its own session only.
    action, fields = form_of(offer)
    token = form_of(other.get(action), form("set_up_factor"))[1]["token"]
    gateway.assert_refused(other.post(action, fields | {"token": token, "code": app.code()}), "second-factor")
    assert not domain.root(f"GET /users/{owner.name}")["second_factor"]

    owner.turn_on(offer)
    assert len(set(owner.recovery)) == 10 and domain.root(f"GET /users/{owner.name}")["second_factor"]
    assert not owner.is_signed_in() and not owner.is_signed_in(other)
    assert_error(gateway, refresh(domain.app, tokens), "invalid_grant", "account")
    kept = gateway.command("export").stdout + gateway.log()
    assert owner.name in kept and not [secret for secret in (app.totp.secret, *owner.recovery) if secret in kept]


def test_the_password_alone_opens_nothing(domain, owner):
    page = owner.give_password()
    assert not owner.is_signed_in()
    assert domain.app.answer(domain.app.login(owner.browser, prompt="none"))["error"] == "login_required"
    action, fields = form_of(page)
    for changes in ({}, {"code": owner.app.wrong()}, {"code": "-"}, {"passed": fields["passed"][:-4]}):
        domain.gateway.assert_refused(owner.browser.post(action, fields | changes), "second-factor")
    assert not owner.is_signed_in()


def test_a_given_password_counts_for_one_login_in_one_browser(domain, owner):
    action, fields = form_of(owner.give_password())
    fields["code"] = owner.recovery[0]
    domain.gateway.assert_refused(Browser().post(action, fields), "browser")
    another_login = form_of(owner.open())[1]["login"]
    domain.gateway.assert_refused(owner.browser.post(action, fields | {"login": another_login}), "second-factor")
    owner.browser.post(action, fields)
    assert owner.is_signed_in()
    domain.gateway.assert_refused(owner.browser.post(action, fields | {"code": owner.recovery[1]}), "login-state")


def test_a_new_password_voids_a_login_that_waits_for_its_code(domain, owner):
    page = owner.give_password()
    domain.root(f"PATCH /users/{owner.name}", {"password": PASSWORD})
    domain.gateway.assert_refused(owner.browser.submit(page, code=owner.app.code()), "account")
    assert asks_for(owner.give_password(), "code")


def test_each_code_works_once(domain, owner):
    enrolling, following = owner.app.totp.generate_otp(owner.app.used), owner.app.code()
    spent = [enrolling]
    for code in (following, owner.recovery[0].upper()):
        page = owner.give_password()
        for old in spent:
            domain.gateway.assert_refused(owner.browser.submit(page, code=old), "second-factor")
        owner.browser.submit(page, code=code)
        assert owner.is_signed_in()
        spent.append(code)
    assert "Recovery codes left: 9." in owner.open("/account/security").text
    page = owner.give_password()
    domain.gateway.assert_refused(owner.browser.submit(page, code=owner.recovery[0]), "second-factor")


@pytest.mark.parametrize("kind", ["app", "recovery"])
def test_of_simultaneous_uses_of_a_code_one_succeeds(domain, owner, kind):
    posts = []
    for _ in range(LIMIT - 1):
        page = owner.give_password()
        posts.append((owner.browser, page))
    answers = at_once(posts, code=owner.app.code() if kind == "app" else owner.recovery[0])
    assert sum(owner.is_signed_in(browser) for browser, _ in posts) == 1
    for answer in sorted(answers, key=lambda answer: answer.status_code)[1:]:
        domain.gateway.assert_refused(answer, "second-factor")


def test_guessing_codes_is_throttled_across_logins(domain, owner):
    page = owner.give_password()
    answers = at_once([(owner.browser, page)] * (LIMIT + 4), code=owner.app.wrong())
    assert sorted(answer.status_code for answer in answers) == [403] * LIMIT + [429] * 4
    page = owner.give_password()
    for code in (owner.app.code(), owner.recovery[0]):
        domain.gateway.assert_refused(owner.browser.submit(page, code=code), "throttle")


def test_slow_guessing_of_codes_ends_until_the_factor_is_reset(new_gateway):
    gateway = new_gateway(passwords={"failures_per_account": 1000})
    gateway.circle("own", ["local"], [])
    gateway.add_user()
    owner = Owner(gateway.start().url, "alice").enrol()
    page = owner.give_password()
    assert {owner.browser.submit(page, code="wrong").status_code for _ in range(100)} == {403}
    gateway.assert_refused(owner.browser.submit(page, code=owner.app.code()), "throttle")
    assert gateway.command("user", "reset-second-factor", "alice").returncode == 0
    assert Owner(gateway.url, "alice").enrol().sign_in().is_signed_in()


def test_removing_the_factor_takes_the_password_and_a_code(domain, owner):
    def remove(password, code):
        return owner.act("/account/security", "remove_factor", current_password=password, code=code)

    owner.sign_in()
    domain.gateway.assert_refused(remove("not the password", owner.recovery[0]), "password")
    domain.gateway.assert_refused(remove(PASSWORD, owner.app.wrong()), "second-factor")
    fields = {"token": owner.token(), "action": "set_up_factor", "current_password": PASSWORD}
    offer = owner.browser.post(f"{owner.url}/account/security", fields)
    domain.gateway.assert_refused(owner.browser.submit(offer, code=App.shown_on(offer).code()), "conflict")

    assert remove(PASSWORD, owner.app.code()).status_code == 200 and not owner.is_signed_in()
    owner.give_password()
    assert saml_context(domain, owner.browser) == PASSWORD_CONTEXT


@pytest.mark.parametrize("way", ["command", "api"])
def test_an_administrator_resets_a_factor_and_its_sessions_end(domain, owner, way):
    owner.sign_in()
    if way == "command":
        command(domain.gateway, "user", "reset-second-factor", owner.name)
    else:
        domain.root(f"PATCH /users/{owner.name}", {"second_factor": False})
    assert not owner.is_signed_in()
    owner.give_password()
    assert saml_context(domain, owner.browser) == PASSWORD_CONTEXT


def test_an_import_an_edit_and_a_lock_leave_the_factor(domain, owner):
    path = domain.gateway.write("users.csv", f"username,surname,password\n{owner.name},Imported,imported password\n")
    command(domain.gateway, "import", path)
    for change in ({"email": "new@example.org"}, {"locked": True}, {"locked": False}):
        assert domain.root(f"PATCH /users/{owner.name}", change)["surname"] == "Imported"
    page = owner.give_password()
    assert asks_for(page, "code") and not select(page, "//pre")


def test_a_factor_outlasts_an_absence_from_the_source(gateway, slapd):
    def move(old, new):
        change = {"changetype": "modrdn", "newrdn": "uid=anna", "deleteoldrdn": "1", "newsuperior": f"ou={new},{BASE}"}
        slapd.apply(record(f"uid=anna,ou={old},{BASE}", **change))
        command(gateway, "sync", "corp")

    person = {"objectClass": "inetOrgPerson", "cn": "Doe", "sn": "Doe", "userPassword": PASSWORD}
    slapd.apply(
        record(BASE, objectClass=["dcObject", "organization"], o="Corp")
        + "".join(record(f"ou={unit},{BASE}", objectClass="organizationalUnit") for unit in ("staff", "away"))
        + "".join(record(f"uid={name},ou=staff,{BASE}", uid=name, **person) for name in ("anna", "ben"))
    )
    gateway.settings["sources"] = {"corp": slapd.table(base=f"ou=staff,{BASE}")}
    gateway.circle("own", ["local"], [])
    command(gateway, "sync", "corp")
    anna = Owner(gateway.start().url, "anna").enrol().sign_in()
    assert not select(anna.open("/account/security"), form("change_password"))

    move("staff", "away")
    assert not anna.is_signed_in()
    assert anna.give_password().status_code == 403
    move("away", "staff")
    assert asks_for(anna.give_password(), "code")
