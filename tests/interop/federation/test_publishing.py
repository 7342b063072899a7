"""Our own metadata, and each circle's aggregate and MDQ service."""

import hashlib
from urllib.parse import quote

import pytest
import requests
from harness import xmlsec
from harness.feeds import DAY, Portal, aggregate, await_log, idp, pin
from harness.process import eventually
from harness.saml import Message, Sp, instant, own_metadata
from saml2 import BINDING_HTTP_REDIRECT
from saml2.config import Config
from saml2.mdstore import MetaDataMDX
from saml2.sigver import SignatureError, security_context

ONE, TWO, SHOP = idp("one"), idp("two"), Sp("shop")
DOMAIN = {
    "name": {"en": "Weather & Climate", "fr": "Météo <et> climat"},
    "description": {"en": "Forecasts", "fr": "Prévisions"},
    "website": "https://weather.test/",
    "privacy_url": "https://weather.test/privacy?a=1&b=2",
    "logo": {"url": "https://weather.test/logo.png", "width": 80, "height": 60},
    "scopes": ["weather.test", "climate.test"],
    "contacts": [
        {"role": role, "name": "Desk", "email": f"{role}@weather.test"}
        for role in ("technical", "support", "administrative", "security")
    ],
}


def get(url, **headers):
    return requests.get(url, headers={name.replace("_", "-"): value for name, value in headers.items()}, timeout=30)


def entity_ids(response):
    return set(Message(response.content.decode()).all("//md:EntityDescriptor/@entityID"))


def own_ids(url):
    return {f"{url}/saml/idp/metadata", f"{url}/saml/sp/metadata"}


def pinned(gateway, network="internet"):
    """The certificate that an operator hands to partners, in base64."""
    return "".join(gateway.command("keys", "cert", "--network", network).stdout.split("-----")[2].split())


@pytest.fixture
def circle(gateway):
    gateway.circle("all", [ONE.install(gateway).id, "local"], [SHOP.install(gateway).id])
    gateway.circle("other", [TWO.install(gateway).id], [])
    return f"{gateway.start().url}/circles/all"


@pytest.mark.parametrize("face", ["idp", "sp"])
def test_our_metadata_is_complete_enough_to_register(new_gateway, face):
    gateway = new_gateway(domain=DOMAIN).start()
    metadata = own_metadata(gateway.url, face)
    xmlsec.assert_valid(metadata.xml)

    def texts(name):
        return metadata.all(f"//*[local-name()='{name}']/text()")

    assert texts("DisplayName") == texts("OrganizationDisplayName") == list(DOMAIN["name"].values())
    assert texts("Description") == list(DOMAIN["description"].values())
    assert texts("InformationURL") == texts("OrganizationURL") == [DOMAIN["website"]]
    assert texts("PrivacyStatementURL") + texts("Logo") == [DOMAIN["privacy_url"], DOMAIN["logo"]["url"]]
    assert texts("EmailAddress") == [f"mailto:{contact['email']}" for contact in DOMAIN["contacts"]]
    assert metadata.all("//@*[local-name()='contactType']")[-1].endswith("/contactType/security")
    assert texts("Scope") == (DOMAIN["scopes"] if face == "idp" else [])
    returns = metadata.all("//*[local-name()='DiscoveryResponse']/@Location")
    assert returns == ([f"{gateway.url}/discovery/return"] if face == "sp" else [])


def test_xmlsec1_verifies_the_aggregate(gateway, circle):
    response = get(f"{circle}/metadata")
    assert response.headers["Content-Type"] == "application/samlmetadata+xml"
    assert entity_ids(response) == {ONE.id, SHOP.id} | own_ids(gateway.url)
    assert xmlsec.verifies(response.text, pinned(gateway))
    assert not xmlsec.verifies(response.text.replace("one.test", "two.test"), pinned(gateway))
    xmlsec.assert_valid(response.text)
    assert instant(DAY) < Message(response.text).root.get("validUntil") < instant(28 * DAY)
    assert get(f"{circle}/entities").content == response.content


def test_an_entity_is_found_by_id_or_hash(gateway, circle):
    for entity_id in (ONE.id, f"{gateway.url}/saml/sp/metadata"):
        response = get(f"{circle}/entities/{quote(entity_id, safe='')}")
        root = Message(response.text).root
        assert root.get("entityID") == entity_id and root.get("validUntil") > instant(DAY)
        assert xmlsec.verifies(response.text, pinned(gateway))
        xmlsec.assert_valid(response.text)
        digest = hashlib.sha1(entity_id.encode()).hexdigest()
        assert get(f"{circle}/entities/%7Bsha1%7D{digest}").content == response.content
    for outsider in (quote(TWO.id, safe=""), "local", "%7Bsha1%7D00", "%FF"):
        gateway.assert_refused(get(f"{circle}/entities/{outsider}"), "not-found")


