"""Setting an OIDC provider up: discovery, keys, our credentials, presets, and the limits on calls to it."""

import base64
import json
import threading
from urllib.parse import unquote_plus

import jwt
import pytest
from harness import xmlsec
from harness.browser import Browser
from harness.http import Reply, Stub
from harness.oidc import Client, Provider

SECRET, DISCOVERY = "a+b%41:c d", "/.well-known/openid-configuration"
RIGHTS = ["groups", "permissions", "organisation"]


@pytest.fixture
def connect(gateway, stopping):
    """Starts the gateway with one client and one provider that has these settings."""

    def start(**settings):
        op, wiki = stopping(Provider(gateway, **settings)), Client(gateway, release=RIGHTS)
        gateway.circle("all", [op.id], [wiki.id], release=RIGHTS)
        gateway.start()
        return op, wiki

    return start


def log_in(op, wiki, **claims):
    browser = Browser()
    return op.answer(browser, wiki.login(browser, scope="openid profile groups"), **claims)


def credentials(call):
    """The way that the gateway authenticated, and its id and secret."""
    if "authorization" not in call.headers:
        return "post", call.form["client_id"], call.form.get("client_secret")
    assert "client_secret" not in call.form
    pair = base64.b64decode(call.headers["authorization"].removeprefix("Basic ")).decode()
    return "basic", *map(unquote_plus, pair.split(":"))


def assert_outage(gateway, page, cause):
    line = gateway.refusal(page)
    assert page.status_code == 503 and 'check="outbound"' in line and 'partner="op"' in line and cause in line, line


@pytest.mark.parametrize(("offered", "used"), [(None, "basic"), (["client_secret_post"], "post")])
def test_our_secret_is_form_encoded_and_sent_as_the_provider_takes_it(connect, offered, used):
    op, wiki = connect(client_secret=SECRET)
    op.discovery["token_endpoint_auth_methods_supported"] = offered
    assert "code" in wiki.answer(log_in(op, wiki))
    assert credentials(op.calls_to("/token")[0]) == (used, "gateway", SECRET)


def test_we_sign_a_fresh_assertion_for_each_call(gateway, connect):
    op, wiki = connect(client_secret=None, auth_method="private_key_jwt")
    for _ in range(2):
        assert "code" in wiki.answer(log_in(op, wiki))
    calls = op.calls_to("/token")
    assert credentials(calls[0]) == ("post", "gateway", None)
    keys = jwt.PyJWKClient(f"{gateway.url}/oidc/jwks")
    tokens = [call.form["client_assertion"] for call in calls]
    first, second = (jwt.decode(t, keys.get_signing_key_from_jwt(t), ["RS256"], audience=op.url) for t in tokens)
    assert (first["iss"], first["sub"]) == ("gateway", "gateway") and first["jti"] != second["jti"]


@pytest.mark.parametrize(
    ("changes", "check"),
    [
        ({"issuer": "https://other.test"}, "issuer"),
        ({"issuer": "{url}/"}, "issuer"),
        ({"authorization_endpoint": "http://op.test/authorize"}, "upstream"),
        ({"jwks_uri": None}, "upstream"),
    ],
)
def test_a_faulty_discovery_document_starts_no_login(gateway, connect, browser, changes, check):
    op, wiki = connect()
    op.discovery |= {name: value and value.format(url=op.url) for name, value in changes.items()}
    gateway.assert_refused(wiki.login(browser), check)


def test_an_unknown_key_causes_one_refetch_and_that_login_succeeds(gateway, connect):
    op, wiki = connect()
    for _ in range(2):
        assert "code" in wiki.answer(log_in(op, wiki))
    assert (len(op.calls_to("/jwks")), len(op.calls_to(DISCOVERY))) == (1, 1)

    op.key, op.key_id = xmlsec.key("next", "ec"), "key-2"
    op.published = {op.key_id: op.key}
    assert "code" in wiki.answer(log_in(op, wiki))
    assert len(op.calls_to("/jwks")) == 2

    op.key, op.key_id = xmlsec.key("op"), "key-1"
    for _ in range(6):
        gateway.assert_refused(log_in(op, wiki), "signature")
    # A slow machine may see the pause between refetches end once.
    assert len(op.calls_to("/jwks")) <= 3


@pytest.mark.parametrize(
    ("preset", "method", "scope", "sent", "expected"),
    [
        ("entra", "post", "", {"roles": ["editor"]}, {"permissions": ["editor"]}),
        ("google", "post", "", {"hd": "example.org"}, {"org": "example.org"}),
        ("okta", "basic", " groups", {"groups": ["staff"]}, {"groups": ["staff"]}),
        ("keycloak", "basic", "", {"realm_access": {"roles": ["editor"]}}, {"permissions": ["editor"]}),
    ],
)
def test_a_preset_knows_its_vendors_habits(connect, browser, preset, method, scope, sent, expected):
    op, wiki = connect(preset=preset, may_assert={name: ["*"] for name in RIGHTS})
    assert op.request(wiki.login(browser))["scope"] == f"openid profile email{scope}"
    assert expected.items() <= wiki.claims(log_in(op, wiki, **sent)).items()
    assert credentials(op.calls_to("/token")[0])[0] == method


