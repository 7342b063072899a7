"""Certificate requests, weak and odd ones too, and MIR's own samples."""

import json

import pytest
from cryptography import x509
from harness.gateway import run
from harness.pki import Holder, openssl
from harness.registry import assert_mir_error, lasting_registry

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "one line": lambda text: text.replace("\n", "").encode(),
    "with a preface": lambda text: f"Subject: CN=x\n\n{text}\n\n".encode(),
    "by keytool": lambda text: text.replace("CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST").encode(),
}


def issuing(tmp_path_factory, key_rings, **settings):
    with lasting_registry(tmp_path_factory.mktemp("requests"), key_rings(0, "internet"), **settings) as registry:
        yield registry.start()


@pytest.fixture(scope="module")
def strict(tmp_path_factory, key_rings):
    yield from issuing(tmp_path_factory, key_rings)


@pytest.fixture(scope="module")
def with_rsa(tmp_path_factory, key_rings):
    yield from issuing(tmp_path_factory, key_rings, allow_rsa=True)


def submit(registry, request, media_type="text/plain"):
    return registry.root.upload(f"POST {registry.root.path}/certificate/issue-new/csr", request, media_type)


def assert_certified(registry, request, sent=None):
    response = submit(registry, sent or request, "application/x-pem-file")
    assert response.status_code == 201, response.text
    certificate = x509.load_pem_x509_certificate(response.content)
    assert certificate.public_key() == x509.load_pem_x509_csr(request).public_key()
    return certificate


def refusal(registry, request):
    return assert_mir_error(registry.gateway, submit(registry, request), 400, "csr")


def made(folder, options):
    usual = ("req", "-new", "-nodes", "-subj", "/CN=asked", "-keyout", folder / "key", "-out", folder / "csr")
    openssl(*usual, *options.split())
    return (folder / "csr").read_bytes()


def ec(curve, more=""):
    return f"-newkey ec -pkeyopt ec_paramgen_curve:{curve} {more}"


@pytest.mark.parametrize("options", [ec("P-256"), ec("P-256", "-sha384"), ec("P-384"), ec("P-384", "-sha512")])
def test_strong_requests_are_certified(strict, tmp_path, options):
    assert_certified(strict, made(tmp_path, options))


def test_nothing_but_the_key_is_taken_from_a_request(strict, tmp_path):
    wishes = "-addext basicConstraints=critical,CA:TRUE -addext subjectAltName=DNS:asked.test"
    certificate = assert_certified(strict, made(tmp_path, ec("P-384", wishes)))
    assert b"asked" not in certificate.tbs_certificate_bytes
    assert x509.BasicConstraints.oid not in [extension.oid for extension in certificate.extensions]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (ec("P-192"), "192"),
        (ec("secp256k1"), "1.3.132.0.10"),
        (ec("P-384", "-sha1"), "weak"),
        (ec("P-256", "-pkeyopt ec_param_enc:explicit"), "EC key"),
        ("-newkey rsa:2048", "RSA key of 2048 bits"),
    ],
)
def test_other_keys_are_refused_by_name(strict, tmp_path, options, named):
    assert named in refusal(strict, made(tmp_path, options))


def test_rsa_can_be_allowed_from_2048_bits(with_rsa, tmp_path):
    assert_certified(with_rsa, made(tmp_path, "-newkey rsa:2048"))
    assert "RSA key" in refusal(with_rsa, made(tmp_path, "-newkey rsa:2047"))


def test_a_request_must_be_signed_by_its_key(strict, tmp_path):
    lines = Holder(tmp_path).request().splitlines()
    lines[-3] = lines[-3][::-1]
    assert "does not verify" in refusal(strict, b"\n".join(lines))


def test_what_is_no_request_is_refused(strict, tmp_path):
    holder = Holder(tmp_path)
    for body in (b"", b"\xff\xfe\xfd", holder.request()[:200], holder.key_file.read_bytes()):
        assert "PRIVATE" not in refusal(strict, body)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_request_is_read_however_it_was_saved(strict, tmp_path, form):
    request = Holder(tmp_path).request()
    assert_certified(strict, request, SAVED_AS[form](request.decode()))


def test_mirs_sample_requests(strict, with_rsa, samples):
    assert_certified(strict, (samples / "mir/idreg-ecCsr.csr").read_bytes())
    for name, named in {
        "WeakEC": "160",
        "WeakRSA": "RSA key of 1024",
        "RSAWeakSig": "md5",
        "ed25519": "ed25519",
    }.items():
        for registry in (strict, with_rsa):
            assert named in refusal(registry, (samples / f"mir/idreg-{name}.csr").read_bytes())


def inspect(samples, file, at, *more, form=("--json",)):
    chain = samples / "mir/idreg-mcp-ca-chain.pem"
    return run("pki", "inspect", samples / "mir" / file, "--chain", chain, "--at", f"{at}T12:00:00Z", *form, *more)


def test_a_real_vessels_certificate_is_read_however_it_was_saved(samples, tmp_path):
    sample = samples / "mir/idreg-Certificate_Myboat.pem"
    plain = inspect(samples, sample, "2025-06-01")
    holder = json.loads(plain.stdout)
    assert (holder["mrn"], holder["name"]) == ("urn:mrn:mcp:vessel:idp1:bootstrap:myboat", "My Boat")
    assert (holder["organisation"], holder["unit"]) == ("urn:mrn:mcp:org:idp1:bootstrap", "vessel")
    assert holder["claims"]["imo_number"] == "12345678"
    assert inspect(samples, sample, "2025-06-01", form=()).stdout.count(holder["mrn"]) == 1
    for form, save in SAVED_AS.items():
        (tmp_path / "saved.pem").write_bytes(save(sample.read_text()))
        assert inspect(samples, tmp_path / "saved.pem", "2025-06-01").stdout == plain.stdout, form


def test_a_real_crl_revokes_a_real_device(samples):
    crl, device = samples / "mir/pki-mcp-2023-01-27.crl", "pki-Certificate_Ecdis.pem"
    assert json.loads(inspect(samples, device, "2023-01-28").stdout)["unit"] == "device"
    result = inspect(samples, device, "2023-01-28", "--crl", crl)
    assert result.returncode != 0 and "revoked on 2023-01-26" in result.stderr
    assert "out of date" in inspect(samples, device, "2023-03-01", "--crl", crl).stderr


@pytest.mark.parametrize(
    ("file", "at", "named"),
    [
        ("idreg-Certificate_Myboat.pem", "2027-03-01", "expired"),
        ("idreg-Certificate_Myboat.pem", "2025-01-01", "valid"),
        ("idreg-Certificate_Myservice.pem", "2025-01-01", "issuer"),
        ("pki-no_trust_anchor.pem", "2025-01-01", "certificate: "),
    ],
)
def test_real_certificates_that_must_be_refused(samples, file, at, named):
    result = inspect(samples, file, at)
    assert result.returncode != 0 and not result.stdout and named in result.stderr.lower()
