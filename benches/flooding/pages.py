"""What administrators ask for, and what each answer must hold."""

import itertools
import json
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

from .client import Answer, request
from .entries import ACTIONS, CENTRE, IPID, JOINER, ORGANISATION, event_target, username
from .site import ADMINISTRATOR, REGISTRAR, Site
from .traffic import Traffic, repeating

ROWS = 50
JSON = {"Content-Type": "application/json"}
MIR = f"/oidc/api/org/{ORGANISATION}"
VESSELS = f"/console/entities?org={ORGANISATION}&kind=vessel"


class Kind(Enum):
    # Must cost at most twice as much at ten times the size.
    PAGE = auto()
    # A search for part of a text that nothing holds. It fills no page, so its growth is shown but not judged.
    SCAN = auto()
    EXPORT = auto()


@dataclass
class Page:
    kind: Kind
    traffic: Callable[[Site], Traffic]


def one_caller(messages: Iterator[bytes], is_right: Callable[[Answer], bool]) -> Traffic:
    return Traffic(messages, is_right, connections=1)


def console(site: Site, target: str, rows: int, text: str, user: str = ADMINISTRATOR) -> Traffic:
    """A table of this many rows, or of a full page, that holds the text."""

    def is_right(answer: Answer) -> bool:
        found = answer.body.partition(b"<tbody")[2].partition(b"</tbody")[0].count(b"<tr")
        return answer.status == 200 and found == min(rows, ROWS) and text.encode() in answer.body

    return one_caller(repeating(request("GET", target, site.console_cookie(user))), is_right)


def export(site: Site, target: str, rows: int, text: str, user: str = ADMINISTRATOR) -> Traffic:
    """CSV that holds the text once for each seeded row."""
    message = request("GET", f"{target}{'&' if '?' in target else '?'}format=csv", site.console_cookie(user))
    return one_caller(
        repeating(message), lambda answer: answer.status == 200 and answer.body.count(text.encode()) == rows
    )


def listing(target: str, headers: dict[str, str], field: str, rows: int) -> Traffic:
    return one_caller(
        repeating(request("GET", target, headers)),
        lambda answer: answer.status == 200 and len(json.loads(answer.body)[field]) == rows,
    )


def home(site: Site) -> Traffic:
    message = request("GET", "/console", site.console_cookie(ADMINISTRATOR))
    return one_caller(repeating(message), lambda answer: answer.status == 200 and b"circle0000" in answer.body)


def last_users(site: Site) -> Traffic:
    return console(site, f"/console/users?offset={max(0, site.sizes.users - ROWS)}", ROWS, "@example.org")


def rename(site: Site) -> Traffic:
    headers = site.api_token() | JSON
    bodies = (json.dumps({"surname": f"Renamed{secrets.token_hex(4)}"}).encode() for _ in itertools.count())

    def is_right(answer: Answer) -> bool:
        return answer.status == 200 and b"Renamed" in answer.body and answer.body.count(b"/team") == site.sizes.groups

    return one_caller((request("PATCH", f"/api/v1/users/{JOINER}", headers, body) for body in bodies), is_right)


def add_service(site: Site) -> Traffic:
    headers = site.registry_token() | JSON

    def message(name: str) -> bytes:
        client = {"oidcAccessType": "public", "oidcRedirectUri": f"https://{name}.test/callback"}
        service = {"mrn": f"urn:mrn:mcp:service:{IPID}:sea:{name}", "name": name, **client}
        return request("POST", f"{MIR}/service", headers, json.dumps(service).encode())

    messages = (message(f"new{secrets.token_hex(8)}") for _ in itertools.count())
    return one_caller(messages, lambda answer: answer.status in (200, 201) and b":sea:new" in answer.body)


GROUPS = f"/console/centre?centre={CENTRE}"
MEMBERS = f"/console/group?centre={CENTRE}&group=DEFAULT"
QUOTAS = f"/console/quotas?centre={CENTRE}"
NEWEST = event_target(0)

# The changes come last: they add audit events, which would push the seeded ones off the first page.
PAGES: dict[str, Page] = {
    "audit": Page(Kind.PAGE, lambda site: console(site, "/console/audit", ROWS, NEWEST)),
    "audit-search": Page(Kind.PAGE, lambda site: console(site, f"/console/audit?q={ACTIONS[0]}", ROWS, NEWEST)),
    "audit-no-match": Page(Kind.SCAN, lambda site: console(site, "/console/audit?q=nobody", 0, "nobody")),
    "audit-api": Page(Kind.PAGE, lambda site: listing("/api/v1/audit", site.api_token(), "items", ROWS)),
    "audit-csv": Page(Kind.EXPORT, lambda site: export(site, "/console/audit", site.sizes.events, "user:admin")),
    "users": Page(Kind.PAGE, lambda site: console(site, "/console/users", ROWS, "/console/user?name=")),
    "users-last": Page(Kind.PAGE, last_users),
    "users-search": Page(Kind.PAGE, lambda site: console(site, "/console/users?q=user", ROWS, "@example.org")),
    "users-csv": Page(Kind.EXPORT, lambda site: export(site, "/console/users", site.sizes.users + 1, "@example.org")),
    "groups": Page(Kind.PAGE, lambda site: console(site, GROUPS, site.sizes.groups + 1, "team0000")),
    "groups-members": Page(Kind.PAGE, lambda site: console(site, MEMBERS, site.sizes.centre_users + 1, "Family")),
    "quotas": Page(Kind.PAGE, lambda site: console(site, QUOTAS, site.sizes.centre_users, username(0))),
    "quotas-csv": Page(Kind.EXPORT, lambda site: export(site, QUOTAS, site.sizes.centre_users, "user0")),
    "vessels": Page(Kind.PAGE, lambda site: console(site, VESSELS, site.sizes.vessels, ":sea:vessel", REGISTRAR)),
    "vessels-api": Page(
        Kind.PAGE, lambda site: listing(f"{MIR}/vessels", site.registry_token(), "content", min(20, site.sizes.vessels))
    ),
    "vessels-csv": Page(Kind.EXPORT, lambda site: export(site, VESSELS, site.sizes.vessels, ":sea:vessel", REGISTRAR)),
    "home": Page(Kind.PAGE, home),
    "rename": Page(Kind.PAGE, rename),
    "add-service": Page(Kind.PAGE, add_service),
}
