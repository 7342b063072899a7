"""The registry with many applications or certificates, and with a full disk."""

import pytest
import requests
from harness.console import Seat, at, rows
from harness.registry import SITE_ADMIN, application, assert_mir_error, lasting_registry, new_csr


@pytest.fixture
def registry(tmp_path, key_rings):
    with lasting_registry(tmp_path, key_rings(0, "internet")) as made:
        yield made.start()


def test_every_application_can_be_reached_and_only_by_an_approver(registry):
    member = registry.organisation().person("ORG_ADMIN")
    applied = {registry.apply()["mrn"] for _ in range(51)}
    seat = Seat(registry.gateway.url, SITE_ADMIN)
    assert "registry?waiting=1" in seat.get(at("registry")).text
    pages = [seat.get(at("registry", waiting="1", offset=offset)) for offset in ("0", "50")]
    assert "offset=50" in pages[0].text
    assert {row[1] for page in pages for row in rows(page, "applications")} == applied

    other = Seat(registry.gateway.url, member.email, member.password)
    registry.gateway.assert_refused(other.get(at("registry", waiting="1")), "role")


def test_a_certificate_that_cannot_be_stored_is_not_returned(registry):
    route, gateway = f"POST {registry.operator.path}/certificate/issue-new/csr", registry.gateway
    gateway.stop()
    gateway.start_fillable()
    assert registry.root.upload(route, new_csr()).status_code == 201
    # The log stays writable; the directory's journal is far past this size.
    gateway.limit_files(len(gateway.log()) + 4096)
    refused = registry.root.upload(route, new_csr())
    assert_mir_error(registry.gateway, refused, 503, "directory")
    assert "CERTIFICATE" not in refused.text
    gateway.limit_files(None)
    assert len(registry.root(f"GET {registry.operator.path}")["certificates"]) == 1


def test_a_holder_has_at_most_a_hundred_valid_certificates(registry):
    path, csr = f"{registry.operator.path}/certificate", new_csr()
    issued = [registry.root.upload(f"POST {path}/issue-new/csr", csr) for _ in range(101)]
    assert [response.status_code for response in issued] == [201] * 100 + [409]
    serial = issued[0].headers["Location"].rsplit("/", 1)[1]
    registry.root(f"POST {path}/{serial}/revoke", {"revokedAt": 0, "revocationReason": "superseded"})
    assert registry.root.upload(f"POST {path}/issue-new/csr", csr).status_code == 201


def test_many_senders_together_have_twenty_times_the_applications_of_one(tmp_path, key_rings):
    with lasting_registry(tmp_path, key_rings(0, "internet"), applications_per_hour=1) as registry:
        registry.gateway.settings["trusted_proxies"] = ["127.0.0.1"]
        url = f"{registry.start().gateway.url}/oidc/api/org/apply"
        answers = [
            requests.post(url, json=application(f"org{n}"), headers={"X-Forwarded-For": f"192.0.2.{n}"}, timeout=30)
            for n in range(21)
        ]
        assert [answer.status_code for answer in answers] == [201] * 20 + [429]
