"""`init`, `check`, and the ways in which settings arrive."""

import re

import pytest
from harness.authority import Authority
from harness.gateway import run
from harness.oidc import Client
from harness.process import free_port
from harness.saml import Idp, Sp

NETWORK = '[networks.internet]\nurl = "http://127.0.0.1:8080"\nlisten = "127.0.0.1:8080"\n'
DIRECTORY = '[directory]\nurl = "ldap://127.0.0.1"\nbase = "dc=example"\nbind_dn = "cn=admin"\n'
CLIENT = '[[oidc_client]]\nid = "wiki"\nsecret = "…"\nredirect_uris = ["https://wiki.example.org/callback"]\n'
CIRCLE = 'network = "internet"\nproviders = ["local"]\nservices = ["wiki"]\n'
SOUND = {"fedgate.toml": NETWORK, "metadata/wiki.toml": CLIENT, "circles/all.toml": CIRCLE}


def check(home, files):
    for name, content in files.items():
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return run("check", cwd=home)


def places(result):
    assert result.returncode == 1, result.stdout
    return sorted(re.findall(r"^error: (\S+): ", result.stderr, re.MULTILINE))


def test_init_writes_a_sound_start_and_overwrites_nothing(tmp_path):
    assert run("init", "new/site", cwd=tmp_path).returncode == 0
    result = run("check", "--config", tmp_path / "new/site/fedgate.toml")
    assert (result.returncode, result.stderr) == (0, "")
    assert not (tmp_path / "new/site/data").exists()

    (tmp_path / "new/site/fedgate.toml").write_text("mine")
    again = run("init", cwd=tmp_path / "new/site")
    assert again.returncode == 1 and "exists already" in again.stderr
    assert (tmp_path / "new/site/fedgate.toml").read_text() == "mine"


def test_the_examples_of_init_load_once_uncommented(tmp_path):
    run("init", cwd=tmp_path)
    for path in tmp_path.rglob("*.toml"):
        text, examples = re.subn(r"^# (?=\[|\w+ = )", "", path.read_text(), flags=re.MULTILINE)
        assert examples
        path.write_text(text.replace('"http://127.0.0.1:8080"', '"https://sso.example.org"'))
    idp, authority = Idp(), Authority(tmp_path / "tls")
    idp.id = "https://idp.example.org/saml"
    result = check(tmp_path, {"metadata/idp.xml": idp.metadata(), "metadata/federation.pem": authority.ca.read_text()})
    assert result.returncode == 0, result.stderr
    assert "networks: 2, circles: 1, providers: 3, services: 1, feeds: 1" in result.stdout


def test_three_short_files_and_the_partners_metadata_are_a_complete_set_up(gateway, browser):
    idp, portal, wiki = Idp(), Sp(), Client(gateway, secret="…")
    idp.id, portal.id = "https://idp.example.org/saml", "https://portal.example.org/sp"
    idp.install(gateway), portal.install(gateway)
    wiki.redirect_uri = "https://wiki.example.org/callback"
    gateway.write_settings = lambda: None
    gateway.write("fedgate.toml", NETWORK.replace("8080", str(gateway.ports["internet"])))
    gateway.write("metadata/wiki.toml", CLIENT)
    gateway.write(
        "circles/global-internet.toml",
        'network = "internet"\n'
        'providers = ["https://idp.example.org/saml", "local"]\n'
        'services = ["https://portal.example.org/sp", "wiki"]\n',
    )
    gateway.start()
    assert wiki.claims(idp.answer(browser, browser.choose(wiki.login(browser), idp.id)))["email"] == "pat@idp.test"
    assert portal.response(portal.login(browser, gateway.url)).status == ["Success"]


