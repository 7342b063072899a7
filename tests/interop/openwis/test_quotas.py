"""Daily quotas, blacklisting, and the mail that they send."""

import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from harness.api import DIRECTORIES, A, Api, B, Domain, assert_problem, command, fresh, lasting_domain, machine, segment
from harness.gateway import run
from harness.process import eventually
from harness.smtp import SENDER, Smtp, parse

LIMITS = {"warn_files": 10, "block_files": 30, "warn_bytes": 1000, "block_bytes": 3000}
ADMIN, ROOT = "admin-a@example.org", "root@example.org"


@pytest.fixture(scope="module")
def smtp():
    listener = Smtp()
    yield listener
    listener.stop()


@pytest.fixture(scope="module", params=DIRECTORIES)
def domain(request, tmp_path_factory, key_rings, smtp):
    home, settings = tmp_path_factory.mktemp("quotas"), {"quotas": LIMITS, "mail": smtp.table()}
    with lasting_domain(home, key_rings(0, "internet"), request.param, **settings) as domain:
        client = machine(domain.gateway, "data", "api:quotas", A)
        domain.start(client.id)
        domain.data = Api.of_client(client)
        domain.user(profile="Administrator", email=ADMIN)
        domain.user(profile="Administrator", email="locked@example.org", locked=True)
        domain.user(centre=None, domain_admin=True, email=ROOT)
        yield domain


def customer(domain):
    name = fresh()
    return domain.user(name, email=f"{name}@example.org")


def report(api, name, files=0, volume=0, report_id=None, centre=A):
    body = {"id": report_id or fresh(), "files": files, "bytes": volume}
    return api(f"POST /centres/{centre}/quotas/{segment(name)}/reports", body)


def state(quota):
    return quota["files"], quota["bytes"], quota["warned"], quota["reason"]


def mails_about(domain, smtp, name):
    """Recipient and kind of all mail about this user, once the queue is empty."""
    eventually(lambda: "fedgatekey: mail\n" not in domain.gateway.command("export").stdout.lower(), 60)
    kind = {True: "blacklisted", False: "warning"}
    mails = [mail for mail in smtp.mails if name in mail.subject]
    return sorted((to, kind["blacklisted" in mail.subject]) for mail in mails for to in mail.recipients)


def expected(name, warnings, blacklistings, admin=ADMIN):
    own = f"{name}@example.org"
    return sorted([(own, "warning")] * warnings + [(own, "blacklisted"), (admin, "blacklisted")] * blacklistings)


@pytest.mark.parametrize(("files", "volume", "reason"), [(1, 0, "files"), (0, 1, "volume")])
def test_reaching_a_threshold_warns_once_then_blacklists_once(domain, smtp, files, volume, reason):
    name, total = customer(domain), 0
    warn, block = (10, 30) if files else (1000, 3000)
    steps = [(warn - 1, False, None), (warn, True, None), (block - 1, True, None), (block, True, reason)]
    for reached, warned, why in [*steps, (block + 1, True, reason)]:
        quota = report(domain.data, name, files * (reached - total), volume * (reached - total))
        total = reached
        assert state(quota) == (files * total, volume * total, warned, why)
        assert quota["blacklisted"] == bool(why)
        assert domain.data(f"GET /centres/{A}/quotas/{name}") == quota
    assert mails_about(domain, smtp, name) == expected(name, 1, 1)
    assert SENDER in smtp.to(f"{name}@example.org")[0].message["From"]
    event = domain.root("GET /audit", q=name)["items"][0]
    assert (event["actor"], event["action"], event["detail"]) == ("client:data", "quota.blacklist", reason)


def test_fifty_concurrent_reports_and_their_retries_count_exactly(domain, smtp):
    name = customer(domain)
    with ThreadPoolExecutor(50) as pool:
        list(pool.map(lambda number: report(domain.data, name, 1, 7, f"delivery-{number // 2}"), range(100)))
    assert state(domain.data(f"GET /centres/{A}/quotas/{name}")) == (50, 350, True, "files")
    assert mails_about(domain, smtp, name) == expected(name, 1, 1)


def test_reports_from_several_processes_count_exactly(domain, smtp):
    name = customer(domain)

    def send(number):
        if number % 4:
            return report(domain.data, name, 1)
        arguments = ["quota", "report", A, name, "--id", str(number), "--files", "1"]
        assert run(*arguments, cwd=domain.gateway.home).returncode == 0

    with ThreadPoolExecutor(12) as pool:
        list(pool.map(send, range(50)))
    assert state(domain.data(f"GET /centres/{A}/quotas/{name}")) == (50, 0, True, "files")
    assert mails_about(domain, smtp, name) == expected(name, 1, 1)


def test_a_retry_counts_once_however_user_and_centre_are_spelled(domain):
    name, other = customer(domain), customer(domain)
    first = report(domain.data, name, 2, 5, "same")
    assert report(domain.data, name.upper(), 2, 5, "same", A.lower()) == first
    assert report(domain.data, name, 2, 5, "SAME")["files"] == 4
    assert report(domain.data, other, 2, 5, "same")["files"] == 2


def test_blacklisting_lasts_until_lifted_and_thresholds_then_count_anew(domain, smtp):
    name = customer(domain)
    path = f"/centres/{A}/quotas/{name}"
    report(domain.data, name, 30)
    domain.root(f"PUT {path}/limits", LIMITS | {"block_files": 1000})
    assert report(domain.data, name, 1)["blacklisted"]
    domain.root(f"DELETE {path}/limits")
    assert not domain.root(f"DELETE {path}/blacklisting")["blacklisted"]
    assert state(report(domain.data, name, 29)) == (60, 0, True, None)
    assert state(report(domain.data, name, 1)) == (61, 0, True, "files")
    assert mails_about(domain, smtp, name) == expected(name, 1, 2)


