"""The entries of a large directory, in stored format 1, which every later fedgate must open."""

import hashlib
import json
import random
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from harness import xmlsec
from harness.gateway import PASSWORD
from harness.ldif import encoded, hashed

CENTRES = 10
CENTRE = "Centre0"
# The person who is in every group of CENTRE.
JOINER = "joiner"
IPID = "idp1"
ORGANISATION = f"urn:mrn:mcp:org:{IPID}:sea"
AUTHORITY = f"urn:mrn:mcp:ca:{IPID}:mcp-idreg"
ORGANISATION_ID = 1
FIRST_VESSEL_ID, FIRST_SERVICE_ID, FIRST_CERTIFICATE_ID = 10**7, 2 * 10**7, 3 * 10**7
# Within the 31 days that the audit page covers, also if a run passes midnight.
AUDIT_SPAN = timedelta(days=29)
ACTIONS = ("user.update", "member.add", "user.create")


@dataclass(frozen=True)
class Sizes:
    users: int = 100_000
    events: int = 300_000
    revocations: int = 10_000
    vessels: int = 10_000
    services: int = 1_000
    groups: int = 1_000
    # Each has an OIDC client of its own.
    circles: int = 2_000
    entities: int = 10_000

    def times(self, factor: float) -> "Sizes":
        return Sizes(*(max(1, round(size * factor)) for size in astuple(self)))

    @property
    def centre_users(self) -> int:
        """Of CENTRE. Each has a quota record."""
        return len(range(0, self.users, CENTRES))


@dataclass
class Entry:
    """`dn` leaves out the directory's base."""

    dn: str
    attributes: dict[str, list[str]]


def username(number: int) -> str:
    return f"user{number:07}"


def event_target(age: int) -> str:
    """Of the newest event at 0."""
    return f"target{age:07}"


def digest(text: str) -> str:
    """As `secret::short_digest`."""
    data = text.encode()
    return hashlib.sha256(len(data).to_bytes(8, "big") + data).hexdigest()[:32]


def instant(time: datetime) -> str:
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def record(kind: str, name: str, keys: list[str], data: dict[str, Any]) -> Entry:
    cn = f"{kind}-{digest(name)}"
    attributes = {
        "objectClass": ["fedgateRecord"],
        "cn": [cn],
        "fedgateFormat": ["1"],
        "fedgateStamp": [random.randbytes(20).hex()],
        "fedgateData": [json.dumps(data, separators=(",", ":"))],
        "fedgateKey": [*sorted(f"{kind}-{digest(key)}" for key in keys), kind],
    }
    return Entry(f"cn={cn},ou=records", attributes)


def stamp(number: int, time: datetime) -> dict[str, Any]:
    return {"id": number, "createdAt": instant(time), "updatedAt": instant(time)}


def unit(name: str, parent: str = "") -> Entry:
    return Entry(f"ou={name}{parent and ','}{parent}", {"objectClass": ["organizationalUnit"], "ou": [name]})


def group(centre: str, name: str) -> Entry:
    return Entry(f"cn={name},ou={centre},ou=groups", {"objectClass": ["fedgateGroup"], "cn": [name]})


def person(name: str, number: int, groups: list[str]) -> Entry:
    centre = f"Centre{number % CENTRES}"
    attributes = {
        "objectClass": ["inetOrgPerson", "fedgatePerson"],
        "uid": [name],
        "cn": [f"Given{number % 500} Family{number % 7000}"],
        "givenName": [f"Given{number % 500}"],
        "sn": [f"Family{number % 7000}"],
        "mail": [f"{name}@example.org"],
        "userPassword": [hashed("SSHA", PASSWORD)],
        "fedgateFormat": ["1"],
        "fedgateId": [digest(name)],
        "fedgateStamp": [random.randbytes(20).hex()],
        "fedgateCentre": [centre],
        "fedgateProfile": ["User"],
        "fedgateMemberOf": [f"{centre}/{each}" for each in ["DEFAULT", *groups]],
    }
    return Entry(f"uid={name},ou=people", attributes)


def accounts(sizes: Sizes) -> Iterator[Entry]:
    yield from (unit(name) for name in ("people", "groups", "addresses", "records"))
    yield unit("GLOBAL", "ou=groups")
    for number in range(CENTRES):
        yield unit(f"Centre{number}", "ou=groups")
        yield group(f"Centre{number}", "DEFAULT")
    teams = [f"team{number:04}" for number in range(sizes.groups)]
    yield from (group(CENTRE, team) for team in teams)
    yield person(JOINER, 0, teams)
    yield from (person(username(number), number, []) for number in range(sizes.users))


