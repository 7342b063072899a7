"""AuthnRequests from services, and those that we send to providers."""

import base64
import re
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, utils
from harness import xmlsec
from harness.browser import Browser, departure
from harness.oidc import Client
from harness.saml import (
    NS,
    PASSWORD_CONTEXT,
    POST,
    REDIRECT,
    URN,
    Message,
    Sp,
    deflated,
    instant,
    key_descriptor,
    posted,
    signing_certificate,
)
from harness.saml_pair import Login, Pair, shared_gateway, swap, without

ARTIFACT = f"{URN}:bindings:HTTP-Artifact"
STRONG = "https://refeds.org/profile/mfa"
RSA_SHA1 = f"{NS['ds']}rsa-sha1"
bindings = pytest.mark.parametrize("binding", ["redirect", "post"])


@pytest.fixture(scope="module")
def pairs(tmp_path_factory, key_rings):
    with shared_gateway(tmp_path_factory.mktemp("requests"), key_rings(0, "internet")) as gateway:
        names = "plain signing curve demanded old several wants wants_post signed posting scoping strong started"
        made = SimpleNamespace(**{name: Pair(gateway, name.replace("_", "-")) for name in names.split()})
        keys = key_descriptor(xmlsec.key("portal"))
        made.signing.sp.install(gateway, before=keys, AuthnRequestsSigned="true")
        made.curve.sp.install(gateway, before=key_descriptor(xmlsec.key("curve", "ec")), AuthnRequestsSigned="1")
        made.demanded.service(require_signed_requests=True).sp.install(gateway, before=keys)
        made.old.service(allow_sha1=True).sp.install(gateway, before=keys)
        consumers = [(ARTIFACT, 1, "false"), (POST, 2, "true"), (POST, 3, "false")]
        further = "".join(
            f'<AssertionConsumerService Binding="{binding}" Location="{made.several.sp.acs}{index}" index="{index}"'
            f' isDefault="{default}"/>'
            for binding, index, default in consumers
        )
        made.several.sp.install(gateway, after=further)
        made.wants.idp.install(gateway, WantAuthnRequestsSigned="true")
        made.wants_post.idp.install(gateway, binding=POST, WantAuthnRequestsSigned="true")
        made.signed.provider(sign_requests=True)
        also_post = f'<SingleSignOnService Binding="{POST}" Location="{made.posting.idp.url}/sso"/>'
        made.posting.provider(request_binding="post").idp.install(gateway, inner=also_post)
        made.scoping.provider(send_scoping=True)
        made.strong.provider(request_context=[STRONG])
        made.started.service(idp_initiated=True)
        made.client = Client(gateway)
        gateway.circle("wiki", [made.plain.idp.id], [made.client.id])
        gateway.start()
        yield made


def sso(pair):
    return f"{pair.gateway.url}/saml/idp/sso"


def signed_query(xml, key, algorithm=None, escapes=str.upper):
    fields = {"SAMLRequest": deflated(xml), "RelayState": "/a b", "SigAlg": algorithm or key.algorithm}
    text = "&".join(f"{name}={quote(value, safe='')}" for name, value in fields.items())
    text = re.sub("%..", lambda found: escapes(found[0]), text)
    if key.algorithm == xmlsec.ECDSA_SHA256:
        numbers = utils.decode_dss_signature(key.private.sign(text.encode(), ec.ECDSA(hashes.SHA256())))
        value = b"".join(number.to_bytes(32, "big") for number in numbers)
    else:
        digest = hashes.SHA1() if algorithm == RSA_SHA1 else hashes.SHA256()
        value = key.private.sign(text.encode(), padding.PKCS1v15(), digest)
    return f"{text}&Signature={quote(base64.b64encode(value), safe='')}"


def send(pair, browser, binding, key=None, algorithm=None, **changes):
    template = xmlsec.signature_template("_r", algorithm or key.algorithm) if key and binding == "post" else ""
    xml = pair.sp.request(template, **{"ID": "_r", "Destination": sso(pair)} | changes)
    if binding == "post":
        xml = xmlsec.sign(xml, key) if key else xml
        return browser.post(sso(pair), {"SAMLRequest": posted(xml), "RelayState": "/a b"})
    if key:
        return browser.get(f"{sso(pair)}?{signed_query(xml, key, algorithm)}")
    return browser.get(sso(pair), SAMLRequest=deflated(xml), RelayState="/a b")


