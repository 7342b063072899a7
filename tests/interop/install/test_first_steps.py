"""The slips of someone who sets up a gateway for the first time."""

import tomllib
from urllib.parse import urlsplit

import pytest
import requests
from harness.slapd import BASE


def test_the_console_under_localhost_moves_to_the_configured_address(gateway):
    gateway.circle("own", ["local"], [])
    host = f"localhost:{urlsplit(gateway.start().url).port}"
    answer = requests.get(f"{gateway.url}/console?a=b", headers={"Host": host}, allow_redirects=False, timeout=30)
    assert (answer.headers["Location"], answer.cookies.keys()) == (f"{gateway.url}/console?a=b", [])


def test_a_variable_with_one_underscore_is_a_fault(gateway, monkeypatch):
    monkeypatch.setenv("FEDGATE_STORE_PORT", "tcp://10.0.0.1:6379")
    assert gateway.command("check").returncode == 0
    monkeypatch.setenv("FEDGATE_STORE_URL", "redis://127.0.0.1:1")
    result = gateway.command("check")
    assert result.returncode == 1 and "FEDGATE_STORE__URL" in result.stderr


@pytest.mark.parametrize(
    ("name", "text", "advice"),
    [
        ("metadata/a.toml", "[[oidc_client]]\nid='a'\nclient_secret='s'", "`secret`"),
        (
            "metadata/a.toml",
            "[[oidc_provider]]\nid='a'\nissuer='https://a.test'\nclient_id='c'\nscopes=['openid']",
            "`request_scopes`",
        ),
        ("metadata/a.xml.txt", "", "is not read"),
    ],
)
def test_check_says_what_was_meant(gateway, name, text, advice):
    gateway.write(name, text)
    assert advice in gateway.command("check").stderr


def test_json_is_refused_where_there_is_none(gateway):
    assert "no JSON form" in gateway.command("check", "--json").stderr


def test_an_entity_with_both_roles_is_listed_only_as_asked(gateway):
    gateway.start()
    idp, sp = (requests.get(f"{gateway.url}/saml/{role}/metadata", timeout=30).text for role in ("idp", "sp"))
    service = sp[sp.index("<md:SPSSODescriptor") : sp.index("</md:SPSSODescriptor>")] + "</md:SPSSODescriptor>"
    both = idp.replace("</md:IDPSSODescriptor>", f"</md:IDPSSODescriptor>{service}")
    path = gateway.write("both.xml", both.replace(f'"{gateway.url}/saml/idp/metadata"', '"both"'))
    gateway.circle("all", [], [])
    assert "--as" in gateway.command("metadata", "add", path, "--circle", "all").stderr
    assert gateway.command("metadata", "add", path, "--circle", "all", "--as", "provider").returncode == 0
    circle = tomllib.loads((gateway.home / "circles/all.toml").read_text())
    assert (circle["providers"], circle["services"]) == (["both"], [])


def test_after_a_leak_a_waiting_key_is_dropped_and_the_old_one_retires_early(gateway):
    def generations():
        return tomllib.loads((gateway.home / "data/keys/internet.toml").read_text())["generation"]

    assert gateway.command("keys", "rotate").returncode == 0
    old, waiting = generations()
    result = gateway.command("keys", "rotate", "--switch-after", "1m", "--retire-after", "1m", "--new-feed-key")
    assert result.returncode == 0, result.stderr
    kept, new = generations()
    assert kept["signing"] == old["signing"] and kept["retires"] < waiting["signs_from"]
    assert new["signing"] != waiting["signing"]


@pytest.mark.parametrize(("span", "holds_old"), [("0s", False), ("1h", True)])
def test_a_new_feed_key_says_whether_the_pin_still_holds_the_old_one(gateway, span, holds_old):
    old = gateway.command("keys", "cert").stdout
    result = gateway.command("keys", "rotate", "--switch-after", "0s", "--retire-after", span, "--new-feed-key")
    pin = gateway.command("keys", "cert").stdout
    assert pin.count("BEGIN CERTIFICATE") == 1 + holds_old
    assert (old in pin) == ("pin it again" in result.stdout) == holds_old


def test_ldif_with_carriage_returns_alone_is_read(gateway):
    entry = f"dn: uid=ann,ou=people,{BASE}\robjectClass: inetOrgPerson\ruid: ann\rcn: Ann\rsn: Berg\r"
    assert gateway.command("import", gateway.write("old.ldif", entry)).returncode == 0
    assert [user["username"] for user in gateway.users()] == ["ann"]


def test_a_closing_line_of_a_csv_file_is_no_user(gateway):
    result = gateway.command("import", gateway.write("users.csv", "username,name,surname\nann,Ann,Berg\nTotal\n"))
    assert result.returncode == 1 and "users.csv:3" in result.stderr and gateway.users() == []