def quotas(sizes: Sizes, now: datetime) -> Iterator[Entry]:
    for name in map(username, range(0, sizes.users, CENTRES)):
        account = digest(name)
        usage = {"centre": CENTRE, "account": account, "username": name, "day": str(now.date()), "used": [5, 1200]}
        state = {"forgiven": [0, 0], "warned": False, "blacklisted": None, "limits": None, "reports": [], "unsent": []}
        yield record("quota", f"{CENTRE}/{account}", [CENTRE, f"/{account}"], usage | state)


def events(sizes: Sizes, now: datetime) -> Iterator[Entry]:
    for age in reversed(range(sizes.events)):
        time = now - AUDIT_SPAN * (age / sizes.events)
        centre = f"Centre{age % CENTRES}"
        name = random.randbytes(20).hex()
        event = {
            "id": name,
            "time": instant(time),
            "actor": f"user:admin{age % 20}",
            "action": ACTIONS[age % len(ACTIONS)],
            "target": event_target(age),
            "centre": centre,
            "detail": "email, surname",
        }
        yield record("audit", name, [f"{time.date()} ", f"{time.date()} {centre.lower()}"], event)


def entity(kind: str, number: int, now: datetime, **fields: str) -> Entry:
    mrn = f"urn:mrn:mcp:{kind}:{IPID}:sea:{kind}{number}"
    data = {
        "stamp": stamp(number, now - timedelta(days=400) + timedelta(seconds=number % FIRST_VESSEL_ID)),
        "kind": kind,
        "organisation": ORGANISATION_ID,
        "fields": {"mrn": mrn, "name": f"{kind.title()} {number}", **fields},
        "account": None,
        "sealed_secret": None,
    }
    keys = [str(ORGANISATION_ID), f"{ORGANISATION_ID} {kind}", *(["client"] if "oidcAccessType" in fields else [])]
    return record("entity", mrn, keys, data)


def revoked(number: int, holder: int, pem: str, now: datetime) -> Entry:
    serial = str(random.getrandbits(158) | 1 << 158)
    thumbprint = encoded(random.randbytes(32))
    start = now - timedelta(days=10)
    data = {
        "stamp": stamp(FIRST_CERTIFICATE_ID + number, start),
        "serial": serial,
        "pem": pem,
        "thumbprint": thumbprint,
        "authority": AUTHORITY,
        "holder": holder,
        "start": instant(start),
        "end": instant(now + timedelta(days=170)),
        "revocation": {"at": instant(now - timedelta(days=1)), "reason": "keycompromise"},
    }
    return record("certificate", serial, [str(holder), thumbprint, f"revoked by {AUTHORITY}"], data)


def registry(sizes: Sizes, now: datetime) -> Iterator[Entry]:
    contact = {"email": "office@sea.test", "url": "https://sea.test/", "address": "Quay 1", "country": "Denmark"}
    organisation = {
        "stamp": stamp(ORGANISATION_ID, now - timedelta(days=500)),
        "short_name": "sea",
        "fields": {"name": "Sea", "mrn": ORGANISATION, "federationType": "test-idp", **contact},
        "sealed_provider": None,
        "approved": True,
    }
    yield record("organisation", "sea", [str(ORGANISATION_ID), "approved"], organisation)
    yield from (entity("vessel", FIRST_VESSEL_ID + number, now) for number in range(sizes.vessels))
    for number in range(sizes.services):
        client = {"oidcAccessType": "public", "oidcRedirectUri": f"https://service{number}.test/callback"}
        yield entity("service", FIRST_SERVICE_ID + number, now, **client)
    # One text of the usual length stands in for every certificate: a CRL holds only serial numbers.
    pem = xmlsec.key("revoked").cert_file.read_text()
    for number in range(sizes.revocations):
        yield revoked(number, FIRST_VESSEL_ID + number % sizes.vessels, pem, now)


def directory(sizes: Sizes) -> Iterator[Entry]:
    """Parents first."""
    now = datetime.now(UTC)
    yield from accounts(sizes)
    yield from quotas(sizes, now)
    yield from events(sizes, now)
    yield from registry(sizes, now)