FAULTS = [
    ("fedgate.toml", 'clock_skwe = "1m"\n' + NETWORK, 1, "did you mean `clock_skew`?"),
    ("fedgate.toml", NETWORK.replace("listen", "lisen"), 3, "did you mean `listen`?"),
    ("fedgate.toml", NETWORK + "[session]\n", 4, "did you mean `sessions`?"),
    ("fedgate.toml", NETWORK + "tls = \n", 4, "correct the TOML syntax"),
    ("fedgate.toml", NETWORK + "[domain]\n[domain]\n", 5, "`domain` stands earlier"),
    ("metadata/wiki.toml", CLIENT + 'secret = "another"\n', 5, "`secret` stands earlier"),
    ("fedgate.toml", NETWORK.replace("//127.0.0.1", "//sso.example.org"), 2, "must use https"),
    ("fedgate.toml", NETWORK.replace('"127.0.0.1:8080"', '"8080"'), 3, "127.0.0.1:"),
    ("fedgate.toml", NETWORK + NETWORK.replace("internet", "rmdcn").replace('"127.0.0.1', '"0.0.0.0'), 5, "its own"),
    ("fedgate.toml", NETWORK + 'common_domain = "example.org"\n', 4, "use a parent of `url`"),
    ("fedgate.toml", NETWORK + '[sessions]\nidle = "soon"\n', 5, '"15m"'),
    ("fedgate.toml", NETWORK + "[sessions]\nidle = 0\n", 5, 'give at least "1s"'),
    ("fedgate.toml", NETWORK + "[passwords]\nfailures_per_account = 0\n", 5, "at least 1"),
    ("fedgate.toml", NETWORK + DIRECTORY, 4, "`bind_password` is missing; add it"),
    ("fedgate.toml", NETWORK + DIRECTORY + 'bind_password_file = "absent"\n', 8, "check the path"),
    ("fedgate.toml", NETWORK + DIRECTORY.replace("dc=", "") + 'bind_password = "x"\n', 6, "dc=example,dc=org"),
    ("circles/all.toml", CIRCLE.replace("internet", "intrenet"), 1, "did you mean `internet`?"),
    ("circles/all.toml", CIRCLE.replace('["wiki"]', '[\n"wiki",\n"wikki",\n]'), 5, "did you mean `wiki`?"),
    ("circles/all.toml", CIRCLE.replace("local", "wiki"), 2, "move it to the other list"),
    ("circles/all.toml", CIRCLE.replace("local", "feed:edugain"), 2, "add a [[feed]]"),
    ("circles/all.toml", CIRCLE + 'release = ["mail"]\n', 4, "our name for it is `email`"),
    ("circles/all.toml", CIRCLE + 'release = ["userPassword"]\n', 4, "unknown attribute"),
    ("metadata/wiki.toml", CLIENT.replace("secret", "secert"), 3, "did you mean `secret`?"),
    ("metadata/wiki.toml", CLIENT.replace("…", ""), 3, "openssl rand"),
    ("metadata/wiki.toml", CLIENT.replace("https", "http"), 4, "give a whole https address"),
    ("metadata/wiki.toml", CLIENT + 'secret_file = "fedgate.toml"\n', 5, "keep one"),
    ("fedgate.toml", "limits.requests_per_second = -1\n" + SOUND["fedgate.toml"], 1, "not negative"),
    ("metadata/wiki.toml", CLIENT + CLIENT, 6, "taken"),
    ("metadata/wiki.toml", CLIENT + "native = \n", 5, "correct the TOML syntax"),
    ("metadata/wiki.toml", CLIENT + '[[entity]]\nid = "nobody"\n', 6, "entity ID of a SAML partner"),
]


@pytest.mark.parametrize(("file", "text", "line", "remedy"), FAULTS, ids=[fault[3] for fault in FAULTS])
def test_one_fault_is_reported_once_with_file_line_and_remedy(tmp_path, file, text, line, remedy):
    result = check(tmp_path, SOUND | {file: text})
    assert places(result) == [f"{file}:{line}"], result.stderr
    assert remedy in result.stderr


def test_faults_in_several_files_are_reported_in_one_run_and_stop_serve(tmp_path):
    files = {
        "fedgate.toml": "colour = 1\n" + NETWORK + '[sessions]\nidle = "soon"\nabsolut = "1h"\n',
        "metadata/wiki.toml": CLIENT + 'pairwise = "perhaps"\n',
        "metadata/broken.xml": "<EntityDescriptor",
        "circles/all.toml": CIRCLE.replace("local", "locale"),
    }
    expected = ["circles/all.toml:2", "fedgate.toml:1", "fedgate.toml:6", "fedgate.toml:7"]
    expected += ["metadata/broken.xml", "metadata/wiki.toml:5"]
    assert places(check(tmp_path, files)) == expected
    assert "fedgate.toml:1" in places(run("serve", cwd=tmp_path))
    (tmp_path / "fedgate.toml").write_text(NETWORK)
    assert "circles/all.toml:2" in places(run("serve", cwd=tmp_path))