@bindings
@pytest.mark.parametrize(
    ("name", "key"), [("plain", None), ("signing", ("portal",)), ("demanded", ("portal",)), ("curve", ("curve", "ec"))]
)
def test_a_request_is_answered_on_either_binding(pairs, browser, binding, name, key):
    pair = getattr(pairs, name)
    answer = Login(pair, browser, send(pair, browser, binding, key and xmlsec.key(*key))).finish()
    assert (answer.all("//@InResponseTo"), answer.relay_state) == (["_r", "_r"], "/a b")
    assert answer.all("//@Destination | //@Recipient | //saml:Audience/text()") == [pair.sp.acs] * 2 + [pair.sp.id]


@bindings
@pytest.mark.parametrize(
    ("check", "name", "key", "changes"),
    [
        ("unsigned", "signing", None, {}),
        ("unsigned", "demanded", None, {}),
        ("signature", "signing", "other", {}),
        ("signature", "old", "other", {}),
        ("sha1", "signing", "portal", {"algorithm": RSA_SHA1}),
        ("destination", "signing", "portal", {"Destination": None}),
        ("destination", "plain", None, {"Destination": "https://elsewhere.test/sso"}),
        ("issue-instant", "signing", "portal", {"IssueInstant": instant(-86400)}),
        ("issue-instant", "signing", "portal", {"IssueInstant": instant(86400)}),
        ("structure", "plain", None, {"ID": None}),
    ],
)
def test_a_faulty_request_is_refused(pairs, browser, binding, check, name, key, changes):
    pair = getattr(pairs, name)
    line = pair.gateway.assert_refused(send(pair, browser, binding, key and xmlsec.key(key), **changes), check)
    assert f'partner="{pair.sp.id}"' in line


@bindings
def test_sha1_requests_pass_where_allowed(pairs, browser, binding):
    assert pairs.old.idp.request(send(pairs.old, browser, binding, xmlsec.key("portal"), RSA_SHA1))


@pytest.mark.parametrize("escapes", [str.upper, str.lower])
def test_a_redirect_signature_covers_the_bytes_as_sent_in_any_order(pairs, escapes):
    pair = pairs.signing
    query = signed_query(pair.sp.request(Destination=sso(pair)), xmlsec.key("portal"), escapes=escapes)
    assert escapes("%2f") in query
    # urllib3 would change the letter case of the escapes.
    with closing(HTTPConnection(urlsplit(sso(pair)).netloc, timeout=30)) as connection:
        connection.request("GET", "/saml/idp/sso?" + "&".join(reversed(query.split("&"))))
        assert connection.getresponse().getheader("Location", "").startswith(f"{pair.idp.url}/sso?")


def test_nothing_can_be_changed_in_or_added_to_a_signed_query(pairs, browser):
    pair = pairs.signing
    query = signed_query(pair.sp.request(Destination=sso(pair)), xmlsec.key("portal"))
    other = quote(deflated(pair.sp.request(Destination=sso(pair), ForceAuthn="true")), safe="")
    for check, changed in [
        ("signature", swap("RelayState=", "RelayState=x")(query)),
        ("signature", re.sub("RelayState=[^&]*&", "", query)),
        ("signature", re.sub("SAMLRequest=[^&]*", f"SAMLRequest={other}", query)),
        ("unsigned", query.split("&Signature=")[0]),
        ("parameters", f"{query}&SAMLRequest={other}"),
        ("parameters", f"%53AMLRequest={other}&{query}"),
    ]:
        pair.gateway.assert_refused(browser.get(f"{sso(pair)}?{changed}"), check)


def test_a_signed_request_inside_another_does_not_sign_it(pairs, browser):
    pair = pairs.signing
    inner = pair.sp.request(xmlsec.signature_template("_r"), ID="_r", Destination=sso(pair))
    extensions = f"<samlp:Extensions>{xmlsec.sign(inner, xmlsec.key('portal'))}</samlp:Extensions>"
    outer = pair.sp.request(extensions, Destination=sso(pair))
    pair.gateway.assert_refused(browser.post(sso(pair), {"SAMLRequest": posted(outer)}), "unsigned")


@pytest.mark.parametrize(
    ("check", "encode"),
    [
        ("size", lambda xml: deflated(xml.ljust((1 << 20) + 1))),
        ("xml", lambda xml: deflated(f"<!DOCTYPE a>{xml}")),
        ("xml", lambda xml: deflated(swap("</saml:Issuer>", "</saml:Issuer>" + "<a>" * 100 + "</a>" * 100)(xml))),
        ("encoding", lambda xml: "*"),
        ("encoding", lambda xml: "////"),
        ("issuer", lambda xml: deflated(without("saml:Issuer")(xml))),
        ("message-kind", lambda xml: deflated(xml.replace("AuthnRequest", "AttributeQuery"))),
        ("unknown-partner", lambda xml: deflated(Sp("stranger").request())),
    ],
)
def test_an_unreadable_request_is_refused(pairs, browser, check, encode):
    page = browser.get(sso(pairs.plain), SAMLRequest=encode(pairs.plain.sp.request()))
    pairs.plain.gateway.assert_refused(page, check)


