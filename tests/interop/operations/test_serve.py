"""`fedgate serve`: TLS, health, signals and what the log holds."""

import signal
import stat

import pytest
import requests
from harness.authority import Authority
from harness.browser import Browser, query
from harness.gateway import PASSWORD, Gateway
from harness.oidc import Client, Provider
from harness.process import eventually
from harness.saml import GIVEN_NAME, MAIL, SURNAME, Idp, Sp, signing_certificate


def test_with_tls_every_cookie_is_secure_and_bound_to_the_host(gateway, browser):
    authority = Authority(gateway.home / "tls")
    gateway.urls["internet"] = gateway.url.replace("http:", "https:")
    tls = {"cert": "tls/chain.pem", "key": "tls/key.pem"}
    gateway.settings["networks"]["internet"] |= {"url": gateway.url, "tls": tls}
    idp, portal = Idp().install(gateway), Sp().install(gateway)
    gateway.circle("all", [idp.id], [portal.id])
    gateway.start()
    browser.session.verify = str(authority.ca)
    assert portal.response(idp.answer(browser, portal.login(browser, gateway.url))).status == ["Success"]

    cookies = [cookie for page in browser.trail for cookie in page.raw.headers.getlist("Set-Cookie")]
    assert any("session" in cookie for cookie in cookies)
    for cookie in cookies:
        assert cookie.startswith(("__Host-", "_saml_idp="))
        assert {"Secure", "HttpOnly", "SameSite=None", "Path=/"} <= set(cookie.split("; "))
    assert all("max-age" in page.headers["Strict-Transport-Security"] for page in browser.trail)


def test_a_key_that_does_not_fit_the_certificate_is_a_fault(gateway):
    tls = {"cert": Authority(gateway.home / "one").cert, "key": Authority(gateway.home / "two").key}
    gateway.settings["networks"]["internet"] |= {"url": "https://sso.test", "tls": tls}
    result = gateway.command("serve")
    assert result.returncode == 1 and "does not go with" in result.stderr


def test_a_network_can_live_under_a_path(gateway, browser):
    gateway.urls["internet"] = gateway.settings["networks"]["internet"]["url"] = f"{gateway.url}/sso"
    wiki = Client(gateway)
    gateway.circle("all", ["local", Idp().install(gateway).id], [wiki.id])
    gateway.add_user()
    gateway.start()
    assert wiki.claims(browser.sign_in(browser.choose(wiki.login(browser), "local")))["iss"] == gateway.url


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_each_network_answers_health_probes(new_gateway, method):
    for url in new_gateway(["internet", "rmdcn"]).start().urls.values():
        for route in ("live", "ready"):
            assert requests.request(method, f"{url}/health/{route}", timeout=30).status_code == 200


def test_the_first_start_makes_private_keys_that_later_starts_keep(tmp_path, stopping):
    gateway = stopping(Gateway(tmp_path)).start()
    certificate = signing_certificate(gateway.url)
    files = [path for path in (tmp_path / "data").rglob("*") if path.is_file()]
    assert files and [path for path in files if stat.S_IMODE(path.stat().st_mode) & 0o077] == []
    gateway.stop(signal.SIGTERM)
    assert gateway.daemon.process.returncode == 0
    assert signing_certificate(gateway.start().url) == certificate


def test_a_port_in_use_is_named(gateway):
    result = gateway.start().command("serve")
    assert result.returncode == 1 and f"cannot listen on 127.0.0.1:{gateway.ports['internet']}" in result.stderr


def test_a_faulty_change_leaves_the_last_good_circles_in_force(gateway, browser):
    idp, wiki = Idp().install(gateway), Client(gateway)
    gateway.circle("all", [idp.id], [wiki.id])
    gateway.start()
    gateway.write("circles/all.toml", "network = ")
    gateway.daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: "circles/all.toml:1" in gateway.log())
    assert "code" in wiki.answer(idp.answer(browser, wiki.login(browser)))


@pytest.mark.parametrize("level", ["warn,fedgate=info", "debug"])
def test_the_log_names_people_by_login_only(gateway, stopping, level):
    idp, op, wiki = Idp().install(gateway), stopping(Provider(gateway)), Client(gateway)
    gateway.circle("all", [idp.id, op.id, "local"], [wiki.id])
    gateway.add_user()
    gateway.start({"FEDGATE_LOG": level})
    attributes = {GIVEN_NAME: ["Quentin"], SURNAME: ["Zylberman"], MAIL: ["qz@idp.test"], "eppn": ["qz@other.test"]}
    person = {"name_id": "upstream-name", "attributes": attributes}
    private = ["Quentin", "Zylberman", "qz@", "upstream-name", "pat@", "person-1", "Arnaud", "alice@", PASSWORD]
    private += ["s3cret", "upstream-secret", "eyJ", "PHNhbWxw", "<saml"]

    def at(browser, provider):
        return browser.choose(wiki.login(browser, prompt="select_account", login_hint="qz@hint.test"), provider)

    browser = Browser()
    gateway.assert_refused(idp.answer(browser, at(browser, idp.id), audience="other", **person), "audience")
    gateway.assert_refused(op.answer(browser, at(browser, op.id), nonce="other"), "nonce")
    gateway.assert_refused(browser.sign_in(at(browser, "local"), PASSWORD, "alice"), "password")
    for provider, answer in [
        (idp.id, lambda page: idp.answer(browser, page, **person)),
        (op.id, lambda page: op.answer(browser, page)),
        ("local", browser.sign_in),
    ]:
        page = answer(at(browser, provider))
        code, token = query(page.url)["code"], wiki.tokens(page)["access_token"]
        assert wiki.userinfo(token).ok and not wiki.redeem(code).ok
        private += [code, token, *(cookie.value for cookie in browser.session.cookies if "session" in cookie.name)]

    log = gateway.log()
    assert log.count("admitted") == 3 and 'login="alice"' in log
    assert [text for text in private if text in log] == []
