"""What two nodes keep of CRLs and certificate lists, and what outdates it.

No two ECDSA signatures are alike, so the number of different CRLs is the number of signings.
"""

import contextlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from cryptography import x509
from harness.api import fresh
from harness.cluster import ORGANISATION, Cluster, site_admin
from harness.pki import ALIAS, ROOT_ALIAS
from harness.pki_issuer import in_days
from harness.redis import Redis
from harness.registry import IPID, new_csr
from harness.relay import Relay
from harness.slapd import Slapd


class Nodes:
    def __init__(self, cluster, admin, redis, slapd):
        self.addresses, self.admin, self.redis, self.slapd = cluster.addresses, admin, redis, slapd

    def post(self, path, **body):
        """To the first node."""
        headers = {"Authorization": f"Bearer {self.admin.token}"}
        return requests.post(f"{self.addresses[0]}/oidc/api{path}", headers=headers, timeout=60, **body)

    def device(self):
        mrn = f"urn:mrn:mcp:device:{IPID}:operator:{fresh()}"
        self.admin(f"POST {ORGANISATION}/device", {"mrn": mrn, "name": "Buoy"})
        return mrn

    def issue(self, mrn):
        answer = self.post(f"{ORGANISATION}/device/{mrn}/certificate/issue-new/csr", data=new_csr())
        return x509.load_pem_x509_certificate(answer.content).serial_number

    def revoke(self, mrn, serial, reason="keyCompromise"):
        body = {"revokedAt": "2100-01-01T00:00:00Z", "revocationReason": reason}
        return self.post(f"{ORGANISATION}/device/{mrn}/certificate/{serial}/revoke", json=body).status_code

    def get(self, node=1, alias=ALIAS, **headers):
        address = f"{self.addresses[node]}/x509/api/certificates/crl/{alias}"
        return requests.get(address, headers={k.replace("_", "-"): v for k, v in headers.items()}, timeout=60)

    def listed(self, node=1):
        return {entry.serial_number for entry in x509.load_der_x509_crl(self.get(node).content)}

    def public(self, mrn):
        answer = requests.get(f"{self.addresses[1]}/secom/v1/publicKey/{mrn}", timeout=60)
        return {certificate.serial_number for certificate in x509.load_pem_x509_certificates(answer.content)}

    def changes(self):
        """The DN and JSON text of the record by which nodes learn of revocations."""
        dn, data = self.slapd.search("(fedgateKey=certificate-changes)", "fedgateData").strip().splitlines()
        return dn, data.removeprefix("fedgateData: ")

    def write(self, dn, text):
        self.slapd.apply(f"{dn}\nchangetype: modify\nreplace: fedgateData\nfedgateData: {text}\n")

    def revoke_uncounted(self, mrn, serial):
        """Leaves the certificate revoked, and that record as it was."""
        before = self.changes()
        assert self.revoke(mrn, serial) == 200
        self.write(*before)


@pytest.fixture(scope="module")
def running(tmp_path_factory, key_rings):
    home = tmp_path_factory.mktemp("kept")
    with contextlib.ExitStack() as stack:
        redis = Redis(home / "redis")
        stack.callback(redis.stop)
        slapd = Slapd(home / "slapd")
        stack.callback(slapd.stop)
        store, directory = {"url": redis.url(), "timeout": "30s"}, slapd.table(timeout="30s")
        cluster = Cluster(home, key_rings(0, "internet"), store=store, directory=directory, registry={"ipid": IPID})
        stack.callback(cluster.stop)
        client = cluster.found_registry()
        yield Nodes(cluster.start(), site_admin(client), redis, slapd), client


@pytest.fixture
def nodes(running):
    """Not just before the hour, at which every CRL is signed anew."""
    left = 3600 - time.time() % 3600
    if left < 20:
        time.sleep(left)
    return running[0]


def number(response):
    return x509.load_der_x509_crl(response.content).extensions.get_extension_for_class(x509.CRLNumber).value.crl_number


def test_one_signing_serves_all_callers(nodes):
    mrn = nodes.device()
    assert nodes.revoke(mrn, nodes.issue(mrn)) == 200
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda _: nodes.get(), range(64)))
    serial = nodes.issue(mrn)
    assert (nodes.revoke(mrn, serial, "removeFromCRL"), nodes.revoke(mrn, 1)) == (400, 404)
    answers.append(nodes.get())
    assert len({(answer.content, answer.headers["ETag"]) for answer in answers}) == 1
    assert x509.load_pem_x509_crl(nodes.get(Accept="application/x-pem-file").content).signature in answers[0].content


@pytest.mark.parametrize("alias", [ALIAS, ROOT_ALIAS])
def test_either_node_knows_the_others_etag(nodes, alias):
    etag = nodes.get(0, alias).headers["ETag"]
    for known in (etag, f'"other", {etag}', "*"):
        answer = nodes.get(1, alias, If_None_Match=known)
        assert (answer.status_code, answer.content, answer.headers["ETag"]) == (304, b"", etag)
    assert nodes.get(1, alias, If_None_Match='"other"').status_code == 200
    assert nodes.get(1, alias, If_None_Match=etag, Accept="application/x-pem-file").status_code == 200