def test_a_preset_grants_no_rights_by_itself(connect):
    op, wiki = connect(preset="keycloak")
    claims = wiki.claims(log_in(op, wiki, realm_access={"roles": ["admin"]}, groups=["admins"]))
    assert not {"permissions", "groups"} & claims.keys()


@pytest.mark.parametrize("marker", [{"_claim_names": {"groups": "src1"}}, {"hasgroups": True}])
def test_the_marker_for_too_many_groups_is_reported(gateway, connect, marker):
    op, wiki = connect(preset="entra", may_assert={"groups": ["*"]})
    assert "too many groups" in gateway.assert_refused(log_in(op, wiki, **marker), "group-overage")


def test_an_address_marked_unverified_identifies_nobody(gateway, connect):
    op, wiki = connect(identifier="email")
    owner = wiki.claims(log_in(op, wiki, email_verified=True))["sub"]
    assert wiki.claims(log_in(op, wiki, sub="renamed", email_verified=True))["sub"] == owner
    gateway.assert_refused(log_in(op, wiki, sub="person-2", email_verified=False), "identifier")


def test_userinfo_can_be_left_uncalled(connect):
    op, wiki = connect(userinfo=False)
    assert "code" in wiki.answer(log_in(op, wiki)) and not op.calls_to("/userinfo")


def make_multi_tenant(gateway, op, tenants):
    op.discovery["issuer"] = f"{op.url}/{{tenantid}}/v2.0"
    op.routes[f"/organizations/v2.0{DISCOVERY}"] = op.routes[DISCOVERY]
    table = {"issuer": f"{op.url}/organizations/v2.0", "client_id": "gateway", "client_secret": "s"}
    gateway.table("oidc_provider", op.id, id=op.id, preset="entra", tenants=tenants, **table)
    gateway.reload()


def test_a_multi_tenant_issuer_must_be_the_template_filled_with_an_allowed_tenant(gateway, connect):
    op, wiki = connect()
    make_multi_tenant(gateway, op, ["one", "two"])

    def answer(tenant, in_issuer):
        return log_in(op, wiki, tid=tenant, iss=f"{op.url}/{in_issuer}/v2.0", email=None)

    assert wiki.claims(answer("one", "one"))["sub"] != wiki.claims(answer("two", "two"))["sub"]
    gateway.assert_refused(answer("three", "three"), "tenant")
    gateway.assert_refused(answer(None, "one"), "tenant")
    for in_issuer in ["two", "three", "organizations", "{tenantid}"]:
        gateway.assert_refused(answer("one", in_issuer), "issuer")


def test_an_issuer_template_is_refused_unless_tenants_are_listed(gateway, connect, browser):
    op, wiki = connect()
    make_multi_tenant(gateway, op, None)
    gateway.assert_refused(wiki.login(browser), "issuer")


def test_a_silent_provider_is_given_up_on_and_tried_again(gateway, connect):
    gateway.settings["outbound"] = {"timeout": "2s"}
    (op, wiki), release = connect(), threading.Event()
    usual = op.routes["/token"]
    op.routes["/token"] = lambda call: release.wait(50) and usual(call)
    try:
        assert_outage(gateway, log_in(op, wiki), "timed out")
    finally:
        release.set()
    assert "code" in wiki.answer(log_in(op, wiki))


@pytest.mark.parametrize("announced", [True, False])
def test_an_answer_over_the_size_limit_is_dropped(gateway, connect, announced):
    op, wiki = connect()
    text = json.dumps({"sub": "person-1", "padding": "x" * 2**20})
    if announced:
        op.routes["/userinfo"] = lambda call: Reply(text)
    else:
        chunked = Reply(f"{len(text):x}\r\n{text}\r\n0\r\n\r\n", headers={"Transfer-Encoding": "chunked"})
        op.server.RequestHandlerClass.protocol_version = "HTTP/1.1"
        op.routes["/userinfo"] = lambda call: chunked
    assert_outage(gateway, log_in(op, wiki), "larger than 1 MB")


@pytest.mark.parametrize("path", ["/token", "/jwks", "/userinfo"])
def test_a_redirect_is_followed_only_within_the_same_server(gateway, connect, stopping, path):
    (op, wiki), elsewhere = connect(), stopping(Stub())
    elsewhere.routes["*"] = op.routes["/moved"] = op.routes[path]
    for target in [elsewhere.url, f"http://localhost:{op.port}/moved", path]:
        op.routes[path] = lambda call, target=target: Reply(status=307, headers={"Location": target})
        assert_outage(gateway, log_in(op, wiki), "redirects to another host, or too often")
    assert not elsewhere.calls and not op.calls_to("/moved")
    op.routes[path] = lambda call: Reply(status=307, headers={"Location": "/moved"})
    assert "code" in wiki.answer(log_in(op, wiki))
