"""The checks that an OIDC provider's answer must pass."""

import time
from types import SimpleNamespace

import jwt
import pytest
from harness import xmlsec
from harness.browser import Browser, departure
from harness.http import Reply
from harness.oauth import lasting_gateway
from harness.oidc import Client, Provider, challenge_of, jwk
from harness.saml import Idp, Sp


@pytest.fixture(scope="module")
def site(tmp_path_factory, key_rings):
    with lasting_gateway(tmp_path_factory.mktemp("upstream"), key_rings(0, "internet")) as gateway:
        op, other = Provider(gateway), Provider(gateway, "other", require_claims={"hd": ["example.org"]})
        op.published |= {"curve": xmlsec.key("op", "ec"), "short": xmlsec.key("op", "1024")}
        strict = Provider(gateway, "strict")
        strict.discovery["authorization_response_iss_parameter_supported"] = True
        wiki, portal, idp = Client(gateway), Sp().install(gateway), Idp().install(gateway)
        gateway.circle("all", [op.id, other.id, strict.id, idp.id], [wiki.id, portal.id])
        gateway.start()
        yield SimpleNamespace(gateway=gateway, op=op, other=other, strict=strict, idp=idp, wiki=wiki, portal=portal)
        for provider in (op, other, strict):
            provider.stop()


@pytest.fixture
def page(site, browser):
    """A login on its way to the provider."""
    site.op.userinfo = {"sub": "person-1"}
    return site.wiki.login(browser, idp_hint=site.op.id)


def signer(key, algorithm, **header):
    return lambda claims: jwt.encode(claims, key, algorithm, {"kid": "key-1"} | header)


def held_back(provider, browser, page, **claims):
    """The provider's answer, not yet delivered."""
    browser.stop_at = lambda url: "/oidc/callback/" in url
    answer = provider.answer(browser, page, **claims)
    browser.stop_at = lambda url: False
    return answer


def test_we_ask_for_a_code_with_pkce_and_fresh_secrets(site, browser, page):
    request, second = site.op.request(page), site.op.request(site.wiki.login(browser, idp_hint=site.op.id))
    assert all(request[name] != second[name] for name in ("state", "nonce", "code_challenge"))
    assert not {"prompt", "max_age", "acr_values"} & request.keys()
    assert site.wiki.claims(site.op.answer(browser, page))["email"] == "pat@op.test"
    form = site.op.calls_to("/token")[-1].form
    assert (request["code_challenge_method"], request["code_challenge"]) == (
        "S256",
        challenge_of(form["code_verifier"]),
    )
    assert form["redirect_uri"] == request["redirect_uri"]
    assert site.op.calls_to("/userinfo")[-1].headers["authorization"] == "Bearer at"


@pytest.mark.parametrize(
    ("sign", "check"),
    [
        (signer(xmlsec.key("other").private, "RS256"), "signature"),
        (signer(xmlsec.key("other").private, "RS256", jwk=jwk(xmlsec.key("other"), "key-1")), "signature"),
        (signer(None, "none"), "signature-algorithm"),
        (signer("upstream-secret", "HS256"), "signature-algorithm"),
        (signer(xmlsec.key("op").private, "RS256", crit=["new"], new=1), "signature-algorithm"),
        (signer(xmlsec.key("op").private, "RS256", typ="at+jwt"), "id-token"),
        (signer(xmlsec.key("op").private, "RS256", typ="logout+jwt"), "id-token"),
        (lambda claims: "nonsense", "jwt"),
    ],
    ids=["other key", "enclosed key", "none", "HS256", "crit", "access token", "logout token", "no JWT"],
)
@pytest.mark.filterwarnings("ignore:The HMAC key")
def test_an_id_token_must_be_signed_as_one_by_the_provider(site, browser, page, sign, check):
    assert 'partner="op"' in site.gateway.assert_refused(site.op.answer(browser, page, sign), check)


