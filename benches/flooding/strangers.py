"""The floods: what someone without a login sends, and the answer that each request must get."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import quote

from cryptography import x509
from harness import saml
from harness.browser import Browser, query
from logins.identity_provider import IDP

from . import xml_search
from .client import FORM, Answer, request
from .entries import AUTHORITY, username
from .site import PUBLISHED, SEEKER, UNSIGNED, Site, client_origin, cookie_header
from .traffic import Manner, Traffic, repeating

STRANGER = saml.Sp("stranger")
STATUS = "/x509/api/certificates"
MALFORMED_OCSP = bytes.fromhex("30030a0101")


@dataclass
class Flood:
    traffic: Traffic
    # Why the target for CPU does not apply.
    exemption: str = ""
    # Whether the gateway must throttle it, or must not. None leaves that open.
    is_throttled: bool | None = None
    # Only logins with a large body compete with it.
    needs_large_logins: bool = False
    remark: str = ""


def is_refused(answer: Answer) -> bool:
    return answer.status in (400, 403, 413, 414)


def says(text: bytes) -> Callable[[Answer], bool]:
    return lambda answer: answer.status == 200 and text in answer.body


def many_attributes(site: Site) -> Flood:
    xml = xml_search.extended(STRANGER, f"<e{xml_search.attributes(40_000)}/>")
    return Flood(Traffic(repeating(xml_search.posted(xml)), is_refused))


def inflating(site: Site) -> Flood:
    xml = xml_search.extended(STRANGER, "<e/>" * 260_000)
    return Flood(Traffic(repeating(xml_search.redirected(xml)), is_refused))


def costliest(search: xml_search.Search, is_right: Callable[[Answer], bool]) -> Flood:
    find = search.costliest()
    message = find.binding(search.wrap(find.content))
    traffic = Traffic(repeating(message), is_right, is_complete=search.is_accepted)
    return Flood(traffic, remark=f"the costliest found is {find.description}")


def accepted_xml(site: Site) -> Flood:
    def begins_login(answer: Answer) -> bool:
        return answer.headers.get("location", "").startswith(f"{IDP.url}/sso?")

    return costliest(xml_search.Search(site, xml_search.unsigned, begins_login), begins_login)


def signed_xml(site: Site) -> Flood:
    search = xml_search.Search(site, xml_search.falsely_signed, lambda answer: site.failed_check(answer) == "signature")
    return costliest(search, is_refused)


def crl(site: Site) -> Flood:
    count = site.sizes.revocations
    traffic = Traffic(
        repeating(request("GET", f"{STATUS}/crl/{AUTHORITY}")),
        lambda answer: answer.status == 200 and answer.size > 20 * count,
        is_complete=lambda answer: len(x509.load_der_x509_crl(answer.body)) == count,
    )
    return Flood(traffic)


def aggregate(site: Site, circle: str = PUBLISHED) -> Flood:
    count = site.sizes.entities
    traffic = Traffic(
        repeating(request("GET", f"/circles/{circle}/metadata")),
        lambda answer: answer.status == 200 and answer.size > 5000 * count,
        is_complete=lambda answer: answer.body.count(b'entityID="https://sso.org') == count,
        keeps_body=False,
    )
    return Flood(traffic, exemption="large document")


def aggregate_head(site: Site) -> Flood:
    message = request("HEAD", f"/circles/{PUBLISHED}/metadata")
    return Flood(Traffic(repeating(message), lambda answer: answer.status == 200 and "etag" in answer.headers))


def aggregate_resets(site: Site) -> Flood:
    """One caller at a time: where each starts a signing, 32 would exhaust the machine's memory."""
    flood = aggregate(site, UNSIGNED)
    flood.traffic.connections = 1
    flood.traffic.manner = Manner.RESET
    return flood


def mdq(site: Site) -> Flood:
    """Asks for every entity in turn, which is more than the gateway keeps signed."""
    ids = (quote(f"https://sso.org{number}.test/saml", safe="") for number in range(site.sizes.entities))
    messages = [request("GET", f"/circles/{PUBLISHED}/entities/{entity}") for entity in ids]
    return Flood(Traffic(itertools.cycle(messages), says(b'entityID="https://sso.org')))


