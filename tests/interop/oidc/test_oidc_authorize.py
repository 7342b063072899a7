"""The authorization endpoint."""

import json
import time
from types import SimpleNamespace

import jwt
import pytest
import requests
from harness import xmlsec
from harness.browser import departure
from harness.oauth import granted, lasting_gateway, new_tokens
from harness.oidc import Client, Provider, verified_claims

NATIVE = ["http://127.0.0.1/done", "com.example.app:/done"]


@pytest.fixture(scope="module")
def site(tmp_path_factory, key_rings):
    with lasting_gateway(tmp_path_factory.mktemp("authorize"), key_rings(0, "internet")) as gateway:
        clients = {
            "wiki": Client(gateway),
            "blog": Client(gateway, "blog", redirect_uris=["https://blog.test/callback?tenant=a%2Fb"]),
            "spa": Client(gateway, "spa", None, redirect_uris=["https://spa.test/callback", NATIVE[0]]),
            "app": Client(gateway, "app", None, native=True, redirect_uris=NATIVE),
            "job": Client(gateway, "job", grant_types=["client_credentials"]),
            "left": Client(gateway, "left", pairwise=True),
            "right": Client(gateway, "right", pairwise=True),
        }
        op, outsider = Provider(gateway), Client(gateway, "outsider")
        gateway.circle("all", [op.id], list(clients))
        yield SimpleNamespace(gateway=gateway.start(), op=op, outsider=outsider, **clients)
        op.stop()


def test_the_answer_carries_state_and_issuer_and_the_token_the_nonce(site, browser):
    page = site.op.answer(browser, site.wiki.login(browser, state="a&b=c é", nonce="n+1"))
    answer = site.wiki.answer(page)
    assert (page.method, answer["state"], answer["iss"]) == ("GET", "a&b=c é", site.gateway.url)
    assert site.wiki.claims(page)["nonce"] == "n+1"


def test_a_request_may_be_posted_and_a_confidential_client_needs_no_pkce(site, browser):
    wiki = site.wiki
    form = {"response_type": "code", "client_id": wiki.id, "redirect_uri": wiki.redirect_uri, "scope": "openid"}
    page = site.op.answer(browser, browser.post(f"{site.gateway.url}/oidc/authorize", form))
    assert "id_token" in granted(wiki.redeem(wiki.answer(page)["code"], code_verifier=None))


def test_the_query_of_a_redirect_uri_survives(site, browser):
    address = "https://blog.test/callback?tenant=a%2Fb"
    page = site.op.answer(browser, site.blog.login(browser, redirect_uri=address))
    assert "code" in departure(page, f"{address}&").fields


@pytest.mark.parametrize(
    "address",
    [
        "https://wiki.test/callback/",
        "https://wiki.test/callback/../other",
        "https://wiki.test/callback?next=1",
        "https://wiki.test/callback#end",
        "https://wiki.test/Callback",
        "https://WIKI.test/callback",
        "https://wiki.test:443/callback",
        "https://wiki.test.other.test/callback",
        "https://wiki.test@other.test/callback",
        "http://wiki.test/callback",
        "https://spa.test/callback",
    ],
)
def test_a_redirect_uri_must_match_exactly(site, browser, address):
    site.gateway.assert_refused(site.wiki.login(browser, redirect_uri=address), "redirect-uri")


@pytest.mark.parametrize(
    ("changes", "check"),
    [
        ({"client_id": "nobody"}, "unknown-partner"),
        ({"client_id": None}, "parameters"),
        ({"redirect_uri": None}, "parameters"),
        ({"redirect_uri": "https://other.test/", "response_type": "token"}, "redirect-uri"),
    ],
)
def test_without_a_proven_address_the_error_stays_with_us(site, browser, changes, check):
    site.gateway.assert_refused(site.wiki.login(browser, **changes), check)


def test_a_client_in_no_circle_is_refused(site, browser):
    site.gateway.assert_refused(site.outsider.login(browser), "circle")


