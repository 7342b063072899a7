"""The files and commands of docs/two-sites.md, for both sites, with loopback addresses."""

import copy
import os
import re
import shutil
import subprocess
import tomllib

from harness.browser import Browser, offered
from harness.gateway import BINARY, PASSWORD
from harness.oidc import Client
from harness.process import ROOT, eventually

GUIDE = (ROOT / "docs/two-sites.md").read_text()
OTHER = {"a": "b", "b": "a"}


def blocks(kind, site, gateways):
    text = GUIDE if site == "a" else re.sub(r"\b[ab]\b(?=[.-])", lambda name: OTHER[name[0]], GUIDE)
    for name, gateway in gateways.items():
        text = text.replace(f"https://sso.{name}.example", gateway.urls["internet"])
        text = text.replace(f"https://sso.rmdcn.{name}.example", gateway.urls["rmdcn"])
    ports = gateways[site].ports
    text = text.replace(":8080", f":{ports['internet']}").replace(":8081", f":{ports['rmdcn']}")
    return re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL)


def shell(gateway, script):
    options = {"cwd": gateway.home, "input": PASSWORD, "capture_output": True, "text": True, "timeout": 120}
    script = f'fedgate() {{ "$BINARY" "$@"; }}\n{script}'
    result = subprocess.run(["sh", "-ec", script], env=os.environ | {"BINARY": str(BINARY)}, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_guide_leads_to_local_and_global_circles_on_both_networks(new_gateway):
    gateways = {site: new_gateway(["internet", "rmdcn"]) for site in OTHER}
    template = Client(new_gateway(), secret="change-me")
    scripts = {site: blocks("sh", site, gateways) for site in OTHER}
    for site, gateway in gateways.items():
        settings, *files = blocks("toml", site, gateways)
        gateway.settings = tomllib.loads(settings)
        gateway.write_settings()
        shell(gateway, scripts[site][0])
        for file in files:
            gateway.write(file.splitlines()[0].removeprefix("# "), file)
    for site, gateway in gateways.items():
        for certificate in gateways[OTHER[site]].home.glob("*.pem"):
            shutil.copy(certificate, gateway.home / "metadata")
        shell(gateway, scripts[site][1])
    for gateway in gateways.values():
        gateway.start()
    eventually(lambda: all(gateway.log().count("feed loaded") >= 2 for gateway in gateways.values()), 90)

    def service(site, network, name):
        client = copy.copy(template)
        client.id, client.gateway_url = name, gateways[site].urls[network]
        client.redirect_uri = f"https://{name}.{site}.example/callback"
        return client

    for site, gateway in gateways.items():
        assert "global-internet" in shell(gateway, scripts[site][2])
        visitor = Browser()
        for network, shared, own in (("internet", "data", "staff"), ("rmdcn", "forecasts", "operations")):
            shared, own = service(site, network, shared), service(site, network, own)
            home = f"{gateways[OTHER[site]].urls[network]}/saml/idp/metadata"
            page = shared.login(visitor)
            assert set(offered(page)) == {"local", home}
            page = visitor.choose(page, home)
            assert shared.claims(visitor.sign_in(page))["email"] == f"alice@{OTHER[site]}.example"
            assert own.answer(own.login(visitor, prompt="none"))["error"] == "login_required"
            colleague = Browser()
            assert own.claims(colleague.sign_in(own.login(colleague)))["email"] == f"alice@{site}.example"