def stalled(connections: int, sent: int, announced: int) -> Traffic:
    message = request("POST", "/saml/sp/acs", FORM | {"Content-Length": str(announced)}, b"x" * sent)
    return Traffic(repeating(message), lambda answer: answer.status in (400, 408), connections, Manner.STALL)


def stalled_large(site: Site) -> Flood:
    return Flood(stalled(32, 66_000, 100_000), needs_large_logins=True)


def stalled_small(site: Site) -> Flood:
    return Flood(stalled(8250, 10, 1000))


def ocsp(site: Site) -> Flood:
    """A million empty sequences where the list of questions belongs."""
    body = b"\x30\x00" * 1_000_000
    for _ in range(3):
        body = b"\x30\x83" + len(body).to_bytes(3, "big") + body
    message = request("POST", f"{STATUS}/ocsp/{AUTHORITY}", {"Content-Type": "application/ocsp-request"}, body)
    return Flood(Traffic(repeating(message), lambda answer: answer.status == 413 or answer.body == MALFORMED_OCSP))


def preflight(site: Site) -> Flood:
    """From an origin that no client has, so that a scan cannot end early."""
    headers = {"Origin": "https://stranger.test", "Access-Control-Request-Method": "POST"}

    def is_right(answer: Answer) -> bool:
        return answer.status == 204 and "access-control-allow-origin" not in answer.headers

    return Flood(Traffic(repeating(request("OPTIONS", "/oidc/token", headers)), is_right))


def token_page(site: Site) -> Flood:
    address = f"{client_origin(site.sizes.circles - 1)}/collect/"
    message = request("GET", f"/openam/spGetToken.jsp?spTokenAddress={address}")
    return Flood(Traffic(repeating(message), lambda answer: answer.headers.get("location") == address))


def discovery(site: Site) -> Flood:
    """As many words as a search takes, each of which fits the domain of every provider of the feed."""
    message = request("GET", f"/discovery?entityID={SEEKER.id}&q=o+or+org+t+te+tes+test+est")
    return Flood(Traffic(repeating(message), says(b'value="https://sso.org')))


def passwords(site: Site) -> Flood:
    """For one account after another, so that only the limit on the address ends the hashing."""
    browser = Browser()
    login = query(site.portal.login(browser).url)["login"]
    headers = FORM | cookie_header(browser)
    names = map(username, itertools.cycle(range(site.sizes.users)))
    messages = (request("POST", "/login", headers, f"login={login}&username={n}&password=no".encode()) for n in names)
    traffic = Traffic(
        messages,
        lambda answer: answer.status == 403,
        is_complete=lambda answer: b'name="password"' in answer.body,
    )
    return Flood(traffic, exemption="password hash")


def liveness(site: Site) -> Flood:
    traffic = Traffic(repeating(request("GET", "/health/live")), says(b"live"), manner=Manner.EXCEED_RATE)
    return Flood(traffic, is_throttled=False)


def readiness(site: Site) -> Flood:
    return Flood(Traffic(repeating(request("GET", "/health/ready")), says(b"ready")), is_throttled=False)


def plain(site: Site) -> Flood:
    traffic = Traffic(repeating(request("GET", "/oidc/jwks")), says(b'"keys"'), manner=Manner.EXCEED_RATE)
    return Flood(traffic, is_throttled=True)


FLOODS: dict[str, Callable[[Site], Flood]] = {
    "xml-attributes": many_attributes,
    "xml-inflating": inflating,
    "xml-accepted": accepted_xml,
    "xml-signed": signed_xml,
    "crl": crl,
    "aggregate-resets": aggregate_resets,
    "aggregate-head": aggregate_head,
    "aggregate-get": aggregate,
    "mdq": mdq,
    "stalled-large": stalled_large,
    "stalled-small": stalled_small,
    "ocsp": ocsp,
    "preflight": preflight,
    "sp-get-token": token_page,
    "discovery": discovery,
    "passwords": passwords,
    "health-live": liveness,
    "health-ready": readiness,
    "past-the-rate": plain,
}