@pytest.mark.filterwarnings("ignore:The RSA key")
def test_a_short_rsa_key_is_refused(site, browser, page):
    sign = signer(site.op.published["short"].private, "RS256", kid="short")
    site.gateway.assert_refused(site.op.answer(browser, page, sign), "signature")


@pytest.mark.parametrize(("algorithm", "kid"), [("ES256", "curve"), ("PS256", "key-1"), ("RS512", "key-1")])
def test_other_public_key_algorithms_pass(site, browser, page, algorithm, kid):
    sign = signer(site.op.published[kid].private, algorithm, kid=kid)
    assert "code" in site.wiki.answer(site.op.answer(browser, page, sign))


@pytest.mark.parametrize(
    ("claims", "check"),
    [
        ({"iss": "https://other.test"}, "issuer"),
        ({"iss": None}, "issuer"),
        ({"aud": "someone"}, "audience"),
        ({"aud": None}, "audience"),
        ({"aud": ["gateway", "someone"]}, "audience"),
        ({"aud": ["gateway", "someone"], "azp": "someone"}, "audience"),
        ({"azp": "someone"}, "audience"),
        ({"exp": None}, "expired"),
        ({"iat": None}, "id-token"),
        ({"nonce": "another"}, "nonce"),
        ({"nonce": None}, "nonce"),
        ({"sub": ""}, "identifier"),
        ({"sub": None}, "id-token"),
    ],
    ids=str,
)
def test_an_id_token_with_a_faulty_claim_is_refused(site, browser, page, claims, check):
    site.gateway.assert_refused(site.op.answer(browser, page, **claims), check)


@pytest.mark.parametrize(
    ("claim", "tolerated", "beyond", "check"),
    [("exp", -100, -260, "expired"), ("nbf", 100, 260, "not-yet-valid"), ("iat", 100, 260, "not-yet-valid")],
)
def test_times_hold_within_the_clock_skew(site, browser, page, claim, tolerated, beyond, check):
    site.gateway.assert_refused(site.op.answer(browser, page, **{claim: int(time.time()) + beyond}), check)
    page = site.wiki.login(browser, idp_hint=site.op.id)
    assert "code" in site.wiki.answer(site.op.answer(browser, page, **{claim: int(time.time()) + tolerated}))


@pytest.mark.parametrize(
    "claims",
    [
        {"aud": ["gateway", "someone"], "azp": "gateway"},
        {"email_verified": "true"},
        {"updated_at": "2020-01-01T00:00:00.000Z"},
    ],
    ids=str,
)
def test_vendors_variations_do_not_block_login(site, browser, page, claims):
    assert "code" in site.wiki.answer(site.op.answer(browser, page, **claims))


def test_a_required_claim_must_be_in_the_id_token(site, browser):
    def answer(value):
        return site.other.answer(browser, site.wiki.login(browser, idp_hint="other"), hd=value)

    site.other.userinfo["hd"] = "example.org"
    site.gateway.assert_refused(answer("example.com"), "required-claim")
    site.gateway.assert_refused(answer(None), "required-claim")
    assert "code" in site.wiki.answer(answer("example.org"))


def test_an_answer_counts_once_with_its_state_in_its_browser(site, browser, page):
    answer, stranger = held_back(site.op, browser, page), Browser()
    site.wiki.login(stranger, idp_hint=site.op.id)
    address, redeemed = answer.url.split("?")[0], len(site.op.calls_to("/token"))
    site.gateway.assert_refused(browser.get(address, code=answer.fields["code"], state="another"), "login-state")
    site.gateway.assert_refused(browser.get(address, code=answer.fields["code"]), "login-state")
    site.gateway.assert_refused(stranger.get(answer.url), "browser")
    assert len(site.op.calls_to("/token")) == redeemed
    assert "code" in site.wiki.answer(browser.get(answer.url))
    site.gateway.assert_refused(browser.get(answer.url), "login-state")


