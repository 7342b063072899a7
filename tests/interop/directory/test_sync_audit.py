"""What a sync of a source leaves in the audit log."""

import json

from harness.ldif import record
from harness.slapd import BASE


def test_a_sync_is_audited_when_it_changes_something(gateway, slapd):
    slapd.apply(
        record(BASE, objectClass=["dcObject", "organization"], o="Corp")
        + record(f"uid=anna,{BASE}", objectClass="inetOrgPerson", uid="anna", cn="anna", sn="Doe")
    )
    gateway.settings["sources"] = {"corp": slapd.table()}
    for _ in range(2):
        assert gateway.command("sync", "corp").returncode == 0
    (event,) = json.loads(gateway.command("audit", "source.sync", "--json").stdout)
    assert (event["target"], event["detail"]) == ("corp", "1 added, 0 updated, 0 removed")
