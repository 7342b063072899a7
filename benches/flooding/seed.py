"""Writes the large directories and the feed without fedgate, and keeps them under target/ for the day."""

import contextlib
import hashlib
import json
import shutil
import sqlite3
import subprocess
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from federation import write_aggregate
from harness import xmlsec
from harness.process import ROOT
from harness.slapd import BASE, Slapd
from logins.rounds import progress

from . import entries
from .entries import Entry, Sizes

CACHE = ROOT / "target" / "floods-cache"
INDEXES = ROOT / "deploy/ldap/indexes.conf"
SOURCES = [Path(__file__), Path(entries.__file__), INDEXES, ROOT / "deploy/ldap/fedgate.schema"]
FORMAT_1 = """
    PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000; PRAGMA user_version = 1;
    CREATE TABLE entry (key TEXT PRIMARY KEY, dn TEXT NOT NULL, attributes TEXT NOT NULL);
    CREATE TABLE lookup (attribute TEXT, value TEXT, key TEXT, PRIMARY KEY (attribute, value, key)) WITHOUT ROWID;
"""
# Those of format 1's indexed attributes that our entries have.
INDEXED = ("uid", "sn", "givenName", "mail", "fedgateMemberOf", "fedgateCentre", "fedgateProfile", "fedgateKey")


def cached(name: str, sizes: Sizes, write: Callable[[Path, Sizes], None]) -> Path:
    """A folder that `write` has filled. Events, quotas and the feed are dated, so it lasts one day."""
    today = CACHE / str(datetime.now(UTC).date())
    for earlier in set(CACHE.glob("*")) - {today}:
        shutil.rmtree(earlier)
    version = hashlib.sha256(repr(sizes).encode() + b"".join(path.read_bytes() for path in SOURCES)).hexdigest()
    folder = today / f"{name}-{version[:12]}"
    if not folder.exists():
        progress(f"seeding {name}: {sizes}")
        unfinished = folder.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        write(unfinished, sizes)
        unfinished.rename(folder)
    return folder


def write_sqlite(folder: Path, sizes: Sizes) -> None:
    with contextlib.closing(sqlite3.connect(folder / "directory.db")) as database:
        database.executescript(FORMAT_1)
        for entry in entries.directory(sizes):
            dn = f"{entry.dn},dc=fedgate"
            key = ",".join(reversed(dn.lower().split(","))) + ","
            attributes = {name.lower(): values for name, values in entry.attributes.items()}
            text = json.dumps(attributes, separators=(",", ":"), sort_keys=True)
            database.execute("INSERT INTO entry VALUES (?, ?, ?)", (key, dn, text))
            lookups = [(name, value.lower(), key) for name in INDEXED for value in entry.attributes.get(name, [])]
            database.executemany("INSERT INTO lookup VALUES (?, ?, ?)", lookups)
        database.commit()
    (folder / "directory.db").chmod(0o600)


def ldif(entry: Entry) -> str:
    lines = "".join(f"{name}: {value}\n" for name, values in entry.attributes.items() for value in values)
    return f"dn: {entry.dn},{BASE}\n{lines}\n"


def stopped_slapd(home: Path) -> Slapd:
    """Configured, and with no database yet."""
    slapd = Slapd(home, "loglevel 0", f"maxsize {16 << 30}\n{INDEXES.read_text()}")
    slapd.stop()
    for path in (home / "db").iterdir():
        path.unlink()
    return slapd


def write_mdb(folder: Path, sizes: Sizes) -> None:
    home = stopped_slapd(folder / "slapd").home
    with (home / "seed.ldif").open("w") as file:
        file.write(f"dn: {BASE}\nobjectClass: organization\nobjectClass: dcObject\ndc: example\no: example\n\n")
        file.writelines(map(ldif, entries.directory(sizes)))
    subprocess.run(["/usr/sbin/slapadd", "-q", "-f", home / "slapd.conf", "-l", home / "seed.ldif"], check=True)
    # slapadd -q leaves a sparse file as long as `maxsize`, which `cp` keeps sparse.
    (home / "db/data.mdb").rename(folder / "data.mdb")
    shutil.rmtree(home)


def write_feed(folder: Path, sizes: Sizes) -> None:
    signer = xmlsec.key("federation")
    write_aggregate(folder / "aggregate.xml", sizes.entities, signer)
    shutil.copy(signer.cert_file, folder / "signer.pem")


def copy(source: Path, folder: Path) -> None:
    """Synced, so that the kernel does not write it out during a measurement."""
    folder.mkdir(mode=0o700, exist_ok=True)
    subprocess.run(["cp", "--sparse=always", "--preserve=mode", source, folder], check=True)
    subprocess.run(["sync", folder / source.name], check=True)