ACS = "https://several-sp.test/acs"


@pytest.mark.parametrize(
    ("changes", "address"),
    [
        ({}, f"{ACS}2"),
        ({"AssertionConsumerServiceURL": f"{ACS}3", "ProtocolBinding": POST}, f"{ACS}3"),
        ({"AssertionConsumerServiceIndex": "0"}, ACS),
        ({"AssertionConsumerServiceIndex": "3"}, f"{ACS}3"),
    ],
)
def test_a_registered_acs_is_chosen_by_url_or_index_or_default(pairs, changes, address):
    answer = pairs.several.begin(**changes).finish()
    assert {answer.url, *answer.all("//@Destination | //@Recipient")} == {address}


@pytest.mark.parametrize(
    "changes",
    [
        *({"AssertionConsumerServiceURL": url} for url in (f"{ACS}/", f"{ACS}?a", ACS.upper(), ACS[:-1], "")),
        {"AssertionConsumerServiceURL": "https://plain-sp.test/acs"},
        *({"AssertionConsumerServiceIndex": index} for index in ("1", "9", "x")),
        {"AssertionConsumerServiceURL": ACS, "AssertionConsumerServiceIndex": "3"},
        {"ProtocolBinding": REDIRECT},
    ],
)
def test_any_other_acs_is_refused(pairs, browser, changes):
    gateway = pairs.several.gateway
    gateway.assert_refused(pairs.several.sp.login(browser, gateway.url, **changes), "acs")


def test_a_passive_request_goes_upstream_as_one_and_no_passive_comes_back(pairs):
    login = pairs.plain.begin(IsPassive="true")
    assert login.request.root.get("IsPassive") == "true"
    answer = login.sp.response(login.deliver(login.response("", status="Responder/NoPassive")))
    assert answer.status == ["Responder", "NoPassive"]
    assert xmlsec.verifies(answer.xml, signing_certificate(login.gateway.url))
    xmlsec.assert_valid(answer.xml)


def test_a_session_serves_a_passive_request_but_not_a_forced_one(pairs):
    first = pairs.plain.begin()
    name, sp, url = first.finish().name_id, first.sp, first.gateway.url
    assert sp.response(sp.login(first.browser, url, IsPassive="true")).name_id == name
    forced = Login(pairs.plain, first.browser, sp.login(first.browser, url, ForceAuthn="1"))
    assert forced.request.root.get("ForceAuthn") == "true"
    assert forced.finish().name_id == name


def test_a_provider_that_ignores_force_authn_is_refused(pairs):
    login = pairs.plain.begin(ForceAuthn="true")
    login.refused(login.response(login.assertion(authenticated=instant(-3600))), "reauthentication")


def test_a_request_that_forbids_proxying_is_not_sent_on(pairs, browser):
    page = pairs.plain.sp.login(browser, pairs.plain.gateway.url, '<samlp:Scoping ProxyCount="0"/>')
    assert pairs.plain.sp.response(page).status[1] == "ProxyCountExceeded"


def test_idp_initiated_login_works_only_where_enabled(pairs, browser):
    pair = pairs.started
    start = f"{pair.gateway.url}/saml/idp/start"
    pair.gateway.assert_refused(browser.get(start, sp=pairs.plain.sp.id), "idp-initiated")
    answer = Login(pair, browser, browser.get(start, sp=pair.sp.id, RelayState="/deep")).finish()
    assert (answer.all("//@InResponseTo"), answer.relay_state) == ([], "/deep")
    xmlsec.assert_valid(answer.xml)


def test_our_default_request_is_a_plain_unsigned_redirect(pairs):
    login = pairs.plain.begin()
    root, url = login.request.root, login.gateway.url
    assert (login.page.method, set(login.page.fields)) == ("GET", {"SAMLRequest", "RelayState"})
    assert (root.get("Destination"), root.get("ProtocolBinding")) == (f"{login.idp.url}/sso", POST)
    assert root.get("AssertionConsumerServiceURL") == f"{url}/saml/sp/acs"
    unasked = "//samlp:Scoping | //samlp:RequestedAuthnContext | //ds:Signature | //@ForceAuthn | //@IsPassive"
    assert login.request.all(f"{unasked} | //@Format") == []
    xmlsec.assert_valid(login.request.xml)


