"""The registry's API as MIR's clients know it: bodies, MRNs, pages, errors, images and applications."""

import json
import time

import jsonschema
import pytest
import requests
from harness.api import DIRECTORIES, fresh, segment
from harness.registry import KINDS, PNG, Organisation, application, assert_mir_error, lasting_registry
from openapi_spec_validator import validate

JPEG = b"\xff\xd8\xff\xe0" + bytes(range(256))


@pytest.fixture(scope="module", params=DIRECTORIES)
def registry(request, tmp_path_factory, key_rings):
    home, ring = tmp_path_factory.mktemp("api"), key_rings(0, "internet")
    with lasting_registry(home, ring, request.param, admin_email="desk@operator.test") as registry:
        yield registry.start()


@pytest.fixture
def root(registry):
    return registry.root


@pytest.fixture
def org(registry):
    return registry.organisation()


@pytest.fixture
def refused(registry):
    return lambda response, status=400, check=None: assert_mir_error(registry.gateway, response, status, check)


@pytest.fixture(scope="module")
def document(registry):
    return requests.get(f"{registry.gateway.url}/v3/api-docs", timeout=30).json()


def follow(root, made):
    assert made.status_code == 201, made.text
    return root("GET " + made.headers["Location"].removeprefix(root.url))


def test_mirs_own_request_bodies(registry, root, samples):
    def sample(name):
        return json.loads((samples / "mir" / f"idreg-{name}.json").read_text())

    applied = registry.anonymous("POST /org/apply", sample("dma"))
    dma = Organisation(registry, root(f"GET /org/{applied['mrn']}/approve"))
    assert dma.record.items() >= (sample("dma") | {"federationType": "test-idp", "certificates": []}).items()
    for kind, name in [("role", "dma-role"), ("user", "dma-user"), ("device", "device1")]:
        stored = follow(root, root.send(f"POST {dma.path}/{kind}", sample(name)))
        assert stored.items() >= (sample(name) | {"idOrganization": dma.id}).items()
    ship = follow(root, root.send(f"POST {dma.path}/vessel", sample("ship1")))
    assert ship["name"] == "POUL LØWENØRN"
    attributes = {attribute["attributeName"]: attribute["attributeValue"] for attribute in ship["attributes"]}
    assert attributes == {"imo-number": "9250969", "callsign": "OZZX", "port-of-register": "KØBENHAVN"}


def test_the_openapi_document_is_valid_and_describes_the_answers(root, org, document):
    validate(document)
    vessel = org.add("vessel", attributes=[{"attributeName": "callsign", "attributeValue": "OZ", "start": 0}])
    org.add("service", oidcAccessType="bearer-only", vessel=vessel)
    org.permission("USER")
    root(f"POST {org.path}/agent", {"idActingOrganization": org.id, "allowedRoles": [{"roleName": "ROLE_USER"}]})
    for tail in ["", "/vessels", "/services", "/roles", "/agents", "/role/myroles"]:
        content = document["paths"]["/org/{org}" + tail]["get"]["responses"]["200"]["content"]
        schema = content["application/json"]["schema"] | {"components": document["components"]}
        jsonschema.validate(root(f"GET {org.path}{tail}"), schema)
        assert not jsonschema.Draft202012Validator(schema).is_valid({"id": "text"})


def test_the_openapi_document_asks_for_no_token_to_apply(document):
    assert document["paths"]["/org/apply"]["post"].get("security") == []


def test_an_application_is_hidden_until_it_is_approved(registry, root, refused):
    applied = registry.apply(approved=True, id=1)
    path = f"/org/{applied['mrn']}"
    assert applied["id"] != 1 and "approved" not in applied
    assert applied["mrn"] in root.send("GET /org/unapprovedorgs", size=2000).text
    assert applied["mrn"] not in root.send("GET /orgs", size=2000).text
    refused(root.send(f"GET {path}"), 404)
    refused(root.send(f"POST {path}/device", Organisation(registry, applied).body("device")), 404)

    root(f"PUT /org/unapprovedorg/{applied['mrn']}", applied | {"name": "Corrected"})
    assert root.send(f"HEAD {path}/approve").status_code == 405
    assert root(f"GET {path}/approve")["name"] == root(f"GET /org/id/{applied['id']}")["name"] == "Corrected"
    refused(root.send(f"GET {path}/approve"))
    refused(root.send(f"PUT /org/unapprovedorg/{applied['mrn']}", applied))
    subjects = {mail.subject for mail in registry.smtp.wait_for(applied["email"], 2)}
    assert subjects == {"Your application was received", "Your organisation was approved"}
    assert registry.smtp.wait_for("desk@operator.test")[0].subject == "An organisation has applied"


