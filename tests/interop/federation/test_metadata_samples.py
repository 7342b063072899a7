"""Metadata that other products and real federations wrote."""

import json
import re

import pytest
import requests
from harness import xmlsec
from harness.gateway import run
from harness.saml import Message

# Usable and skipped entities. SWAMID's skipped ones speak only SAML 1.
COUNTS = {
    "adfs-v4": (1, 0),
    "entra-id": (1, 0),
    "okta": (1, 0),
    "opensso-openam": (1, 0),
    "shibboleth-idp-aconet": (1, 0),
    "shibboleth-sp-skriptenforum": (1, 0),
    "swamid-1.0": (143, 32),
    "testshib": (2, 0),
    "wayf-2019": (77, 0),
}
SIGNED = ["adfs-v4", "entra-id", "swamid-1.0", "wayf-2019"]
THEN = ("--at", "2019-07-20T00:00:00Z")


def declaring_utf16(text):
    return re.sub(r"(?i)^(<\?xml[^>]*)utf-8", r"\1UTF-16", text)


FORMS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\r\n", "\n").replace("\n", "\r\n").encode(),
    "UTF-16LE": lambda text: ("\ufeff" + declaring_utf16(text)).encode("utf-16-le"),
    "UTF-16BE": lambda text: ("\ufeff" + declaring_utf16(text)).encode("utf-16-be"),
    "UTF-16 still declaring UTF-8": lambda text: text.encode("utf-16"),
}


def inspect(samples, name, file=None, options=(*THEN, "--allow-sha1")):
    signer = ("--cert", samples / f"metadata/{name}.signer.pem") if name in SIGNED else ()
    return run("metadata", "inspect", file or samples / f"metadata/{name}.xml", "--json", *signer, *options)


def test_every_sample_is_covered(samples):
    assert {path.stem for path in samples.glob("metadata/*.xml")} == set(COUNTS)


@pytest.mark.parametrize("name", COUNTS)
def test_a_sample_loads_unedited_and_however_it_is_saved(samples, tmp_path, name):
    original = inspect(samples, name)
    assert original.returncode == 0, original.stderr
    found = json.loads(original.stdout)
    assert (len(found["entities"]), len(found["skipped"])) == COUNTS[name]
    assert all("SAML 1" in skipped["reason"] for skipped in found["skipped"])
    text = (samples / f"metadata/{name}.xml").read_bytes().decode("utf-8-sig")
    for form, save in FORMS.items():
        (tmp_path / "saved.xml").write_bytes(save(text))
        result = inspect(samples, name, tmp_path / "saved.xml")
        assert result.stdout == original.stdout, (form, result.stderr)


@pytest.mark.parametrize("name", SIGNED)
def test_a_changed_byte_is_refused(samples, tmp_path, name):
    before, _, after = (samples / f"metadata/{name}.xml").read_bytes().rpartition(b' Location="h')
    (tmp_path / "changed.xml").write_bytes(before + b' Location="H' + after)
    result = inspect(samples, name, tmp_path / "changed.xml")
    assert (result.returncode, result.stdout) == (1, "")
    assert "signature" in result.stderr


@pytest.mark.parametrize(
    ("name", "options", "cause"), [("swamid-1.0", THEN, "SHA-1"), ("wayf-2019", (), "2019-07-24T08:10:04Z")]
)
def test_a_weak_or_expired_aggregate_is_refused(samples, name, options, cause):
    result = inspect(samples, name, options=options)
    assert (result.returncode, result.stdout) == (1, "")
    assert cause in result.stderr


@pytest.mark.parametrize("form", ["BOM", "CRLF", "UTF-16LE"])
def test_the_samples_can_be_republished(gateway, samples, form):
    expected = {f"{gateway.url}/saml/{face}/metadata" for face in ("idp", "sp")}
    roles = {"idp": [], "sp": []}
    for name in COUNTS:
        # Local files need no signature, so the one that has expired can be given a new lease.
        text = (samples / f"metadata/{name}.xml").read_bytes().decode("utf-8-sig")
        file = gateway.write(f"metadata/{name}.xml", FORMS[form](re.sub(' validUntil="[^"]*"', "", text)))
        entities = json.loads(run("metadata", "inspect", file, "--json").stdout)["entities"]
        for entity in entities:
            expected.add(entity["entity_id"])
            for role in entity["roles"]:
                roles[role].append(entity["entity_id"])
    gateway.circle("all", roles["idp"], roles["sp"])
    gateway.start()

    published = requests.get(f"{gateway.url}/circles/all/metadata", timeout=60).content
    assert set(Message(published.decode()).all("md:EntityDescriptor/@entityID")) == expected
    certificate = gateway.write("own.pem", gateway.command("keys", "cert").stdout)
    assert xmlsec.verifies(published.decode(), "".join(certificate.read_text().split("-----")[2].split()))
    again = run("metadata", "inspect", gateway.write("published", published), "--cert", certificate, "--json")
    assert {entity["entity_id"] for entity in json.loads(again.stdout)["entities"]} == expected


def test_a_real_signed_feed_can_be_republished_from_its_saved_copy(gateway, samples):
    source = {"file": samples / "metadata/swamid-1.0.xml", "certs": [samples / "metadata/swamid-1.0.signer.pem"]}
    gateway.table("feed", "swamid", name="swamid", allow_sha1=True, **source)
    gateway.circle("all", ["feed:swamid"], ["feed:swamid"], republish_feeds=True)
    published = requests.get(f"{gateway.start().url}/circles/all/metadata", timeout=60).content
    certificate = gateway.write("own.pem", gateway.command("keys", "cert").stdout)
    again = run("metadata", "inspect", gateway.write("published", published), "--cert", certificate, "--json")
    assert len(json.loads(again.stdout)["entities"]) == 143 + 2
