"""The stated limits on what the registry's open routes and certificate requests take."""

import base64
import json

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from harness.api import fresh, segment
from harness.pki import ALIAS, openssl
from harness.registry import PNG, application, assert_mir_error, lasting_registry, new_csr


@pytest.fixture(scope="module")
def registry(tmp_path_factory, key_rings):
    with lasting_registry(tmp_path_factory.mktemp("limits"), key_rings(0, "internet")) as registry:
        yield registry.start()


def certify(registry, request):
    return registry.root.upload(f"POST {registry.root.path}/certificate/issue-new/csr", request)


@pytest.fixture(scope="module")
def chain(registry):
    return x509.load_pem_x509_certificates(certify(registry, new_csr()).content)


def ask(registry, request, method="POST"):
    address = f"{registry.gateway.url}/x509/api/certificates/ocsp/{ALIAS}"
    if method == "GET":
        return requests.get(f"{address}/{segment(base64.b64encode(request).decode())}", timeout=60)
    return requests.post(address, request, timeout=60)


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_an_ocsp_request_may_have_16_kib(registry, chain, method):
    def padded(size):
        padding = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"a" * size)
        builder = ocsp.OCSPRequestBuilder().add_certificate(*chain, hashes.SHA256()).add_extension(padding, False)
        return builder.build().public_bytes(Encoding.DER)

    room = 16384 - (len(padded(1000)) - 1000)
    answer = ocsp.load_der_ocsp_response(ask(registry, padded(room), method).content)
    assert answer.certificate_status == ocsp.OCSPCertStatus.GOOD
    assert "16384 bytes" in assert_mir_error(registry.gateway, ask(registry, padded(room + 1), method), 413, "size")


def test_an_ocsp_request_may_ask_about_20_certificates(registry, chain, tmp_path):
    issuer, request = tmp_path / "issuer.pem", tmp_path / "request.der"
    issuer.write_bytes(chain[1].public_bytes(Encoding.PEM))

    def answer(count):
        serials = [word for serial in range(count) for word in ("-serial", str(serial + 1))]
        openssl("ocsp", "-issuer", issuer, *serials, "-reqout", request)
        return ocsp.load_der_ocsp_response(ask(registry, request.read_bytes()).content)

    assert len(list(answer(20).responses)) == 20
    assert answer(21).response_status == ocsp.OCSPResponseStatus.MALFORMED_REQUEST


def test_a_certificate_request_may_have_32_kib(registry):
    assert certify(registry, new_csr().ljust(32768)).status_code == 201
    assert "32768 bytes" in assert_mir_error(registry.gateway, certify(registry, new_csr().ljust(32769)), 400, "csr")


def test_an_application_may_have_128_kib(registry):
    def apply(size):
        body = json.dumps(application(fresh("o"))).ljust(size)
        return requests.post(f"{registry.gateway.url}/oidc/api/org/apply", body, timeout=60)

    assert apply(131072).status_code == 201
    assert "131072 bytes" in assert_mir_error(registry.gateway, apply(131073), 413, "size")


def test_a_public_key_is_named_in_255_characters(registry):
    def look_up(length):
        return requests.get(f"{registry.gateway.url}/secom/v1/publicKey/{'1' * length}", timeout=60)

    assert_mir_error(registry.gateway, look_up(255), 404)
    assert "255 characters" in assert_mir_error(registry.gateway, look_up(256), 400, "input")


def test_an_image_is_sought_in_16_parts(registry):
    def upload(position):
        parts = [("other", b"x")] * (position - 1) + [("logo", PNG)]
        headers = {"Authorization": f"Bearer {registry.root.token}"}
        address = f"{registry.root.url}{registry.operator.path}/logo"
        return requests.post(address, files=parts, headers=headers, timeout=60)

    assert upload(16).status_code == 201
    assert "first 16" in assert_mir_error(registry.gateway, upload(17), 400, "input")
