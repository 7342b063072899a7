"""`fedgate saml inspect`, on responses from real products and on spoilt ones."""

import base64
import csv
import json
from urllib.parse import urlencode

import pytest
from harness import xmlsec
from harness.gateway import run
from harness.saml import MAIL, Idp, Message, Sp, instant, posted
from harness.saml_pair import swap

PRODUCTS = ["adfs", "auth0", "entra-id-2023", "google-2023", "keycloak", "okta-2016", "onelogin-2016"]
SAMPLES = [*(f"{name}/response.xml" for name in PRODUCTS), *(f"pingfederate/response-0{n}.xml" for n in (1, 2, 3))]


@pytest.fixture
def inspect(tmp_path):
    def command(content, certificate, *options):
        (tmp_path / "captured").write_bytes(content.encode() if isinstance(content, str) else content)
        return run("saml", "inspect", "captured", "--cert", certificate, *options, cwd=tmp_path)

    return command


def failure(result):
    assert (result.returncode, result.stdout) == (1, ""), result
    return result.stderr


@pytest.mark.parametrize("second_verifier", [False, True])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_real_response_gives_its_name_only_with_its_certificate(samples, inspect, tmp_path, name, second_verifier):
    if second_verifier:
        network = '[networks.internet]\nurl = "http://127.0.0.1:8080"\nlisten = "127.0.0.1:8080"\n'
        (tmp_path / "fedgate.toml").write_text(f"second_verifier = true\n{network}")
    rows = csv.DictReader((samples / "SOURCES.tsv").read_text().splitlines(), delimiter="\t")
    (facts,) = (row for row in rows if row["file"] == f"responses/{name}")
    file, uses_sha1 = samples / facts["file"], "sha1" in facts["signed"]
    content, certificate, at = file.read_bytes(), file.with_name("idp-cert.pem"), ["--at", facts["issued"]]
    options = [*at, "--json", *(["--allow-sha1"] if uses_sha1 else [])]

    for form in (content, base64.encodebytes(content)):
        result = inspect(form, certificate, *options)
        assert result.returncode == 0, result.stderr
        assert json.loads(result.stdout)["name_id"] == facts["name_id"]
    assert "not signed with the key" in failure(inspect(content, xmlsec.key("other").cert_file, *options))
    assert "`expired`" in failure(inspect(content, certificate, "--allow-sha1"))
    if uses_sha1:
        assert "--allow-sha1" in failure(inspect(content, certificate, *at))


def response(status="Success", **changes):
    idp, request = Idp(), Message(Sp().request(AssertionConsumerServiceURL=Sp().acs))
    return idp.response(request, idp.assertion(request, **changes), status=status)


@pytest.mark.parametrize(
    "capture",
    [
        lambda xml: f"\n{xml}\n",
        lambda xml: xml.encode("utf-8-sig"),
        lambda xml: xml.encode("utf-16"),
        posted,
        lambda xml: urlencode({"RelayState": "x", "SAMLResponse": posted(xml)}),
    ],
    ids=["xml", "byte-order mark", "utf-16", "base64", "form"],
)
def test_json_gives_issuer_name_and_attributes(inspect, capture):
    result = inspect(capture(response(attributes={MAIL: ["a@idp.test", "b@idp.test"]})), Idp().key.cert_file, "--json")
    expected = {"issuer": Idp().id, "name_id": "person-1", "attributes": {MAIL: ["a@idp.test", "b@idp.test"]}}
    assert json.loads(result.stdout) == expected


def test_a_pass_says_what_was_and_was_not_checked(inspect):
    result = inspect(response(), xmlsec.key("other").cert_file, "--cert", Idp().key.cert_file)
    assert result.returncode == 0
    assert all(words in result.stdout for words in ("Passes", "The Assertion is signed", "person-1", "Not checked"))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: swap("Pat", "Pam")(response()), "changed after it was signed"),
        (lambda: response(signed=False), "Have the IdP sign"),
        (lambda: response(not_on_or_after=instant(-3600)), "give its time with --at"),
        (lambda: response(not_before=instant(3600)), "compare the IdP's clock"),
        (lambda: response("Responder/AuthnFailed"), "Responder / AuthnFailed"),
        (lambda: response()[:-9], "whole and unedited"),
        (lambda: Sp().request(), "whole and unedited"),
        (lambda: "what is this?", "whole and unedited"),
        (lambda: "", "whole and unedited"),
        (lambda: response().replace("</samlp:Status>", "</samlp:Status>" + " " * (1 << 20)), "`size`"),
    ],
)
def test_a_failure_is_explained_in_plain_words(inspect, make, words):
    assert words in failure(inspect(make(), Idp().key.cert_file))


def test_a_missing_file_or_unreadable_certificate_is_named(inspect, tmp_path):
    assert "absent.xml" in failure(run("saml", "inspect", "absent.xml", "--cert", Idp().key.cert_file, cwd=tmp_path))
    assert "key.pem" in failure(inspect(response(), Idp().key.key_file))


def test_faulty_settings_are_reported_and_not_passed_over(inspect, tmp_path):
    (tmp_path / "fedgate.toml").write_text("second_verifer = true")
    assert "fedgate.toml" in failure(inspect(response(), Idp().key.cert_file))
