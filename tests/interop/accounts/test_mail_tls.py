"""Mail through a relay that takes STARTTLS and a password."""

import ssl

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from harness.authority import Authority
from harness.feeds import await_log
from harness.smtp import Smtp


class GuardedSmtp(Smtp):
    """Keeps the credentials that it is shown. Without an authority it offers no TLS, and asks for them in the clear."""

    def __init__(self, authority):
        self.context, self.credentials = None, []
        if authority:
            self.context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            self.context.load_cert_chain(authority.cert, authority.key)
        super().__init__()

    def start(self):
        guard = {"tls_context": self.context, "authenticator": self.note, "auth_require_tls": bool(self.context)}
        self.controller = Controller(
            self, "127.0.0.1", self.port, server_hostname="mail.test", ready_timeout=30, **guard
        )
        self.controller.start()

    def note(self, server, session, envelope, mechanism, given):
        self.credentials.append((given.login, given.password))
        return AuthResult(success=True)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "trusted")


def blacklist_alice(new_gateway, smtp, authority):
    gateway = new_gateway(mail=smtp.table() | {"url": f"smtp://sso:p%40ss@127.0.0.1:{smtp.port}?tls=required"})
    gateway.add_user()
    for command in ("centre add A", "quota blacklist A alice"):
        result = gateway.command(*command.split())
        assert result.returncode == 0, result.stderr
    return gateway.start({"SSL_CERT_FILE": str(authority.ca)})


def test_mail_goes_by_starttls_with_the_password(new_gateway, stopping, authority):
    smtp = stopping(GuardedSmtp(authority))
    blacklist_alice(new_gateway, smtp, authority)
    assert "blacklisted" in smtp.wait_for("alice@example.org")[0].subject
    assert smtp.credentials == [(b"sso", b"p@ss")]


@pytest.mark.parametrize("cause", ["STARTTLS", "certificate"])
def test_nothing_goes_to_a_relay_without_trusted_tls(new_gateway, stopping, authority, tmp_path, cause):
    smtp = stopping(GuardedSmtp(Authority(tmp_path / "stranger") if cause == "certificate" else None))
    assert cause in await_log(blacklist_alice(new_gateway, smtp, authority), "mail not sent")
    assert (smtp.credentials, smtp.mails) == ([], [])
