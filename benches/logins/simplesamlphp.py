"""Debian's SimpleSAMLphp as the same proxy, under Apache and mod_php, set up to be as cheap as it can."""

import json
import os
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from harness import xmlsec
from harness.process import Daemon, free_port
from harness.saml import PERSISTENT, URN

from . import flows
from .driver import Driver
from .identity_provider import IDP
from .rounds import PEOPLE, Bench, Load
from .services import RELEASED, SP, SamlService
from .site import Site

MODULES = Path("/usr/lib/apache2/modules")


def php(value: Any) -> str:
    """A literal, which opcache keeps ready."""
    if isinstance(value, dict):
        return "[" + ", ".join(f"{php(key)} => {php(item)}" for key, item in value.items()) + "]"
    return php(dict(enumerate(value))) if isinstance(value, list) else json.dumps(value)


def configure(home: Path, url: str) -> None:
    key = xmlsec.key("simplesamlphp")
    for file in (key.key_file, key.cert_file):
        (home / file.name).write_bytes(file.read_bytes())
    settings = {
        "baseurlpath": f"{url}/",
        "secretsalt": "only-for-this-benchmark",
        "auth.adminpassword": "only-for-this-benchmark",
        "timezone": "UTC",
        **dict.fromkeys(["tempdir", "metadatadir", "certdir", "session.phpsession.savepath"], str(home)),
        "logging.handler": "errorlog",
        "logging.level": 4,
        "enable.saml20-idp": True,
        "session.cookie.secure": False,
    }
    hosted = {
        "host": "__DEFAULT__",
        "auth": "upstream",
        "privatekey": key.key_file.name,
        "certificate": key.cert_file.name,
        # One signature, as fedgate makes; its default is two.
        "saml20.sign.response": False,
        "NameIDFormat": PERSISTENT,
        "attributes.NameFormat": f"{URN}:attrname-format:uri",
        "authproc": {
            10: {"class": "saml:PersistentNameID", "attribute": RELEASED["mail"]},
            20: {"class": "core:AttributeLimit"},
        },
    }
    provider = {"SingleSignOnService": f"{IDP.url}/sso", "certData": IDP.key.certificate}
    service = {"AssertionConsumerService": SP.acs, "attributes": list(RELEASED.values())}
    files = {
        "config": ("config", settings),
        "authsources": ("config", {"upstream": {0: "saml:SP", "entityID": f"{url}/sp", "idp": IDP.id}}),
        "saml20-idp-hosted": ("metadata", {f"{url}/idp": hosted}),
        "saml20-idp-remote": ("metadata", {IDP.id: provider}),
        "saml20-sp-remote": ("metadata", {SP.id: service}),
    }
    for name, (variable, value) in files.items():
        (home / f"{name}.php").write_text(f"<?php ${variable} = {php(value)};")


def serve(home: Path, port: int) -> Daemon:
    module = max(MODULES.glob("libphp*.so"), default=None)
    assert module, "install libapache2-mod-php"
    lines = [f"LoadModule {name}_module {MODULES}/mod_{name}.so" for name in ("mpm_prefork", "authz_core")]
    lines += [f"LoadModule php_module {module}", f"ServerRoot {home}", f"DefaultRuntimeDir {home}", "PidFile pid"]
    lines += [f"Listen 127.0.0.1:{port}", "ServerName 127.0.0.1", "ErrorLog log", "MaxKeepAliveRequests 0"]
    lines += ["DocumentRoot /usr/share/simplesamlphp/www", "SetHandler application/x-httpd-php"]
    lines += ["<Directory />", "AllowOverride None", "</Directory>"]
    options = {"enable": 1, "validate_timestamps": 0, "file_update_protection": 0}
    lines += [f"php_admin_value opcache.{name} {value}" for name, value in options.items()]
    if os.getuid() == 0:
        lines += ["User nobody", "Group nogroup"]
        subprocess.run(["chown", "-R", "nobody", home], check=True)
    (home / "apache.conf").write_text("\n".join([*lines, ""]))
    command: list[str | Path] = ["/usr/sbin/apache2", "-DFOREGROUND", "-f", home / "apache.conf"]
    return Daemon(command, port, home / "log", {"SIMPLESAMLPHP_CONFIG_DIR": str(home)})


def proxy(bench: Bench) -> None:
    # Under root the workers run as nobody, who may be unable to enter the project's folder.
    home, port = Path(bench.running.enter_context(tempfile.TemporaryDirectory())), free_port()
    url = f"http://127.0.0.1:{port}"
    configure(home, url)
    daemon = serve(home, port)
    bench.running.callback(daemon.stop, signal.SIGTERM)
    logins = flows.logins(url, SamlService(f"{url}/saml2/idp/metadata.php"), PEOPLE)
    assert "opcache.so" in Path(f"/proc/{daemon.process.pid}/maps").read_text(), "install php-opcache"
    servers, driver = {"Apache": daemon.process.pid}, Driver(port, connections=4)
    theirs = Load("SimpleSAMLphp, SAML → SAML", servers, driver, logins, count=200, warm_up=40)
    ours = Site(bench).serve().logins("SAML", "in turns with that")
    bench.compare(theirs, ours)
    query = ["dpkg-query", "-W", "-f", "${source:Upstream-Version}", "simplesamlphp"]
    version = subprocess.run(query, capture_output=True, text=True, check=True).stdout
    bench.notes.append(f"SimpleSAMLphp {version} takes {theirs.cpu() / ours.cpu():.1f} times the CPU of fedgate.")
