"""SQLite, slapd and Redis as text, and back."""

import contextlib
import json
import sqlite3
import subprocess
import tempfile
from pathlib import Path

from .redis import Redis
from .slapd import Slapd

# The scripts carry values in hex, since redis-cli is for text.
READ = (
    "return cjson.encode({redis.call('HGET', KEYS[1], 'e'), (redis.call('HGET', KEYS[1], 'v')"
    ":gsub('.', function(byte) return string.format('%02x', byte:byte()) end)), redis.call('HLEN', KEYS[1])})"
)
WRITE = (
    "for key, fields in pairs(cjson.decode(ARGV[1])) do "
    "if type(fields) == 'string' then redis.call('SET', key, fields) else redis.call('HSET', key, 'e', fields.e, 'v', "
    "(fields.v:gsub('..', function(pair) return string.char(tonumber(pair, 16)) end))) end end"
)


def dump_sqlite(path: Path) -> str:
    with contextlib.closing(sqlite3.connect(path)) as database:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        return "\n".join([f"PRAGMA user_version = {version};", *database.iterdump(), ""])


def load_sqlite(path: Path, dump: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(dump)


def changes_between(old: str, new: str) -> str:
    """SQL that turns one dump's database into the other's, which is checked."""
    known = set(old.splitlines())
    changes = "".join(f"{line.replace('INSERT', 'REPLACE', 1)}\n" for line in new.splitlines() if line not in known)
    with tempfile.TemporaryDirectory() as folder:
        load_sqlite(Path(folder, "db"), old + changes)
        assert sorted(dump_sqlite(Path(folder, "db")).splitlines()) == sorted(new.splitlines())
    return changes


def dump_logs(data: Path) -> str:
    """The store's changes that have not settled, in hex."""
    logs = {path.name: path.read_bytes().hex() for path in sorted(data.glob("state.db-log-*"))}
    assert any(logs.values())
    return json.dumps(logs, indent=1) + "\n"


def load_logs(data: Path, dump: str) -> None:
    for name, content in json.loads(dump).items():
        (data / name).write_bytes(bytes.fromhex(content))


def dump_slapd(server: Slapd) -> str:
    command = ["/usr/sbin/slapcat", "-f", str(server.home / "slapd.conf"), "-o", "ldif-wrap=no"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def load_slapd(server: Slapd, dump: str) -> None:
    """By slapadd, which keeps each entryUUID."""
    server.stop()
    command = ["/usr/sbin/slapadd", "-f", str(server.home / "slapd.conf")]
    result = subprocess.run(command, input=dump, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    server.start()


def dump_redis(server: Redis) -> str:
    """A string as it is; a hash as its expiry `e`, and its value `v` in hex."""
    found: dict[str, str | dict[str, str]] = {}
    for key in sorted(server.cli("keys", "*").split()):
        if server.cli("type", key) == "string":
            found[key] = server.cli("get", key)
        else:
            expiry, value, fields = json.loads(server.cli("eval", READ, "1", key))
            assert fields == 2, f"{key} has a field that would be lost"
            found[key] = {"e": expiry, "v": value}
    return json.dumps(found, indent=1) + "\n"


def load_redis(server: Redis, dump: str) -> None:
    server.cli("eval", WRITE, "0", dump)
