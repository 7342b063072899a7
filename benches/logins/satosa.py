"""PyPI's SATOSA as the same proxy, under gunicorn, in a virtual environment of its own."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from harness import xmlsec
from harness.process import ROOT, Daemon, free_port
from harness.saml import PERSISTENT, POST, REDIRECT, URN

from . import flows
from .driver import Driver
from .identity_provider import IDP
from .rounds import PEOPLE, Bench, Load, progress
from .services import CALLBACK, CLIENT_ID, SECRET, SP, OidcClient, SamlService, Service

VERSION = "8.6.0"
ENVIRONMENT = ROOT / "target" / "satosa"


def install() -> None:
    if not (mark := ENVIRONMENT / f"installed-{VERSION}").exists():
        progress("installing SATOSA")
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([ENVIRONMENT / "bin/pip", "install", "-q", f"satosa=={VERSION}", "gunicorn"], check=True)
        mark.touch()


def settings(home: Path, url: str) -> dict[str, Any]:
    key = xmlsec.key("satosa")

    def entity(name: str, partner: str, service: dict[str, Any]) -> dict[str, Any]:
        files = {"key_file": str(key.key_file), "cert_file": str(key.cert_file)}
        return {"entityid": f"{url}/{name}/metadata", "metadata": {"inline": [partner]}, "service": service, **files}

    def module(name: str, path: str, **config: Any) -> dict[str, Any]:
        return {"name": name, "module": f"satosa.{path}", "config": config}

    sp = {
        "endpoints": {"assertion_consumer_service": [[f"{url}/sp/acs", POST]]},
        "allow_unsolicited": False,
        "want_response_signed": False,
        "want_assertions_signed": True,
    }
    # One signature, as fedgate makes.
    policy = {"sign_response": False, "sign_assertion": True, "name_form": f"{URN}:attrname-format:uri"}
    policy |= {"signing_algorithm": xmlsec.RSA_SHA256, "digest_algorithm": xmlsec.SHA256}
    idp = {"endpoints": {"single_sign_on_service": []}, "name_id_format": [PERSISTENT], "policy": {"default": policy}}
    client = {"client_secret": SECRET, "redirect_uris": [CALLBACK], "response_types": ["code"]}
    (home / "clients.json").write_text(json.dumps({CLIENT_ID: client}))
    provider = {
        "response_types_supported": ["code"],
        "scopes_supported": ["openid", "profile", "email"],
        "extra_id_token_claims": {CLIENT_ID: ["email", "given_name", "family_name"]},
    }
    claims = {"mail": "email", "givenName": "given_name", "sn": "family_name"}
    return {
        "BASE": url,
        "COOKIE_STATE_NAME": "state",
        "STATE_ENCRYPTION_KEY": "only-for-this-benchmark",
        "INTERNAL_ATTRIBUTES": {
            "attributes": {name: {"saml": [name], "openid": [claim]} for name, claim in claims.items()}
        },
        "BACKEND_MODULES": [
            module("sp", "backends.saml2.SAMLBackend", sp_config=entity("sp", IDP.metadata(), {"sp": sp}))
        ],
        "FRONTEND_MODULES": [
            module(
                "idp",
                "frontends.saml2.SAMLFrontend",
                idp_config=entity("idp", SP.metadata(), {"idp": idp}),
                endpoints={"single_sign_on_service": {REDIRECT: "sso"}},
                entityid_endpoint=True,
            ),
            module(
                "op",
                "frontends.openid_connect.OpenIDConnectFrontend",
                signing_key_path=str(key.key_file),
                signing_key_id="key-1",
                client_db_path=str(home / "clients.json"),
                provider=provider,
            ),
        ],
        "LOGGING": {"version": 1, "root": {"level": "WARNING"}},
    }


def proxy(bench: Bench) -> None:
    install()
    home, port = Path(tempfile.mkdtemp(dir=bench.home)), free_port()
    # It demands an https address, which a proxy in front would provide.
    url = f"https://127.0.0.1:{port}"
    (home / "proxy_conf.yaml").write_text(json.dumps(settings(home, url)))
    # One process, so that codes can stay in memory and it needs no database.
    options = ["--bind", f"127.0.0.1:{port}", "--threads", "4", "--keep-alive", "60", "--preload"]
    daemon = Daemon([ENVIRONMENT / "bin/gunicorn", *options, "satosa.wsgi:app"], port, home / "log")
    bench.running.callback(daemon.stop)
    services: dict[str, Service] = {"SAML": SamlService(f"{url}/idp/metadata"), "OIDC": OidcClient(url)}
    servers, driver = {"gunicorn": daemon.process.pid}, Driver(port, connections=4)
    loads = [
        Load(f"SATOSA {VERSION}, SAML → {name}", servers, driver, flows.logins(url, service, PEOPLE), 12, warm_up=4)
        for name, service in services.items()
    ]
    bench.compare(*loads)