def test_a_repeated_parameter_is_refused(site, browser):
    site.wiki.login(browser)
    site.gateway.assert_refused(browser.get(f"{browser.trail[0].url}&state=second"), "parameters")


@pytest.mark.parametrize(
    ("name", "changes", "error", "check"),
    [
        ("wiki", {"response_type": None}, "invalid_request", "response-type"),
        ("wiki", {"response_type": "token"}, "unsupported_response_type", "response-type"),
        ("wiki", {"response_type": "code id_token"}, "unsupported_response_type", "response-type"),
        ("wiki", {"response_mode": "fragment"}, "invalid_request", "response-mode"),
        ("wiki", {"scope": "profile"}, "invalid_scope", "scope"),
        ("wiki", {"request": "a.b.c"}, "request_not_supported", "request-object"),
        ("wiki", {"request_uri": "urn:example:request"}, "request_uri_not_supported", "request-object"),
        ("wiki", {"code_challenge_method": "plain"}, "invalid_request", "pkce"),
        ("wiki", {"code_challenge_method": None}, "invalid_request", "pkce"),
        ("wiki", {"code_challenge": None}, "invalid_request", "pkce"),
        ("wiki", {"code_challenge": "short"}, "invalid_request", "pkce"),
        ("spa", {"code_challenge": None, "code_challenge_method": None}, "invalid_request", "pkce"),
        ("wiki", {"prompt": "none login"}, "invalid_request", "prompt"),
        ("wiki", {"prompt": "create"}, "invalid_request", "prompt"),
        ("wiki", {"max_age": "-1"}, "invalid_request", "max-age"),
        ("wiki", {"claims": "[]"}, "invalid_request", "claims"),
        ("wiki", {"id_token_hint": "nonsense"}, "invalid_request", "jwt"),
        ("job", {}, "unauthorized_client", "grant-type"),
    ],
)
def test_a_faulty_request_goes_back_under_its_oauth_code(site, browser, name, changes, error, check):
    client = getattr(site, name)
    page = client.login(browser, state="s", **changes)
    answer = client.answer(page)
    assert (answer["error"], answer["state"], answer["iss"]) == (error, "s", site.gateway.url)
    assert "code" not in answer and f'check="{check}"' in site.gateway.refusal(page)


def test_form_post_carries_codes_and_errors(site, browser):
    page = site.op.answer(browser, site.wiki.login(browser, response_mode="form_post", state='"><b>'))
    assert (page.method, page.url, page.fields["state"]) == ("POST", site.wiki.redirect_uri, '"><b>')
    assert page.fields["iss"] == site.gateway.url and site.wiki.claims(page)["email"] == "pat@op.test"
    page = site.wiki.login(browser, response_mode="form_post", scope="email")
    assert (page.method, page.fields["error"]) == ("POST", "invalid_scope")


@pytest.mark.parametrize("address", ["http://127.0.0.1:49152/done", *NATIVE])
def test_a_native_app_may_use_any_loopback_port_or_its_own_scheme(site, browser, address):
    browser.stop_at = lambda url: "/done" in url.split("?")[0]
    page = site.op.answer(browser, site.app.login(browser, redirect_uri=address))
    assert "id_token" in granted(site.app.redeem(departure(page, address).fields["code"], redirect_uri=address))


@pytest.mark.parametrize(
    ("name", "address"),
    [
        ("app", "http://127.0.0.1:49152/other"),
        ("app", "http://localhost:49152/done"),
        ("app", "http://127.0.0.1:1@other.test/done"),
        ("spa", "http://127.0.0.1:49152/done"),
    ],
)
def test_only_the_port_is_free_and_only_for_a_native_app(site, browser, name, address):
    site.gateway.assert_refused(getattr(site, name).login(browser, redirect_uri=address), "redirect-uri")