def test_each_change_is_in_the_other_nodes_next_crl_under_a_higher_number(nodes):
    mrn = nodes.device()
    serial = nodes.issue(mrn)
    changes = [
        (lambda: nodes.revoke(mrn, serial, "certificateHold"), True),
        (lambda: nodes.revoke(mrn, serial, "removeFromCRL"), False),
        (lambda: nodes.admin(f"DELETE {ORGANISATION}/device/{mrn}"), True),
    ]
    for change, is_listed in changes:
        before = nodes.get()
        change()
        after = nodes.get(If_None_Match=before.headers["ETag"])
        assert after.status_code == 200 and number(before) < number(after) == number(nodes.get(0))
        assert (serial in nodes.listed(0)) == (serial in nodes.listed(1)) == is_listed


def test_a_second_reason_changes_nothing(nodes):
    mrn = nodes.device()
    serial = nodes.issue(mrn)
    assert nodes.revoke(mrn, serial) == 200
    before = nodes.get()
    assert nodes.revoke(mrn, serial, "superseded") == 200
    assert requests.head(before.url, timeout=60).headers["ETag"] == before.headers["ETag"]
    assert f"{serial} keycompromise" in nodes.slapd.search("(fedgateKey=audit)")
    assert f"{serial} superseded" not in nodes.slapd.search("(fedgateKey=audit)")


def test_a_revocation_shows_though_redis_has_lost_everything(nodes, running):
    mrn = nodes.device()
    serial = nodes.issue(mrn)
    assert serial not in nodes.listed()
    assert nodes.revoke(mrn, serial) == 200
    nodes.redis.cli("flushall")
    assert serial in nodes.listed()
    nodes.admin = site_admin(running[1])


@pytest.mark.parametrize("then", ["it is repeated", "its deadline passes"])
def test_a_revocation_whose_node_died_before_it_was_counted(nodes, then):
    mrn = nodes.device()
    assert nodes.revoke(mrn, nodes.issue(mrn)) == 200
    serial = nodes.issue(mrn)
    nodes.get()
    nodes.revoke_uncounted(mrn, serial)
    assert serial not in nodes.listed(), "the certificates were read again"
    if then == "it is repeated":
        assert nodes.revoke(mrn, serial) == 200
    else:
        dn, text = nodes.changes()
        nodes.write(dn, json.dumps(json.loads(text) | {"announced": [in_days(0).isoformat()]}))
    assert serial in nodes.listed()


def test_without_the_record_of_changes_nothing_is_revoked_and_no_crl_is_sent(nodes):
    mrn = nodes.device()
    assert nodes.revoke(mrn, nodes.issue(mrn)) == 200
    serial = nodes.issue(mrn)
    assert nodes.get().ok
    dn, text = nodes.changes()
    nodes.write(dn, "damaged")
    statuses = nodes.revoke(mrn, serial), nodes.get().status_code
    nodes.write(dn, text)
    assert statuses == (503, 503) and nodes.public(mrn) == {serial}


@pytest.mark.parametrize("state", ["lagging", "emptied"])
def test_no_crl_is_made_from_a_stand_in_that_lacks_revocations(tmp_path, key_rings, stopping, state):
    """The first server keeps its connections but takes no new one, so only the long search fails over."""
    redis, first, stand_in = (stopping(kind(tmp_path / str(n))) for n, kind in enumerate([Redis, Slapd, Slapd]))
    relay = Relay(first.port)
    directory = first.table(url=[f"ldap://127.0.0.1:{relay.port}", stand_in.url], timeout="30s")
    store = {"url": redis.url(), "timeout": "30s"}
    cluster = Cluster(tmp_path, key_rings(0, "internet"), store=store, directory=directory, registry={"ipid": IPID})
    client = stopping(cluster).found_registry()
    nodes = Nodes(cluster.start(), site_admin(client), redis, first)
    mrn = nodes.device()
    assert nodes.revoke(mrn, nodes.issue(mrn)) == 200
    serial = nodes.issue(mrn)
    if state == "lagging":
        stand_in.apply(first.search("(objectClass=*)"))
    assert nodes.revoke(mrn, serial) == 200
    if state == "emptied":
        # As after revocations by a release that did not count them.
        first.apply(f"{nodes.changes()[0]}\nchangetype: delete\n")
    relay.stop()
    assert nodes.get(node=0).status_code == 503
    assert {"lagging": "lacks the latest revocations", "emptied": "ou=people is missing"}[state] in cluster.log()


def test_a_long_history_is_read_once_for_each_change(nodes):
    mrn = nodes.device()
    valid = {nodes.issue(mrn) for _ in range(51)}
    assert nodes.public(mrn) == valid
    uncounted = min(valid)
    nodes.revoke_uncounted(mrn, uncounted)
    assert nodes.public(mrn) == valid, "the certificates were read again"
    valid = valid - {uncounted} | {nodes.issue(mrn)}
    assert nodes.public(mrn) == valid
    assert nodes.revoke(mrn, valid.pop()) == 200
    assert nodes.public(mrn) == valid
    nodes.admin(f"DELETE {ORGANISATION}/device/{mrn}")
    assert valid <= nodes.listed()