@pytest.mark.parametrize("name", ["wants", "signed"])
def test_our_redirect_is_signed_where_metadata_or_settings_ask(pairs, name):
    login = getattr(pairs, name).begin()
    covered = urlsplit(login.page.url).query.split("&Signature=")[0]
    assert re.findall(r"(\w+)=", covered) == ["SAMLRequest", "RelayState", "SigAlg"]
    assert (login.page.fields["SigAlg"], login.request.all("//ds:Signature")) == (xmlsec.RSA_SHA256, [])
    key = x509.load_der_x509_certificate(base64.b64decode(signing_certificate(login.gateway.url))).public_key()
    key.verify(base64.b64decode(login.page.fields["Signature"]), covered.encode(), padding.PKCS1v15(), hashes.SHA256())


@pytest.mark.parametrize(("name", "is_signed"), [("wants_post", True), ("posting", False)])
def test_our_request_is_posted_where_metadata_or_settings_ask(pairs, name, is_signed):
    login = getattr(pairs, name).begin()
    assert login.page.method == "POST"
    assert xmlsec.verifies(login.request.xml, signing_certificate(login.gateway.url)) == is_signed
    xmlsec.assert_valid(login.request.xml)
    assert login.finish().name_id


def test_scoping_names_the_service_where_enabled(pairs):
    request = pairs.scoping.begin().request
    assert request.one("samlp:Scoping/samlp:RequesterID/text()") == pairs.scoping.sp.id
    xmlsec.assert_valid(request.xml)


def test_the_services_own_scoping_is_passed_on_only_where_enabled(pairs):
    listed = (
        '<samlp:IDPList><samlp:IDPEntry ProviderID="urn:a&amp;b"/><samlp:IDPEntry ProviderID="urn:c"/></samlp:IDPList>'
    )
    scoping = f'<samlp:Scoping ProxyCount="3">{listed}<samlp:RequesterID>urn:first</samlp:RequesterID></samlp:Scoping>'
    passed, plain = (pair.begin(scoping).request for pair in (pairs.scoping, pairs.plain))
    assert passed.one("samlp:Scoping/@ProxyCount") == "2"
    assert passed.all("samlp:Scoping/samlp:IDPList/*/@ProviderID") == ["urn:a&b", "urn:c"]
    assert passed.all("samlp:Scoping/samlp:RequesterID/text()") == ["urn:first", pairs.scoping.sp.id]
    xmlsec.assert_valid(passed.xml)
    assert plain.all("samlp:Scoping") == []


def test_an_unreadable_proxy_count_is_refused(pairs, browser):
    page = pairs.plain.sp.login(browser, pairs.plain.gateway.url, '<samlp:Scoping ProxyCount="-1"/>')
    pairs.plain.gateway.assert_refused(page, "structure")


def test_our_relay_state_is_short_however_long_the_services_is(pairs, browser):
    state = '"<é&' * 500
    login = pairs.plain.begin(relay_state=state)
    assert len(login.request.relay_state.encode()) <= 80
    assert login.finish().relay_state == state
    assert len(departure(pairs.client.login(browser, state=state), login.idp.url).fields["RelayState"]) <= 80


def asking(context, comparison="exact"):
    reference = f"<saml:AuthnContextClassRef>{context}</saml:AuthnContextClassRef>"
    return f'<samlp:RequestedAuthnContext Comparison="{comparison}">{reference}</samlp:RequestedAuthnContext>'


def asked(request: Message):
    xmlsec.assert_valid(request.xml)
    return request.all("samlp:RequestedAuthnContext/@Comparison | samlp:RequestedAuthnContext/*/text()")


def test_a_context_is_requested_when_the_service_or_the_operator_asks(pairs):
    assert asked(pairs.strong.begin().request) == ["exact", STRONG]
    assert asked(pairs.plain.begin(asking(PASSWORD_CONTEXT, "minimum")).request) == ["minimum", PASSWORD_CONTEXT]
    assert asked(pairs.plain.idp.request(pairs.client.login(Browser()))) == []


def test_the_requested_context_comes_back_or_the_service_hears_that_it_did_not(pairs):
    answer = pairs.plain.begin(asking(STRONG)).finish(context=STRONG)
    assert answer.one("//saml:AuthnContextClassRef/text()") == STRONG
    weak = pairs.plain.begin(asking(STRONG))
    assert weak.sp.response(weak.deliver(weak.response())).status == ["Responder", "NoAuthnContext"]