@pytest.mark.parametrize("directory", DIRECTORIES)
def test_applications_are_rate_limited(tmp_path, key_rings, directory):
    with lasting_registry(tmp_path, key_rings(0, "internet"), directory, applications_per_hour=2) as registry:
        registry.gateway.start()
        registry.apply(), registry.apply()
        for door in ("oidc", "x509"):
            url, headers = f"{registry.gateway.url}/{door}/api/org/apply", {"X-Forwarded-For": "192.0.2.7"}
            response = requests.post(url, json=application("late"), headers=headers, timeout=60)
            assert_mir_error(registry.gateway, response, 429, "throttle")


def test_an_organisations_name_is_its_alone(registry, org, refused):
    name = org.short_name
    for mrn in [org.mrn, org.mrn.upper(), f"urn:mrn:mcp:entity:idp1:{name}", f"{org.mrn}:fleet"]:
        refused(registry.anonymous.send("POST /org/apply", application(name, mrn=mrn)), 409)
    outer = fresh("o")
    waiting = registry.apply(outer)
    registry.organisation(f"{outer}:fleet")
    refused(registry.root.send(f"GET /org/{waiting['mrn']}/approve"), 409)


def test_faulty_organisation_mrns(registry, root, org, refused):
    tails = ["mcl:org:dma", "mcp:org:idp1", "mcp:org:idp2:x", "mcp:vessel:idp1:x", "mcp:org:idp1:løwe"]
    for tail in [*tails, "mcp:org:idp1:/x", "mcp:org:idp1:x#f", "mcp:org:idp1:x%zz", "mcp:org:idp1:" + "x" * 44]:
        refused(registry.anonymous.send("POST /org/apply", application("x", mrn=f"urn:mrn:{tail}")))
    assert len(registry.apply("x" * 43)["mrn"]) == 64
    assert "differs" in refused(root.send(f"PUT {org.path}", org.record | {"mrn": org.mrn + "x"}))


def test_faulty_entity_mrns(root, org, refused):
    start = org.mrn_of("device", "")
    for mrn in [start, start[:-1], start + "ø", start + "a b", start + "a?=b", start + "%", start + "x" * 255]:
        refused(root.send(f"POST {org.path}/device", org.body("device", mrn=mrn)))
    refused(root.send(f"POST {org.path}/device", org.body("device", mrn=start.replace("idp1", "idp2") + "x")))
    assert "mrnSubsidiary" in refused(root.send(f"POST {org.path}/device", org.body("device", mrnSubsidiary="urn:x")))
    for kind in KINDS:
        refused(root.send(f"POST {org.path}/{kind}", org.body(kind, mrn=org.mrn_of("org", "x"))), check="mrn")
    assert root(f"GET {org.path}/devices")["empty"]


def test_awkward_mrns_are_kept_apart_and_found_again(root, org):
    names = ["s124/busan", "r%c3%b8", "a%2fb", "a/b", "*", "(uid=*)", "a,ou=x+y;z", "a'b&c@d", "..", "x" * 200]
    for name in names:
        vessel = follow(root, root.send(f"POST {org.path}/vessel", org.body("vessel", name)))
        assert vessel["mrn"] == org.mrn_of("vessel", name)
        aboard = org.add("service", vessel=vessel)
        assert root(f"GET {org.path_of('vessel', vessel['mrn'])}/services") == [aboard]
    assert root(f"GET {org.path}/vessels")["totalElements"] == len(names)


