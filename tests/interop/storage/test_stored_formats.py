"""What each release stored, in tests/formats, opens whole with this binary. The fixtures never change."""

import base64
import contextlib
import copy
import functools
import hashlib
import hmac
import json
import re
import shutil
import sqlite3
import tomllib
from urllib.parse import urljoin

import jwt
import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from harness import stored_keys, xmlsec
from harness.account import MFA, link_in, rows
from harness.api import A, Api
from harness.browser import Departure, departure, offered, query
from harness.http import Reply
from harness.logout import outcome
from harness.oauth import assert_error, granted, introspect, refresh
from harness.portal import identity
from harness.process import ROOT
from harness.registry import PNG
from harness.saml import own_metadata
from harness.stored_dumps import READ, load_logs, load_redis, load_slapd, load_sqlite
from harness.stored_site import BACK_ENDS, MEMBER, OLD_PASSWORD, ON_DEMAND, OPENED, Site

VERSIONS = sorted(path for path in (ROOT / "tests" / "formats").iterdir() if path.name.isdigit())
UPGRADED = [(version, "data", back_end) for version in VERSIONS for back_end in BACK_ENDS]
RESTORED = [(version, "backup", back_end) for version in VERSIONS for back_end in BACK_ENDS]
CA = "urn:mrn:mcp:ca:idp1"


def label(case):
    return f"{case[0].name}-{case[1]}-{case[2]}"


def lay_data(site, version):
    stored_keys.fill_keys(version / "keys", site.data / "keys")
    shutil.copytree(version / "feeds", site.data / "feeds")
    if site.slapd:
        load_slapd(site.slapd, (version / "slapd-redis/directory.ldif").read_text())
        load_redis(site.redis, (version / "slapd-redis/redis.json").read_text())
    else:
        for name in ("directory", "state"):
            load_sqlite(site.data / f"{name}.db", (version / f"embedded/{name}.sql").read_text())
        if version.name != "1":
            load_logs(site.data, (version / "embedded/logs.json").read_text())


def restore(site, version):
    backup = site.gateway.home / "backup"
    stored_keys.fill_keys(version / "keys", backup / "keys")
    dump = (version / "embedded/directory.sql").read_text() + (version / "backup/changes.sql").read_text()
    load_sqlite(backup / "directory.db", dump)

    def with_sum(line):
        return f'"{line[1]}" = "{hashlib.sha256((backup / line[1]).read_bytes()).hexdigest()}"'

    manifest = stored_keys.real_name((version / "backup/backup.toml.in").read_text())
    (backup / "backup.toml").write_text(re.sub('"(.*)" = "<<sha256>>"', with_sum, manifest))
    site.run("restore", backup)


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    @functools.cache
    def start(version, source, back_end):
        site = Site(tmp_path_factory.mktemp("formats"), back_end, OPENED, stack)
        site.version, site.publisher.fault = version, Reply(status=503)
        site.known = json.loads((version / (back_end if source == "data" else "embedded") / "known.json").read_text())
        shutil.copy(version / "federation.pem", site.gateway.home)
        (lay_data if source == "data" else restore)(site, version)
        site.gateway.start()
        site.root, site.admin = Api.of_client(site.automation), site.registrar()
        # Read before any test changes them.
        site.shown = {
            part: {path: api(f"GET {path}") for path in site.known[part]}
            for part, api in {"api": site.root, "registry": site.admin}.items()
        }
        return site

    with contextlib.ExitStack() as stack:
        yield start


@pytest.fixture(params=UPGRADED + RESTORED, ids=label)
def site(request, opened):
    return opened(*request.param)


@pytest.fixture(params=UPGRADED, ids=label)
def upgraded(request, opened):
    """With its store, which no backup holds."""
    return opened(*request.param)