def test_a_missing_key_does_not_hide_the_faults_of_other_tables(tmp_path):
    files = {
        "fedgate.toml": NETWORK + DIRECTORY + '[sessions]\nidle = "soon"\n',
        "metadata/more.toml": '[[oidc_provider]]\nid = "one"\n[[oidc_provider]]\nid = "two"\n',
    }
    expected = {"fedgate.toml:4", "fedgate.toml:9", "metadata/more.toml:1", "metadata/more.toml:3"}
    assert set(places(check(tmp_path, SOUND | files))) == expected


def test_a_fault_does_not_show_a_secret(tmp_path):
    for secret in ("20252025", '"20252025', '["20252025"]'):
        result = check(tmp_path, SOUND | {"metadata/wiki.toml": CLIENT.replace('"…"', secret)})
        assert "metadata/wiki.toml:3" in places(result) and "20252025" not in result.stderr


def test_without_settings_the_remedy_is_init(tmp_path):
    result = check(tmp_path, {})
    assert places(result) == ["fedgate.toml"] and "fedgate init" in result.stderr


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-8", "\r"), ("utf-16-le", "\r\n"), ("utf-16-be", "\r\n")],
)
def test_files_from_any_editor_load_and_keep_their_line_numbers(tmp_path, encoding, line_end):
    def saved(files):
        mark = "\ufeff" if "16" in encoding else ""
        return {name: (mark + text.replace("\n", line_end)).encode(encoding) for name, text in files.items()}

    assert "services: 1" in check(tmp_path, saved(SOUND)).stdout
    assert places(check(tmp_path, saved({"circles/all.toml": CIRCLE + "colour = 1\n"}))) == ["circles/all.toml:4"]


def test_the_environment_overrides_the_file_and_adds_tables(gateway, browser, slapd):
    port = gateway.ports["internet"] = free_port()
    gateway.urls["internet"] = f"http://127.0.0.1:{port}"
    idp, wiki = Idp().install(gateway), Client(gateway)
    gateway.circle("all", [idp.id], [wiki.id])
    gateway.settings["directory"] = {"bind_password": "outdated"}
    gateway.write("bind.secret", slapd.table()["bind_password"] + "\n")
    env = {f"FEDGATE_DIRECTORY__{key.upper()}": slapd.table()[key] for key in ("url", "base", "bind_dn")}
    env |= {
        "FEDGATE_DIRECTORY__BIND_PASSWORD_FILE": "bind.secret",
        "FEDGATE_NETWORKS__INTERNET__URL": gateway.url,
        "FEDGATE_NETWORKS__INTERNET__LISTEN": f"127.0.0.1:{port}",
        "FEDGATE_PASSWORDS__FAILURES_PER_ACCOUNT": "5",
        "FEDGATE_TRUSTED_PROXIES": '["127.0.0.1"]',
        "FEDGATE_KEYS_DIR": "shared-keys",
        "FEDGATE_PORT": "tcp://as-a-container-platform-sets-it",
    }
    gateway.start(env)
    assert wiki.claims(idp.answer(browser, wiki.login(browser)))["iss"] == gateway.url
    assert "pat@idp.test" in slapd.search("(sn=Doe)")
    assert (gateway.home / "shared-keys" / "internet.toml").exists()


def test_a_fault_in_the_environment_names_the_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDGATE_SESSIONS__IDEL", "1h")
    result = check(tmp_path, SOUND)
    assert places(result) == ["FEDGATE_SESSIONS__IDEL"] and "did you mean `idle`?" in result.stderr


@pytest.mark.parametrize("content", [b"from a file\n", b"\xef\xbb\xbffrom a file\r\n", "from a file".encode("utf-16")])
def test_a_secret_comes_from_its_file_twin(gateway, content):
    wiki = Client(gateway, secret=None, secret_file="wiki.secret", grant_types=["client_credentials"])
    gateway.write("wiki.secret", content)
    gateway.circle("all", ["local"], [wiki.id])
    gateway.start()
    for wiki.secret, status in [("from a file", 200), ("wiki.secret", 401)]:
        assert wiki.call("token", grant_type="client_credentials").status_code == status