def test_mrns_are_lower_cased_and_unique_across_kinds(root, org, refused):
    mrn = org.mrn_of("entity", "one")
    made = org.add("device", mrn=mrn.upper(), mrnSubsidiary="urn:mrn:iala:aton:gb:sco:6789-1")
    assert made["mrn"] == mrn and root(f"GET /org/{org.mrn.upper()}/device/{mrn.upper()}") == made
    for kind in KINDS:
        refused(root.send(f"POST {org.path}/{kind}", org.body(kind, mrn=mrn)), 409)
    refused(root.send(f"GET {org.path}/vessel/{mrn}"), 404)
    refused(root.send(f"DELETE {org.path}/vessel/{mrn}"), 404)
    assert root(f"GET {org.path}/device/{mrn}") == made


@pytest.mark.parametrize("kind", KINDS)
def test_an_entity_is_made_replaced_and_deleted(root, org, refused, kind):
    made = org.add(kind, homeMMSUrl="https://mms.test", id=1, idOrganization=2, unknown=True)
    path, field = org.path_of(kind, made["mrn"]), "lastName" if kind == "user" else "name"
    assert (made["idOrganization"], made["homeMMSUrl"]) == (org.id, "https://mms.test")
    assert made["id"] != 1 and None not in made.values() and "unknown" not in made
    assert "differs" in refused(root.send(f"PUT {path}", made | {"mrn": made["mrn"] + "x"}))

    changed = root.send(f"PUT {path}", made | {field: "Ærø", "homeMMSUrl": None})
    assert (changed.status_code, changed.content) == (200, b"")
    (stored,) = root(f"GET {org.path}/{KINDS[kind]}")["content"]
    assert (stored[field], stored["id"], stored["createdAt"]) == ("Ærø", made["id"], made["createdAt"])
    assert "homeMMSUrl" not in stored
    deleted = root.send(f"DELETE {path}")
    assert (deleted.status_code, deleted.content) == (200, b"")
    refused(root.send(f"GET {path}"), 404)


@pytest.mark.parametrize(
    "kind, field, value",
    [
        ("user", "email", "a@b.test\r\nBcc: c@d.test"),
        ("device", "name", "x" * 2001),
        ("device", "name", "a\0b"),
        ("mms", "url", "javascript:alert(1)"),
        ("mms", "url", "wsx is no address"),
        ("service", "instanceVersion", "1.0"),
        ("service", "oidcAccessType", "implicit"),
        ("service", "oidcRedirectUri", "https://app.test/*"),
        ("service", "oidcRedirectUri", "http://app.test/"),
        ("service", "certDomainName", "a.test/b"),
    ],
    ids=lambda value: value[:20],
)
def test_a_faulty_field_is_named(registry, root, refused, kind, field, value):
    org = registry.operator
    assert field in refused(root.send(f"POST {org.path}/{kind}", org.body(kind, **{field: value})))


def test_errors_have_mirs_shape(root, org, refused):
    response = root.send(f"POST {org.path}/user", {"mrn": org.mrn_of("user", "x"), "firstName": " "})
    blank = "firstName must not be blank, lastName must not be blank, email must not be blank"
    assert refused(response).startswith(blank)
    assert response.json()["path"].endswith("/user") and response.json()["path"].startswith("/oidc/api/org/")
    assert abs(response.json()["timestamp"] / 1000 - time.time()) < 600
    for body in ["", "{", "[]", '{"mrn": 7}', "[" * 5000]:
        refused(root.upload(f"POST {org.path}/device", body, "application/json"))
    refused(root.send(f"POST {org.path}/role", {"permission": "x", "roleName": "ROLE_KING"}))
    refused(root.send(f"GET {org.path}/nothing"), 404)
    refused(root.send(f"PATCH {org.path}"), 405)


def test_a_missing_token_gets_a_challenge(registry, refused):
    """RFC 6750 section 3."""
    response = registry.anonymous.send("GET /orgs")
    refused(response, 401)
    assert response.headers.get("WWW-Authenticate", "").startswith("Bearer")


def test_pages(root, org, refused):
    names = [f"d{number:02}" for number in range(21)]
    for name in names[::2] + names[1::2]:
        org.add("device", name)
    route = f"GET {org.path}/devices"
    assert (root(route)["size"], len(root(route)["content"]), root(route)["last"]) == (20, 20, False)
    pages = [root(route, page=number, size=8, sort="name,desc") for number in range(4)]
    assert [device["name"] for page in pages for device in page.pop("content")] == names[::-1]
    sort = {"sorted": True, "unsorted": False, "empty": False}
    pageable = {"pageNumber": 2, "pageSize": 8, "offset": 16, "paged": True, "unpaged": False, "sort": sort}
    counts = {"totalElements": 21, "totalPages": 3, "number": 2, "size": 8, "numberOfElements": 5}
    assert pages[2] == counts | {"first": False, "last": True, "empty": False, "sort": sort, "pageable": pageable}
    assert (pages[0]["first"], pages[3]["empty"]) == (True, True)
    assert root(route, page=2**32 - 1, size=2**32 - 1)["empty"]
    refused(root.send(route, page="x"))