def holds(new, old):
    """A later version may add fields, and each directory has its own order."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(any(holds(one, item) for one in new) for item in old)
    return new == old


def test_accounts_groups_quotas_audit_and_the_registry_read_as_they_did(site):
    for part, shown in site.shown.items():
        for path, old in site.known[part].items():
            assert holds(shown[path], old), (path, shown[path])


def test_the_password_and_the_second_factor_lead_to_the_same_subjects_and_favourites(site):
    known, browser = site.known, site.visitor()
    page = site.give_password(browser, "alice")
    site.gateway.assert_refused(browser.submit(page, code=known["recovery"][0]), "second-factor")
    tokens = site.wiki.tokens(browser.submit(page, code=site.code(known["totp"])))
    assert site.subjects(browser) == known["subjects"]["alice"]
    favourites = Api(site.gateway.url, tokens["access_token"])("GET /users/alice/favourites")
    assert holds(favourites, known["favourites"])

    browser = site.visitor()
    assert "code" in site.wiki.answer(browser.submit(site.give_password(browser, "alice"), code=known["recovery"][1]))


def test_brokered_and_synced_people_keep_their_accounts(site):
    report = json.loads(site.run("sync", "corp", "--json"))
    assert (report["added"], report["updated"], report["removed"]) == (0, 0, 0)
    pat, sam = site.visitor(), site.visitor()
    site.vouch(pat, site.sent_upstream(pat))
    site.give_password(sam, "sam")
    assert [site.subjects(pat), site.subjects(sam)] == [site.known["subjects"][name] for name in ("pat", "sam")]


def test_an_imported_password_signs_in_and_a_lock_holds(site):
    site.gateway.assert_refused(site.give_password(site.visitor(), "olga"), "password")
    assert "code" in site.wiki.answer(site.give_password(site.visitor(), "olga", OLD_PASSWORD))
    site.gateway.assert_refused(site.give_password(site.visitor(), "locked"), "account")


def test_waiting_mail_is_sent(site):
    assert site.smtp.wait_for("guessed@example.org")[0].subject == f"{A}: guessed is blacklisted"


def test_a_reset_link_works(upgraded):
    site, browser, new = upgraded, upgraded.visitor(), "another password"
    page = browser.get(link_in(site.smtp.wait_for("forgetful@example.org")[0]))
    browser.submit(page, new_password=new, new_password_again=new)
    assert "code" in site.wiki.answer(site.give_password(site.visitor(), "forgetful", new))


def test_a_delivery_that_was_counted_is_not_counted_again(site):
    report = site.known["report"]
    assert site.root(f"POST /centres/{A}/quotas/guessed/reports", report)["files"] == report["files"]


def test_the_registry_s_images_roles_client_and_provider_work(site):
    for path in site.known["images"]:
        assert site.admin.send(f"GET {path}").content == PNG
    browser, org = site.visitor(), "/org/urn:mrn:mcp:org:idp1:sea"
    page = site.console.login(browser, idp_hint="local")
    tokens = site.console.tokens(browser.sign_in(page, "ann@org.test", site.known["ann's password"]))
    assert "ROLE_VESSEL_ADMIN" in Api(site.gateway.url, tokens["access_token"], "/oidc/api")(f"GET {org}/role/myroles")

    service = site.known["registry"][f"{org}/service/urn:mrn:mcp:service:idp1:sea:service1"]
    client = copy.copy(site.console)
    client.id, client.secret = service["oidcClientId"], service["oidcClientSecret"]
    client.redirect_uri = service["oidcRedirectUri"]
    assert client.tokens(client.login(browser))["id_token"]
    departure(client.login(site.visitor(), idp_hint="org-harbour"), "https://harbour.test/sso")


def test_what_was_revoked_is_still_in_the_crls(site):
    def listed(name):
        crl = x509.load_der_x509_crl(
            site.visitor().get(f"{site.gateway.url}/x509/api/certificates/crl/{CA}:{name}").content
        )
        assert crl.is_signature_valid(stored_keys.certificate(f"{CA}:{name}").public_key())
        return {entry.serial_number: [part.value.reason.value for part in entry.extensions] for entry in crl}

    assert listed("mcp-idreg") == {int(site.known["revoked"]): ["keyCompromise"]}
    assert list(listed("imported")) == [7]
    assert list(listed("mcp")) == [stored_keys.certificate(f"{CA}:lost").serial_number]
    chain = x509.load_pem_x509_certificates(site.run("pki", "chain").encode())
    assert chain == [stored_keys.certificate(f"{CA}:{name}") for name in ("mcp", "mcp-idreg", "imported")]
    # Finds the root's key by its file's name.
    site.run("pki", "root-crl")


def test_both_generations_of_keys_are_published_and_the_first_signs(site):
    first, second = tomllib.loads((site.version / "keys/internet.toml.in").read_text())["generation"]

    def certificate(generation, use):
        return xmlsec.key(re.search("<<certificate (.*)>>", generation[use])[1]).certificate

    def published(use):
        return own_metadata(site.gateway.url, "sp").all(f"//md:KeyDescriptor[@use='{use}']//ds:X509Certificate/text()")

    assert published("signing") == [certificate(first, "signing"), certificate(second, "signing")]
    assert published("encryption") == [certificate(first, "decryption")]
    assert len(requests.get(f"{site.gateway.url}/oidc/jwks", timeout=60).json()["keys"]) == 4
    aggregate = requests.get(f"{site.gateway.url}/circles/all/metadata", timeout=60).text
    assert xmlsec.verifies(aggregate, certificate(second, "feed"))


def test_saved_feeds_serve_while_their_publisher_is_down(upgraded):
    page = upgraded.finder.login(upgraded.visitor())
    assert set(offered(page)) == {"local", MEMBER.id, ON_DEMAND.id}


def test_sessions_go_on(upgraded):
    site, known = upgraded, upgraded.known
    browsers = {name: site.visitor(cookies) for name, cookies in known["cookies"].items()}
    assert {name: site.subjects(browser) for name, browser in browsers.items()} == known["subjects"]
    tokens = site.wiki.tokens(site.wiki.login(browsers["alice"], prompt="none"))
    assert jwt.decode(tokens["id_token"], options={"verify_signature": False})["acr"] == MFA
    assert rows(browsers["sam"].get(f"{site.gateway.url}/account"), "sessions")
    portal_only = site.visitor([cookie for cookie in known["cookies"]["alice"] if "fedlet" in cookie[1]])
    assert identity(portal_only.get(site.fedlet.url))["username"] == "alice"


def test_tokens_work_and_a_spent_one_stays_spent(upgraded):
    site, known, wiki = upgraded, upgraded.known, upgraded.wiki
    access = known["tokens"]["access_token"]
    userinfo = granted(wiki.userinfo(access))
    # It is sealed anew each time.
    old = known["userinfo"] | {"session_token": userinfo["session_token"]}
    assert holds(userinfo, old)
    assert "alice@example.org" in str(Api(site.gateway.url, known["userinfo"]["session_token"])("GET /session"))
    assert Api(site.gateway.url, known["client's token"])("GET /users/alice")["domain_admin"]
    assert introspect(wiki, granted(refresh(wiki, known["tokens"]))["access_token"])["sub"] == old["sub"]
    assert_error(
        site.gateway, refresh(wiki, {"refresh_token": known["spent refresh token"]}), "invalid_grant", "replay"
    )


def test_a_code_and_an_assertion_work_once(upgraded):
    site, codes = upgraded, upgraded.known["codes"]
    assert granted(site.wiki.redeem(codes["unused"]))["id_token"]
    assert_error(site.gateway, site.wiki.redeem(codes["used"]), "invalid_grant", "replay")
    departure(site.unasked("_new"), "https://wiki.test")
    site.gateway.assert_refused(site.unasked("_used"), "replay")


def test_logins_and_a_logout_that_were_half_done_finish(upgraded):
    site, known = upgraded, upgraded.known
    form = known["waiting for a code"]
    fields = form["fields"] | {"code": known["recovery"][2]}
    assert site.wiki.tokens(site.visitor(form["cookies"]).post(site.gateway.url + form["path"], fields))["id_token"]

    sent = known["waiting for the provider"]
    page = site.vouch(site.visitor(sent["cookies"]), Departure("GET", sent["url"], query(sent["url"])))
    assert site.wiki.userinfo(site.wiki.tokens(page)["access_token"]).json()["sub"] == known["subjects"]["pat"]["sub"]

    leaving = known["signing out"]
    page = site.visitor(leaving["cookies"]).get(urljoin(site.gateway.url, leaving["url"]))
    assert set().union(*outcome(page).values()) == {site.wiki.id}


def test_counted_failures_and_the_story_of_a_refusal_remain(upgraded):
    site, known = upgraded, upgraded.known
    site.gateway.assert_refused(site.give_password(site.visitor(), "guessed"), "throttle")
    alice, logins = site.visitor(known["cookies"]["alice"]), f"{site.gateway.url}/console/logins"
    assert [known["reference"], "audience"] in [row[1:3] for row in rows(alice.get(logins), "refusals")]
    assert len(rows(alice.get(logins, error_reference=known["reference"]), "steps")) == 3


@pytest.mark.parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_redis_is_marked_with_the_present_format_so_that_older_nodes_keep_out(opened, version):
    assert opened(version, "data", "slapd-redis").redis.cli("get", "fedgate:owner").startswith("3:")


@pytest.mark.parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_state_db_is_marked_with_the_present_format_so_that_older_releases_keep_out(opened, version):
    with contextlib.closing(sqlite3.connect(opened(version, "data", "embedded").data / "state.db")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (3,)


class StoredValue:
    """A value of format 3 in the site's Redis, as a later release with the same master key sees it."""

    def __init__(self, redis, key):
        self.redis, self.key = redis, key

    def cipher(self, salt):
        parts = [b"seal-3", base64.urlsafe_b64encode(salt).rstrip(b"="), b"store", self.key.split(":")[1].encode()]
        framed = b"".join(len(part).to_bytes(8, "big") + part for part in parts)
        return AESGCM(hmac.digest(base64.urlsafe_b64decode(stored_keys.MASTER + "="), framed, "sha256"))

    def read(self):
        """Empty for a count or an index."""
        sealed = bytes.fromhex(json.loads(self.redis.cli("eval", READ, "1", self.key))[1])
        if sealed[0] != 3 or len(sealed) < 100:
            return b""
        return self.cipher(sealed[1:17]).decrypt(bytes(12), sealed[17:], None)

    def add_field(self, name):
        """Sets it to true, and returns its MessagePack."""
        plain, field = self.read(), bytes([0xA0 + len(name)]) + name.encode() + b"\xc3"
        assert 0x80 <= plain[0] < 0x8F, "expected a map with room for one more field"
        salt = hashlib.sha256(plain).digest()[:16]
        sealed = b"\3" + salt + self.cipher(salt).encrypt(bytes(12), bytes([plain[0] + 1]) + plain[1:] + field, None)
        expiry = self.redis.cli("hget", self.key, "e")
        load_redis(self.redis, json.dumps({self.key: {"e": expiry, "v": sealed.hex()}}))
        return field


def test_a_later_release_s_field_in_a_session_is_kept_unless_it_is_critical_and_then_refused(opened):
    site = opened(VERSIONS[-1], "data", "slapd-redis")
    browser, before = site.visitor(), set(site.redis.cli("keys", "*").split())
    token = site.wiki.tokens(site.give_password(browser, "sam"))["access_token"]
    added = [StoredValue(site.redis, key) for key in set(site.redis.cli("keys", "*").split()) - before]
    (session,) = [value for value in added if b"participants" in value.read()]

    field = session.add_field("later")
    assert site.sp.id.encode() not in session.read()
    assert site.subjects(browser) == site.known["subjects"]["sam"]
    assert site.sp.id.encode() in session.read() and field in session.read()
    assert site.wiki.userinfo(token).status_code == 200

    session.add_field("!later")
    assert site.wiki.userinfo(token).status_code == 503
    page = site.wiki.login(browser, prompt="none")
    assert page.status_code == 503 and "`!later`" in site.gateway.refusal(page)
