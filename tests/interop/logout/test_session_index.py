"""A provider's logout finds a person's sessions without their browsers."""

from harness.browser import Browser
from harness.logout import OidcProvider
from harness.oidc import Client


def test_signing_in_often_in_one_browser_does_not_hide_the_session_of_another(gateway, stopping):
    provider, wiki = stopping(OidcProvider(gateway)), Client(gateway)
    gateway.circle("all", [provider.id], [wiki.id])
    gateway.start()

    def sign_in(browser):
        return wiki.tokens(provider.sign_in(browser, wiki.login(browser, prompt="login")))["access_token"]

    at_the_office, home = sign_in(Browser()), Browser()
    at_home = [sign_in(home) for _ in range(50)][-1]
    assert provider.tell(sid=None).ok
    assert [wiki.userinfo(token).status_code for token in (at_the_office, at_home)] == [401, 401]