def test_a_service_is_found_by_the_start_of_its_mrn(root, org):
    org.add("service", "tide:1")
    newest = org.add("service", "tide:2")
    org.add("service", "tides")
    assert root(f"GET {org.path_of('service', org.mrn_of('service', 'tide'))}") == newest
    assert root(f"GET {org.path}/services/{org.mrn_of('service', 'tide:')}")["totalElements"] == 2


def test_a_service_sails_only_on_its_own_organisations_vessel(registry, root, org, refused):
    foreign, own = registry.organisation(org.short_name + "x").add("vessel"), org.add("vessel")
    refused(root.send(f"POST {org.path}/service", org.body("service", vessel=foreign)))
    path = org.path_of("service", org.add("service", vessel=own)["mrn"])
    assert root(f"GET {path}")["vessel"]["mrn"] == own["mrn"]
    root(f"DELETE {org.path_of('vessel', own['mrn'])}")
    assert "vessel" not in root(f"GET {path}")


@pytest.mark.parametrize("part", ["logo", "image"])
def test_logos_and_vessel_images(root, org, refused, part):
    path = f"{org.path}/logo" if part == "logo" else f"{org.path_of('vessel', org.add('vessel')['mrn'])}/vesselImage"

    def post(name):
        headers = {"Authorization": f"Bearer {root.token}"}
        return requests.post(root.url + path, files={name: ("a.html", PNG, "text/html")}, headers=headers, timeout=60)

    def stored():
        response = root.send(f"GET {path}")
        assert response.headers["X-Content-Type-Options"] == "nosniff"
        return response.headers["Content-Type"], response.content

    refused(root.send(f"GET {path}"), 404)
    refused(post("other"))
    assert (post(part).status_code, stored()) == (201, ("image/png", PNG))
    largest = JPEG.ljust(1 << 20, b"x")
    assert root.upload(f"PUT {path}", largest, "image/jpeg").status_code == 200
    for faulty in (b"", b"<svg xmlns='http://www.w3.org/2000/svg'/>", largest + b"x"):
        refused(root.upload(f"PUT {path}", faulty, "image/png"))
    assert stored() == ("image/jpeg", largest)
    root(f"DELETE {path}")
    refused(root.send(f"GET {path}"), 404)


def test_a_deleted_organisation_leaves_nothing_to_its_successor(registry, root, org, refused):
    other, member = registry.organisation(), org.person("ORG_ADMIN")
    made = {kind: org.add(kind) for kind in KINDS}
    root(f"POST {other.path}/agent", {"idActingOrganization": org.id})
    assert root.upload(f"PUT {org.path}/logo", PNG).ok
    root(f"DELETE /org/{segment(org.mrn)}")

    refused(member.send("GET /orgs"), 401)
    assert root(f"GET {other.path}/agents")["empty"]
    successor = registry.organisation(org.short_name)
    assert root(f"GET {successor.path}/roles") == []
    refused(root.send(f"GET {successor.path}/logo"), 404)
    for kind, entity in made.items():
        assert root(f"POST {successor.path}/{kind}", entity)["id"] != entity["id"]


def test_only_a_clients_origin_may_read_answers(root):
    def allowed(origin):
        headers = {"Origin": origin, "Authorization": f"Bearer {root.token}"}
        answers = [requests.request(m, f"{root.url}/orgs", headers=headers, timeout=60) for m in ("OPTIONS", "GET")]
        assert all(answer.ok and "Access-Control-Allow-Credentials" not in answer.headers for answer in answers)
        return {answer.headers.get("Access-Control-Allow-Origin") for answer in answers}

    assert (allowed("https://portal.test"), allowed("https://other.test")) == ({"https://portal.test"}, {None})