def test_an_answer_at_another_providers_callback_is_refused(site, browser, page):
    mixed_up = departure(page, "https://op.test")
    mixed_up.url = site.other.discovery["authorization_endpoint"]
    mixed_up.fields["redirect_uri"] = f"{site.gateway.url}/oidc/callback/other"
    site.gateway.assert_refused(site.other.answer(browser, mixed_up, hd="example.org"), "provider")


def test_a_login_sent_to_a_saml_provider_takes_no_oidc_answer(site, browser):
    state = site.idp.request(site.wiki.login(browser, idp_hint=site.idp.id)).relay_state
    site.gateway.assert_refused(browser.get(f"{site.gateway.url}/oidc/callback/op", code="c", state=state), "provider")


@pytest.mark.parametrize(
    ("name", "given"), [("op", "https://other.test"), ("strict", "https://other.test"), ("strict", "")]
)
def test_the_issuer_parameter_must_match_where_sent_or_promised(site, browser, name, given):
    provider = getattr(site, name)
    answer = held_back(provider, browser, site.wiki.login(browser, idp_hint=name))
    site.gateway.assert_refused(browser.get(answer.url, iss=given), "issuer")
    assert "code" in site.wiki.answer(browser.get(answer.url, iss=provider.url))


def test_a_code_that_the_provider_rejects_admits_nobody(site, browser, page, monkeypatch):
    monkeypatch.setitem(site.op.routes, "/token", lambda call: Reply({"error": "invalid_grant"}, 400))
    assert "invalid_grant" in site.gateway.assert_refused(site.op.answer(browser, page), "upstream")


def test_userinfo_fills_gaps_but_never_outranks_the_id_token(site, browser, page):
    site.op.userinfo |= {"email": "info@op.test", "family_name": "Other"}
    claims = site.wiki.claims(site.op.answer(browser, page, email=None))
    assert (claims["email"], claims["family_name"]) == ("info@op.test", "Doe")


@pytest.mark.parametrize("userinfo", [{"sub": "person-1"}, {}])
def test_userinfo_of_another_subject_is_unused_and_login_needs_no_address(site, browser, page, userinfo):
    site.op.userinfo = userinfo | {"email": "info@op.test"}
    claims = site.wiki.claims(site.op.answer(browser, page, sub="no-address", email=None))
    assert (claims.get("email"), claims["given_name"]) == (None, "Pat")


@pytest.mark.parametrize(
    ("in_token", "in_userinfo"),
    [
        ({"email": "one@op.test"}, {"email": "two@op.test", "email_verified": True}),
        ({"email": None, "email_verified": True}, {"email": "one@op.test", "email_verified": False}),
    ],
)
def test_verification_belongs_to_the_address_it_came_with(site, browser, page, in_token, in_userinfo):
    site.op.userinfo |= in_userinfo
    claims = site.wiki.claims(site.op.answer(browser, page, **in_token))
    assert claims["email"] == "one@op.test" and not claims.get("email_verified")


@pytest.mark.parametrize(
    ("error", "oauth", "status"),
    [
        ("access_denied", "access_denied", ["AuthnFailed"]),
        ("login_required", "login_required", ["NoPassive"]),
        ("interaction_required", "login_required", ["NoPassive"]),
        ("unmet_authentication_requirements", "unmet_authentication_requirements", ["NoAuthnContext"]),
        ("server_error", "access_denied", []),
    ],
)
def test_a_providers_error_reaches_each_service_in_its_protocol(site, browser, error, oauth, status):
    def fail(page):
        request = site.op.request(page)
        return browser.get(request["redirect_uri"], error=error, state=request["state"])

    answer = site.wiki.answer(fail(site.wiki.login(browser, idp_hint="op", state="s")))
    assert answer == {"error": oauth, "state": "s", "iss": site.gateway.url}
    response = site.portal.response(fail(browser.choose(site.portal.login(browser, site.gateway.url, "", "r"), "op")))
    assert (response.status, response.relay_state) == (["Responder", *status], "r")
    assert not response.all("//saml:Assertion")