def test_each_centre_counts_apart_and_the_domain_stands_in_for_missing_administrators(domain, smtp):
    name = customer(domain)
    assert report(domain.root, name, 30, centre=B)["blacklisted"]
    assert state(domain.data(f"GET /centres/{A}/quotas/{name}")) == (0, 0, False, None)
    assert mails_about(domain, smtp, name) == expected(name, 0, 1, ROOT)


def test_counts_neither_wrap_nor_go_down(domain):
    name, most = domain.user(), 2**64 - 1
    path = f"/centres/{A}/quotas/{name}"
    assert [report(domain.data, name, 0, most)["bytes"] for _ in range(2)] == [most, most]
    for body, check in [({"id": "x", "files": -1, "bytes": 0}, "input"), ({"id": "", "files": 1, "bytes": 0}, "quota")]:
        assert_problem(domain.gateway, domain.data.send(f"POST {path}/reports", body), 400, check)
    for limits in ({"warn_files": 0}, {"warn_bytes": 3001}):
        assert_problem(domain.gateway, domain.root.send(f"PUT {path}/limits", LIMITS | limits), 400, "quota")
    assert_problem(domain.gateway, domain.data.send(f"GET /centres/{A}/quotas/nobody"), 404, "not-found")


def test_quotas_through_the_commands(domain, smtp):
    gateway, name = domain.gateway, customer(domain)
    assert command(gateway, "quota", "limits", A, name, "--warn-files", "2")["limits"] == LIMITS | {"warn_files": 2}
    quota = command(gateway, "quota", "report", A, name, "--id", "1", "--files", "2", "--bytes", "9")
    assert state(quota) == (2, 9, True, None)
    assert command(gateway, "quota", "limits", A, name)["limits"] == LIMITS
    assert command(gateway, "quota", "blacklist", A, name)["reason"] == "administrator"
    listed = command(gateway, "quota", "list", A)
    assert command(gateway, "quota", "show", A, name) in listed
    assert listed == sorted(listed, key=lambda quota: not quota["blacklisted"])
    assert not command(gateway, "quota", "lift", A, name)["blacklisted"]
    assert mails_about(domain, smtp, name) == expected(name, 1, 1)


def test_a_user_name_stays_text_in_mail(domain, smtp):
    texts = ["<b>Zoë</b>&amp;{files}", "=?utf-8?q?Bcc=3A_x?=", "x =?utf-8?q?urgent=0D=0A?= y", "é" * 100]
    names = {f"{fresh()}@example.org": text for text in texts}
    for address, name in names.items():
        made = domain.root.send("POST /users", {"username": name, "email": address})
        # Refusing such a name is as safe as quoting it.
        if "=" in name and made.status_code == 400:
            continue
        report(domain.data, name, 10)
        (mail,) = smtp.wait_for(address)
        assert (mail.recipients, mail.message.get_content_type()) == ([address], "text/plain")
        assert name in mail.text
        # A space may be put in to break up what reads as an encoded word.
        assert mail.subject.replace(" ", "") == f"{A}: {name} is nearing the daily quota".replace(" ", "")


def is_put_off(gateway):
    """Whether the one queued mail has failed and is not being tried now, when a stop would leave it claimed."""
    ldif = gateway.command("export").stdout.replace("\n ", "")
    mail = json.loads(re.search(r'\{.*"sealed".*\}', ldif)[0])
    wait = datetime.fromisoformat(mail["due"]) - datetime.now(UTC)
    return mail["attempts"] > 0 and 1 < wait.total_seconds() < 60


@pytest.mark.parametrize("directory", DIRECTORIES)
def test_mail_waits_out_a_dead_server_and_a_restart(tmp_path, key_rings, stopping, directory):
    smtp = stopping(Smtp())
    smtp.stop()
    with lasting_domain(tmp_path, key_rings(0, "internet"), directory, quotas=LIMITS, mail=smtp.table()) as domain:
        name = customer(domain.start())
        report(domain.root, name, 10, report_id="once")
        eventually(lambda: is_put_off(domain.gateway))
        domain.gateway.stop(signal.SIGTERM)
        smtp.start()
        domain.gateway.start()
        assert report(domain.root, name, 10, report_id="once")["files"] == 10
        assert mails_about(domain, smtp, name) == expected(name, 1, 0)
        assert f"{name}@example.org" not in domain.gateway.log()


def test_a_refused_mail_is_retried_since_the_relay_may_be_at_fault(domain, smtp):
    later, never, before = customer(domain), customer(domain), len(domain.gateway.log())
    smtp.refusals = {f"{later}@example.org": "451 later", f"{never}@example.org": f"550 no {never}@example.org"}
    for name in (later, never):
        report(domain.data, name, 10)
    eventually(lambda: all(code in domain.gateway.log()[before:] for code in ("SMTP 451", "SMTP 550")))
    smtp.refusals = {}
    for name in (later, never):
        assert mails_about(domain, smtp, name) == expected(name, 1, 0)
    assert "@example.org" not in domain.gateway.log()[before:]


def test_without_a_server_mail_is_written_to_private_files(gateway):
    domain = Domain(gateway).start()
    name = customer(domain)
    limits = report(domain.root, name, 50)["limits"]
    assert limits == {"warn_files": 50, "block_files": 100, "warn_bytes": 50_000_000, "block_bytes": 100_000_000}
    (path,) = eventually(lambda: list(gateway.home.glob("data/mail/*.eml")))
    message = parse(path.read_bytes())
    assert message["To"] == f"{name}@example.org" and "50 files" in message.get_content()
    assert path.stat().st_mode & 0o077 == 0
