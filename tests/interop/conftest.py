import itertools
import os
import shutil

import pytest
from harness import needs
from harness.browser import Browser
from harness.chromium import chromium, chromium_process  # noqa: F401
from harness.gateway import Gateway, run
from harness.process import SAMPLES
from harness.slapd import Slapd


def pytest_configure(config):
    for area in needs.AREAS:
        config.addinivalue_line("markers", f"{area}: is in tests/interop/{area}")
    for need in needs.NEEDS:
        config.addinivalue_line("markers", f"{need}: is in a module that needs {need}")


def pytest_itemcollected(item):
    for marker in [item.path.parent.name, *needs.of_module(item.path)]:
        item.add_marker(marker)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return failing_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return failing_a_skip_in_ci((yield))


def failing_a_skip_in_ci(report):
    """CI has everything that a test can need, so a skip there would hide a test that no longer runs."""
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"no test may be skipped in CI: {report.longrepr}"
        # pytest would not count an expected failure against the run.
        vars(report).pop("wasxfail", None)
    return report


@pytest.fixture
def stopping():
    """Takes anything with a stop method, and stops it after the test."""
    running = []

    def keep(server):
        running.append(server)
        return server

    yield keep
    for server in reversed(running):
        server.stop()


@pytest.fixture(scope="session")
def key_rings(tmp_path_factory):
    """Key files by gateway number and network, made once: making keys is most of a first start."""
    made = {}

    def ring(number, network):
        if (number, network) not in made:
            gateway = Gateway(tmp_path_factory.mktemp("keys"), [network])
            assert run("keys", "list", cwd=gateway.home).returncode == 0
            made[number, network] = gateway.home / "data" / "keys" / f"{network}.toml"
        return made[number, network]

    return ring


@pytest.fixture
def new_gateway(tmp_path, stopping, key_rings):
    """Makes gateways that are not yet started. No two of one test share a key."""
    numbers, made = itertools.count(), []

    def make(networks=("internet",), **settings):
        number = next(numbers)
        gateway = stopping(Gateway(tmp_path / f"gateway-{number}", networks, **settings))
        (gateway.home / "data" / "keys").mkdir(parents=True)
        for network in networks:
            shutil.copy(key_rings(number, network), gateway.home / "data" / "keys")
        made.append(gateway)
        return gateway

    yield make
    for gateway in made:
        print(gateway.log()[-5000:])
        assert "panicked" not in gateway.log()


@pytest.fixture
def gateway(new_gateway):
    return new_gateway()


@pytest.fixture
def browser():
    return Browser()


@pytest.fixture
def slapd(tmp_path, stopping):
    return stopping(Slapd(tmp_path / "slapd"))


@pytest.fixture
def samples():
    if not SAMPLES.is_dir():
        pytest.skip(f"the vendors' sample files are not at {SAMPLES}; set SAMPLES to use them")
    return SAMPLES
