"""A node leaves a working stand-in only for a directory that can serve it."""

import pytest
from harness.oauth import new_tokens
from harness.oidc import Client, Provider
from harness.process import Daemon, eventually
from harness.slapd import ADMIN_PASSWORD, Slapd


@pytest.mark.parametrize("password", [ADMIN_PASSWORD, "another"], ids=["is empty", "refuses the bind"])
def test_the_stand_in_stays_while_the_first_directory_is_being_rebuilt(gateway, slapd, stopping, tmp_path, password):
    first = Slapd(tmp_path / "first")
    first.stop()
    gateway.settings["directory"] = slapd.table(url=[first.url, slapd.url])
    wiki, provider = Client(gateway), stopping(Provider(gateway))
    gateway.circle("all", [provider.id], [wiki.id])
    gateway.start()
    token = new_tokens(wiki, provider)["access_token"]

    settings, log = first.home / "slapd.conf", first.home / "log"
    settings.write_text(settings.read_text().replace(ADMIN_PASSWORD, password))
    stopping(Daemon(["/usr/sbin/slapd", "-d", "stats", "-h", first.url, "-f", settings], first.port, log))
    # The second bind shows that the gateway has acted on the first.
    eventually(lambda: log.read_text().count("RESULT tag=97") >= 2 or not wiki.userinfo(token).ok, 60)
    assert wiki.userinfo(token).status_code == 200
