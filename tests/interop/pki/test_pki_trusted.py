"""Certificates of other registries, by [[registry.trusted]]."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from harness.http import Reply, Stub
from harness.pki import HEADER, PROXY, lasting_site
from harness.pki_issuer import Issuer
from harness.registry import IPID, assert_mir_error

ONLINE = ("online", "offline", "busy", "failing", "outdated")


class Peer:
    """Another registry, whose CRLs are in files unless it has a `url`."""

    def __init__(self, site, ipid, url="", lists_sub_ca=False, **settings):
        self.ipid, self.root = ipid, Issuer(site.folder, f"CN={ipid} root", crl_url=url and f"{url}/{ipid}/root")
        self.ca = Issuer(site.folder, f"CN={ipid} sub-CA", self.root, url and f"{url}/{ipid}/ca")
        self.root_crl, self.crl = site.save(self.root.crl()), site.save(self.ca.crl())
        certs = site.save(self.root.file.read_bytes() + self.ca.file.read_bytes() * lists_sub_ca)
        table = {"ipid": ipid, "certs": certs, "crls": [] if url else [self.root_crl, self.crl], **settings}
        site.gateway.settings["registry"].setdefault("trusted", []).append(table)

    def vessel(self, *extensions, **changes):
        return self.ca.vessel(self.ipid, *extensions, **changes)


@pytest.fixture(scope="module")
def site(tmp_path_factory, key_rings):
    with lasting_site(tmp_path_factory.mktemp("trusted"), key_rings(0, "internet")) as site:
        site.stub = Stub()
        site.stack.callback(site.stub.stop)
        peers = [
            Peer(site, "root-only"),
            Peer(site, "whole-chain", lists_sub_ca=True),
            Peer(site, "private", site.stub.url),
        ]
        peers += [Peer(site, ipid, site.stub.url, allow_private_addresses=True) for ipid in ONLINE]
        site.peers = {peer.ipid: peer for peer in peers}
        yield site.start()


@pytest.fixture(params=["root-only", "whole-chain"])
def peer(site, request):
    peer = site.peers[request.param]
    peer.root_crl.write_bytes(peer.root.crl())
    peer.crl.write_bytes(peer.ca.crl())
    return peer


def test_its_holder_gets_a_token_and_no_role(site, peer):
    ship = peer.vessel(permissions="SITE-ADMIN", imo_number="1234567", callsign="")
    tokens = site.tokens(ship)
    claims = site.claims(tokens)
    assert (claims["mrn"], claims["org"]) == (ship.mrn, f"urn:mrn:mcp:org:{peer.ipid}:dma")
    assert (claims["imo_number"], claims["roles"]) == ("1234567", ["ROLE_USER"]) and "callsign" not in claims
    assert_mir_error(site.gateway, site.send(ship, f"GET {site.org.path}/vessels"), 403)
    assert_mir_error(site.gateway, site.bearing(tokens, f"/oidc/api{site.org.path}/vessels"), 403)


def test_a_listed_sub_ca_serves_a_proxy_that_passes_only_the_leaf(site):
    ship = site.peers["whole-chain"].vessel()
    assert site.claims(site.tokens(ship, *site.by_proxy))["mrn"] == ship.mrn


def test_it_vouches_only_for_its_own_mrns(site, peer):
    for ship in (
        peer.ca.vessel(IPID),
        peer.vessel(mrn=site.admin.mrn),
        peer.ca.vessel("online"),
        peer.ca.vessel("unlisted"),
        peer.vessel(org=site.org.mrn),
        peer.vessel(org=f"urn:mrn:mcp:org:{peer.ipid}:dm"),
    ):
        site.assert_no_login("certificate", *ship.options)


def test_an_expired_certificate_or_a_servers_is_refused(site, peer):
    assert "expired on" in site.assert_no_login("certificate", *peer.vessel(days=-1).options)
    server = peer.vessel(x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH]))
    site.assert_no_login("certificate", *server.options)


def test_a_holder_of_it_is_no_authority(site, peer):
    ship, posing = peer.vessel(), Issuer(site.folder, "CN=unused")
    posing.key, posing.name, posing.file = ship.key, ship.certificate.subject, ship.file
    assert "CRL" not in site.assert_no_login("certificate", *posing.vessel(peer.ipid).options)


@pytest.mark.parametrize("link", ["leaf", "sub-CA"])
def test_each_link_is_checked_for_revocation_at_each_use(site, peer, link):
    ship = peer.vessel()
    tokens = site.tokens(ship)
    if link == "leaf":
        peer.crl.write_bytes(peer.ca.crl(ship))
    else:
        peer.root_crl.write_bytes(peer.root.crl(peer.ca))
    site.assert_no_login("certificate-revoked", *ship.options)
    site.gateway.assert_refused(site.refresh(tokens), "certificate-revoked")


def test_only_a_current_whole_crl_of_the_issuer_will_do(site, peer):
    ship, namesake = peer.vessel(), Issuer(site.folder, peer.ca.name.rfc4514_string())
    for crl in (peer.ca.crl(days=-1), peer.ca.crl(critical=x509.DeltaCRLIndicator(1)), namesake.crl(), b""):
        peer.crl.write_bytes(crl)
        assert "CRL" in site.assert_no_login("certificate", *ship.options)


def test_crls_are_fetched_in_der_or_pem(site):
    peer = site.peers["online"]
    good, bad = peer.vessel(), peer.vessel()
    der = x509.load_pem_x509_crl(peer.root.crl()).public_bytes(Encoding.DER)
    site.stub.routes |= {"/online/root": lambda call: Reply(der), "/online/ca": lambda call: Reply(peer.ca.crl(bad))}
    assert site.claims(site.tokens(good))["mrn"] == good.mrn
    site.assert_no_login("certificate-revoked", *bad.options)


def test_no_login_while_the_crl_cannot_be_had(site):
    answer = site.authorize(*site.peers["offline"].vessel().options)
    assert answer.status_code >= 400 and site.stub.calls_to("/offline/ca")


def test_a_crl_is_not_fetched_from_a_private_address_nor_for_a_stranger(site):
    stranger = Issuer(site.folder, site.peers["online"].ca.name.rfc4514_string(), crl_url=f"{site.stub.url}/stranger")
    for ship in (site.peers["private"].vessel(), stranger.vessel("online")):
        assert site.authorize(*ship.options).status_code >= 400
    assert not site.stub.calls_to("/private/ca") + site.stub.calls_to("/stranger")


def at_once(site, ship):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda _: site.authorize(*ship.options), range(16)))


def test_logins_share_one_download(site):
    peer = site.peers["busy"]
    site.stub.routes["/busy/root"] = lambda call: Reply(peer.root.crl())
    site.stub.routes["/busy/ca"] = lambda call: Reply(peer.ca.crl())
    assert all("code=" in answer.headers["Location"] for answer in at_once(site, peer.vessel()))
    assert len(site.stub.calls_to("/busy/ca")) == len(site.stub.calls_to("/busy/root")) == 1


@pytest.mark.parametrize("ipid", ["failing", "outdated"])
def test_a_useless_download_is_not_repeated_for_each_login(site, ipid):
    peer = site.peers[ipid]
    reply = Reply(status=500) if ipid == "failing" else Reply(peer.ca.crl(days=-1))
    site.stub.routes[f"/{ipid}/ca"] = lambda call: reply
    for answer in at_once(site, peer.vessel()):
        assert "CRL" in site.gateway.assert_refused(answer, "certificate")
    assert len(site.stub.calls_to(f"/{ipid}/ca")) == 1


def with_more(ship, *certificates):
    ship.file.write_bytes(ship.file.read_bytes() + b"".join(other.file.read_bytes() for other in certificates))
    return ship


def test_a_chain_may_have_five_certificates(site, peer):
    others = [Issuer(site.folder, f"CN=unused {number}") for number in range(4)]
    assert site.tokens(with_more(peer.vessel(), *others[:3]))
    assert "too long" in site.assert_no_login("certificate", *with_more(peer.vessel(), *others).options)


@pytest.mark.parametrize("way", ["TLS", "header"])
def test_a_chain_may_have_32_kib(site, peer, way):
    def options(size):
        ship = peer.vessel(x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), bytes(size)))
        return (
            ship.options if way == "TLS" else ("--interface", PROXY, "-H", f"{HEADER}: {quote(ship.file.read_text())}")
        )

    assert "code=" in site.authorize(*options(28_000)).headers["Location"]
    assert "too large" in site.assert_no_login("certificate", *options(33_000))


def test_a_chain_may_repeat_a_certificate_but_not_a_subject(site, peer):
    assert site.tokens(with_more(peer.vessel(), peer.ca, peer.root))
    namesakes = [Issuer(site.folder, "CN=unused") for _ in range(2)]
    assert "same subject" in site.assert_no_login("certificate", *with_more(peer.vessel(), *namesakes).options)