def test_pysaml2_reads_the_mdq_service(gateway, circle):
    def client(certificate):
        return MetaDataMDX(circle, security_context(Config().load({"entityid": "reader"})), str(certificate))

    reader = client(gateway.write("own.pem", gateway.command("keys", "cert").stdout))
    assert reader.single_sign_on_service(ONE.id, BINDING_HTTP_REDIRECT)[0]["location"] == f"{ONE.url}/sso"
    assert "idpsso_descriptor" in reader[f"{gateway.url}/saml/idp/metadata"]
    with pytest.raises(KeyError):
        reader[TWO.id]
    with pytest.raises(SignatureError):
        client(ONE.key.cert_file)[ONE.id]


@pytest.mark.parametrize("path", ["metadata", f"entities/{quote(ONE.id, safe='')}"])
def test_a_document_is_signed_once_and_served_with_etag_and_gzip(circle, path):
    url = f"{circle}/{path}"
    plain, packed = get(url, Accept_Encoding="identity"), get(url, Accept_Encoding="gzip")
    # Each signing makes a new ID, so equal bytes come from one signing.
    assert plain.content == packed.content
    assert (plain.headers.get("Content-Encoding"), packed.headers["Content-Encoding"]) == (None, "gzip")
    assert plain.headers["ETag"] != packed.headers["ETag"]
    assert "Content-Encoding" not in get(url, Accept_Encoding="gzip;q=0").headers
    again = get(url, If_None_Match=packed.headers["ETag"])
    assert (again.status_code, again.content, again.headers["ETag"]) == (304, b"", packed.headers["ETag"])
    assert get(url, If_None_Match='"older"').content == plain.content


def test_a_change_is_published(gateway, circle):
    etag = get(f"{circle}/metadata").headers["ETag"]
    gateway.circle("all", [TWO.id], [])
    eventually(lambda: get(f"{circle}/metadata", If_None_Match=etag).status_code == 200)
    assert entity_ids(get(f"{circle}/metadata")) == {TWO.id} | own_ids(gateway.url)
    gateway.assert_refused(get(f"{circle}/entities/{quote(ONE.id, safe='')}"), "not-found")


def test_a_network_shows_only_its_own_circles_under_its_own_key(new_gateway):
    gateway = new_gateway(["internet", "rmdcn"])
    gateway.circle("private", [ONE.install(gateway).id], [], network="rmdcn")
    gateway.start()
    for path in ("metadata", f"entities/{quote(ONE.id, safe='')}"):
        gateway.assert_refused(get(f"{gateway.url}/circles/private/{path}"), "not-found")
    response = get(f"{gateway.urls['rmdcn']}/circles/private/metadata")
    assert entity_ids(response) == {ONE.id} | own_ids(gateway.urls["rmdcn"])
    assert [xmlsec.verifies(response.text, pinned(gateway, name)) for name in gateway.urls] == [False, True]


def test_republishing_does_not_lengthen_an_entitys_life(gateway):
    until = instant(DAY)[:19] + "Z"
    gateway.circle("all", [ONE.install(gateway, validUntil=until).id], [])
    circle = f"{gateway.start().url}/circles/all"
    for path in ("metadata", f"entities/{quote(ONE.id, safe='')}"):
        assert Message(get(f"{circle}/{path}").text).one(f"//*[@entityID='{ONE.id}']/@validUntil") == until


def test_a_service_is_not_passed_on_as_a_provider(new_gateway):
    home, partner = new_gateway(), new_gateway()
    service_role = SHOP.metadata().split(">", 1)[1]
    home.write("metadata/both.xml", TWO.metadata().replace("</EntityDescriptor>", service_role))
    home.circle("all", [ONE.install(home).id], [TWO.id])
    home.start()
    certificate = partner.write("home.pem", home.command("keys", "cert").stdout)
    partner.table("feed", "home", name="home", url=f"{home.url}/circles/all/metadata", certs=[certificate])
    portal = Portal(partner)
    partner.circle("all", ["feed:home"], [portal.id])
    await_log(partner.start(), "feed loaded")
    assert eventually(portal.providers) == {ONE.id, f"{home.url}/saml/idp/metadata"}


@pytest.mark.parametrize("republish", [None, True])
def test_a_feeds_members_are_passed_on_only_where_the_circle_says_so(gateway, republish):
    gateway.write("feeds/fed.xml", aggregate(ONE.metadata(), TWO.metadata()))
    pin(gateway, file="feeds/fed.xml")
    without_two = {"providers": {"fed": {"exclude": [TWO.id]}}}
    gateway.circle("all", ["feed:fed"], [], filter=without_two, republish_feeds=republish)
    response = get(f"{gateway.start().url}/circles/all/metadata")
    assert entity_ids(response) - own_ids(gateway.url) == ({ONE.id} if republish else set())
    assert xmlsec.verifies(response.text, pinned(gateway))
