"""What the gateway does on the strength of a write whose commit or answer is then lost."""

from concurrent.futures import ThreadPoolExecutor

import requests
from harness.gateway import PASSWORD
from harness.logout import OidcProvider, OidcService
from harness.oidc import Client
from harness.process import eventually
from harness.redis import Redis
from harness.relay import Relay


def signed_in(gateway, stopping, browser):
    provider, wiki = stopping(OidcProvider(gateway)), stopping(OidcService(gateway, "wiki", "backchannel"))
    gateway.circle("all", [provider.id], [wiki.id])
    gateway.start()
    wiki.join(browser, provider.sign_in(browser, wiki.client.login(browser)))
    return wiki


def test_a_guess_that_cannot_be_counted_does_not_show_whether_it_was_right(gateway, browser):
    gateway.settings["passwords"] = {"failures_per_account": 2}
    wiki = Client(gateway)
    gateway.circle("all", ["local"], [wiki.id])
    gateway.add_user()
    gateway.start_fillable()
    page = wiki.login(browser)
    gateway.limit_files(1)
    answers = [browser.sign_in(page, password=guess) for guess in ("first", "second", "third", PASSWORD)]
    assert [(answer.status_code, answer.cookies.keys()) for answer in answers] == [(503, [])] * 4


def test_a_session_whose_end_a_service_has_heard_of_stays_ended_after_kill_9(gateway, stopping, browser):
    wiki = signed_in(gateway, stopping, browser)
    wiki.fail("hanging")
    with ThreadPoolExecutor() as pool:
        leaving = pool.submit(browser.get, wiki.logout_url())
        try:
            eventually(lambda: wiki.calls_to("/logout"))
        finally:
            gateway.stop()
        assert isinstance(leaving.exception(), requests.ConnectionError)
    gateway.start()
    assert wiki.client.userinfo(wiki.tokens["access_token"]).status_code == 401


def test_a_logout_whose_answer_from_redis_is_lost_does_not_pass_for_complete(gateway, stopping, browser, tmp_path):
    relay = stopping(Relay(stopping(Redis(tmp_path / "redis")).port))
    gateway.settings["store"] = {"url": f"redis://127.0.0.1:{relay.server_address[1]}", "timeout": "30s"}
    wiki = signed_in(gateway, stopping, browser)
    relay.cut_at = b"'DEL'"
    page = browser.get(wiki.logout_url())
    assert relay.cut_at is None
    assert wiki.was_told() or page.status_code == 503, (page.status_code, page.url)