def test_pairwise_subjects_last_and_differ_between_clients(site):
    def subject(client):
        tokens = new_tokens(client, site.op)
        found = verified_claims(site.gateway.url, tokens["id_token"], client.id)["sub"]
        assert client.userinfo(tokens["access_token"]).json()["sub"] == found
        return found

    left, right, public = subject(site.left), subject(site.right), subject(site.wiki)
    assert len({left, right, public, "person-1"}) == 4
    assert (subject(site.left), subject(site.spa)) == (left, public)


@pytest.mark.parametrize(
    ("scope", "claims", "expected"),
    [
        ("openid unknown", None, set()),
        ("openid email", None, {"email"}),
        ("openid profile", None, {"given_name", "family_name"}),
        ("openid", {"userinfo": {"email": None}, "id_token": {"email": {"essential": True}}}, {"email"}),
        ("openid phone", {"userinfo": {"phone_number": None}}, set()),
    ],
)
def test_claims_come_by_scope_or_by_name_within_the_release(site, browser, scope, claims, expected):
    page = site.wiki.login(browser, scope=scope, claims=claims and json.dumps(claims))
    tokens = site.wiki.tokens(site.op.answer(browser, page, phone_number="+33 1"))
    personal = {"email", "given_name", "family_name", "phone_number"}
    assert personal & site.wiki.userinfo(tokens["access_token"]).json().keys() == expected
    assert personal & verified_claims(site.gateway.url, tokens["id_token"], "wiki").keys() == expected
    assert "unknown" not in tokens["scope"]


def test_max_age_counts_from_the_authentication_at_the_provider(site, browser):
    wiki, op, then = site.wiki, site.op, int(time.time()) - 1000
    assert wiki.claims(op.answer(browser, wiki.login(browser), auth_time=then))["auth_time"] == then
    assert wiki.claims(wiki.login(browser, max_age="2000"))["auth_time"] == then
    page = wiki.login(browser, max_age="500")
    assert op.request(page)["max_age"] == "500"
    assert wiki.claims(op.answer(browser, page))["auth_time"] >= then + 1000


def test_a_hint_admits_only_the_person_it_names(site, browser):
    wiki, op = site.wiki, site.op
    hint = wiki.tokens(op.answer(browser, wiki.login(browser)))["id_token"]
    assert "code" in wiki.answer(wiki.login(browser, prompt="none", id_token_hint=hint))
    op.answer(browser, wiki.login(browser, prompt="login"), sub="person-2", email="sam@op.test")
    page = op.answer(browser, wiki.login(browser, id_token_hint=hint), sub="person-2", email="sam@op.test")
    assert wiki.answer(page)["error"] == "login_required"


def test_a_subject_named_in_claims_admits_nobody_else(site, browser):
    page = site.wiki.login(browser, claims=json.dumps({"id_token": {"sub": {"value": "someone-else"}}}))
    assert site.wiki.answer(site.op.answer(browser, page))["error"] == "login_required"


@pytest.mark.parametrize("check", ["signature", "audience"])
def test_a_hint_must_be_our_token_for_this_client(site, browser, check):
    hint = new_tokens(site.wiki if check == "signature" else site.spa, site.op)["id_token"]
    if check == "signature":
        claims = jwt.decode(hint, options={"verify_signature": False})
        hint = jwt.encode(claims, xmlsec.key("op").private, "RS256", jwt.get_unverified_header(hint))
    page = site.wiki.login(browser, id_token_hint=hint)
    assert site.wiki.answer(page)["error"] == "invalid_request"
    assert f'check="{check}"' in site.gateway.refusal(page)


@pytest.mark.parametrize("path", ["/.well-known/openid-configuration", "/oidc/jwks"])
def test_any_script_may_read_our_public_documents(site, path):
    response = requests.get(site.gateway.url + path, headers={"Origin": "https://other.test"}, timeout=30)
    assert response.headers["Access-Control-Allow-Origin"] == "*"
    assert '"d"' not in response.text
