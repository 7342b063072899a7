"""Under continuous logins a node is killed, the Redis master fails over and slapd restarts."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import requests
from cryptography import x509
from harness.api import fresh
from harness.browser import Browser, Departure
from harness.cluster import Cluster, certify_new_device, readiness, site_admin, twin
from harness.oidc import Client, Provider, verified_claims
from harness.process import eventually
from harness.redis import Sentinels
from harness.saml import MAIL, Idp

PAUSE, MOST = 0.2, 1000


@dataclass
class Attempt:
    """One new person's login, whose steps can be repeated as a thief of its messages and cookies would."""

    email: str
    deliver: object = None
    code: str | None = None
    codes: int = 0
    redemptions: int = 0
    succeeded: bool = False

    def present_answer(self, wiki):
        page = self.deliver()
        if isinstance(page, Departure):
            self.code, self.codes = wiki.answer(page)["code"], self.codes + 1
        return page

    def present_code(self, wiki):
        answer = wiki.redeem(self.code)
        if answer.ok:
            self.redemptions += 1
            assert verified_claims(wiki.gateway_url, answer.json()["id_token"], wiki.id)["email"] == self.email
        return answer


class Traffic:
    def __init__(self, cluster, wiki, idp, op, admin):
        self.cluster, self.wiki, self.idp, self.op, self.admin = cluster, wiki, idp, op, admin
        self.attempts, self.certificates, self.locked_out, self.ended = [], [], [], threading.Event()

    def repeat(self, work, pause):
        for _ in range(MOST):
            work()
            if self.ended.wait(pause):
                return

    def login(self, provider):
        name, browser, wiki = fresh(), Browser(), self.wiki
        attempt = Attempt(f"{name}@idp.test")
        page = wiki.login(browser, idp_hint=provider.id)
        if isinstance(page, Departure):
            attempt.deliver = self.answer(provider, browser, page, name, attempt.email)
            page = attempt.present_answer(wiki)
        if attempt.code:
            page = attempt.present_code(wiki)
        attempt.succeeded = attempt.redemptions == 1
        self.attempts.append(attempt)

    def answer(self, provider, browser, page, name, email):
        if provider is self.op:
            provider.userinfo["sub"], unsent = name, Browser()
            unsent.stop_at = lambda url: True
            callback = provider.answer(unsent, page, sub=name, email=email).url
            return lambda: twin(browser).get(callback)
        request = provider.request(page)
        xml = provider.response(request, provider.assertion(request, name_id=name, attributes={MAIL: [email]}))
        return lambda: provider.deliver(twin(browser), request, xml)

    def locked_login(self):
        browser = Browser()
        page = self.wiki.login(browser, idp_hint="local")
        if page.status_code == 200:
            self.locked_out.append(browser.sign_in(page).status_code)

    def certify(self):
        answer = certify_new_device(self.admin)
        if answer.ok:
            self.certificates.append(answer.text)

    def await_calm(self):
        """Until both nodes are ready, and ten more logins and a certificate have succeeded."""
        eventually(lambda: all(readiness(address) == "ready" for address in self.cluster.addresses), 120)
        logins, certificates = len(self.attempts), len(self.certificates)
        eventually(lambda: sum(attempt.succeeded for attempt in self.attempts[logins:]) >= 10, 120)
        eventually(lambda: len(self.certificates) > certificates, 60)

    def await_attempts(self, count):
        before = len(self.attempts)
        eventually(lambda: len(self.attempts) >= before + count, 120)

    def replay(self, attempts):
        for attempt in attempts:
            if attempt.code:
                assert attempt.present_code(self.wiki).status_code in (200, 400)
            if attempt.deliver:
                assert attempt.present_answer(self.wiki).status_code < 500
        assert [attempt for attempt in attempts if attempt.codes > 1 or attempt.redemptions > 1] == []


def test_faults_under_continuous_logins_admit_no_one_wrongly_and_lose_nothing(
    tmp_path, key_rings, stopping, slapd, capsys
):
    redis = stopping(Sentinels(tmp_path))
    store, directory = {"url": redis.url(), "replicas": 1}, slapd.table()
    settings = {"store": store, "directory": directory, "registry": {"ipid": "idp1"}}
    cluster = stopping(Cluster(tmp_path, key_rings(0, "internet"), **settings))
    gateway = cluster.gateway
    wiki, idp, op = Client(gateway), Idp().install(gateway), stopping(Provider(gateway))
    gateway.circle("all", [idp.id, op.id, "local"], [wiki.id])
    gateway.add_user()
    assert gateway.command("user", "lock", "alice").returncode == 0
    console = cluster.found_registry()
    traffic = Traffic(cluster.start(), wiki, idp, op, site_admin(console))

    def restart(server):
        server.stop()
        traffic.await_attempts(10)
        server.start()

    def kill_master():
        master = redis.master()
        master.stop()
        eventually(lambda: redis.master() is not master, 120)

    faults = {
        "no fault": lambda: None,
        "node killed": lambda: restart(cluster.nodes[1]),
        "Redis master killed": kill_master,
        "slapd killed": lambda: restart(slapd),
    }
    phases, done = {}, 0
    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(traffic.repeat, lambda p=p: traffic.login(p), PAUSE) for p in (idp, op)]
        workers += [pool.submit(traffic.repeat, work, PAUSE * 2) for work in (traffic.locked_login, traffic.certify)]
        try:
            for name, fault in faults.items():
                fault()
                traffic.await_calm()
                phases[name] = traffic.attempts[done:]
                done += len(phases[name])
        finally:
            traffic.ended.set()
            for worker in workers:
                worker.result()

    with capsys.disabled():
        for name, attempts in phases.items():
            print(f"\n{name}: {sum(not a.succeeded for a in attempts)} of {len(attempts)} logins failed", end="")
        print(f"\n{len(traffic.certificates)} certificates issued")
    assert not all(attempt.succeeded for attempt in phases["slapd killed"])
    assert 403 in traffic.locked_out and set(traffic.locked_out) <= {403, 502, 503}
    assert {attempt.email for attempt in traffic.attempts if attempt.code} <= cluster.emails()
    traffic.replay(traffic.attempts)
    for chain in traffic.certificates:
        serial = x509.load_pem_x509_certificate(chain.encode()).serial_number
        found = requests.get(f"{cluster.url}/secom/v1/publicKey/{serial}", timeout=60)
        assert found.ok and found.text.split("-----")[2].split() == chain.split("-----")[2].split(), found.text
