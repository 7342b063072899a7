//! The directory in SQLite: entries as JSON, and an index over the attributes that we search by.

use std::collections::HashSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};

use super::entry::comparable;
use super::{Change, Dn, Entry, Filter, fault};
use crate::refusal::{Outcome, Result};
use crate::sqlite::locked;

/// Reads have their own connection, so that they never wait for a write to reach the disk.
pub struct Embedded {
    reader: Mutex<Connection>,
    writer: Mutex<Connection>,
}

impl Embedded {
    pub fn open(path: &Path, units: &[Entry]) -> Result<Self, String> {
        let open = || crate::sqlite::open(path, &MIGRATIONS).map(Mutex::new);
        let directory = Self { writer: open()?, reader: open()? };
        let cached = locked(&directory.reader).pragma_update(None, "cache_size", -READER_CACHE_KIB);
        cached.map_err(|error| format!("{}: {error}", path.display()))?;
        let add_units =
            |connection: &Connection| units.iter().try_for_each(|unit| insert(connection, unit).map(drop));
        directory.write(add_units).map_err(|refusal| format!("{}: {}", path.display(), refusal.detail))?;
        Ok(directory)
    }

    pub fn get(&self, dn: &Dn) -> Result<Option<Entry>> {
        fetch(&locked(&self.reader), dn).map_err(fault)
    }

    pub fn search(&self, base: &Dn, filter: &Filter, positions: Range<usize>) -> Result<Vec<Entry>> {
        search(&locked(&self.reader), base, filter, positions).map_err(fault)
    }

    /// Counts those that did not exist.
    pub fn add(&self, entries: &[Entry]) -> Result<usize> {
        self.write(|connection| {
            entries.iter().try_fold(0, |added, entry| match fetch(connection, &entry.dn.parent())? {
                Some(_) => Ok(added + usize::from(insert(connection, entry)?)),
                None if fetch(connection, &entry.dn)?.is_some() => Ok(added),
                None => Err("the parent entry does not exist".into()),
            })
        })
    }

    /// Each entry below `base`, parents first, from one state of the directory.
    pub fn for_each(&self, base: &Dn, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut walk = || -> Outcome<()> {
            let connection = locked(&self.reader);
            let mut statement = connection
                .prepare("SELECT dn, attributes FROM entry WHERE key >= ?1 AND key < ?2 ORDER BY key")?;
            let mut rows = statement.query([base.key(), after(&base.key())])?;
            while let Some(row) = rows.next()? {
                visit(read(row)?)?;
            }
            Ok(())
        };
        walk().map_err(fault)
    }

    pub fn modify(&self, dn: &Dn, changes: &[Change]) -> Result<bool> {
        self.write(|connection| {
            let Some(old) = fetch(connection, dn)? else { return Ok(false) };
            let mut entry = old.clone();
            if !changes.iter().all(|change| entry.apply(change)) {
                return Ok(false);
            }
            remove(connection, &old)?;
            insert(connection, &entry)
        })
    }

    pub fn delete(&self, dn: &Dn) -> Result<bool> {
        self.write(|connection| {
            let mut below = connection.prepare_cached("SELECT 1 FROM entry WHERE key > ?1 AND key < ?2")?;
            if below.exists([dn.key(), after(&dn.key())])? {
                return Err("the entry has children".into());
            }
            fetch(connection, dn)?.map_or(Ok(false), |entry| remove(connection, &entry).map(|()| true))
        })
    }

    fn write<T>(&self, work: impl FnOnce(&Connection) -> Outcome<T>) -> Result<T> {
        let mut connection = locked(&self.writer);
        let transaction =
            connection.transaction_with_behavior(TransactionBehavior::Immediate).map_err(fault)?;
        let value = work(&transaction).map_err(fault)?;
        transaction.commit().map(|()| value).map_err(fault)
    }
}

fn fetch(connection: &Connection, dn: &Dn) -> Outcome<Option<Entry>> {
    let mut statement = connection.prepare_cached("SELECT dn, attributes FROM entry WHERE key = ?1")?;
    statement.query_row([dn.key()], |row| Ok(read(row))).optional()?.transpose()
}

fn read(row: &Row<'_>) -> Outcome<Entry> {
    Ok(Entry {
        dn: row.get_ref(0)?.as_str()?.parse()?,
        attributes: serde_json::from_str(row.get_ref(1)?.as_str()?)?,
    })
}

fn insert(connection: &Connection, entry: &Entry) -> Outcome<bool> {
    let key = entry.dn.key();
    let values = params![key, entry.dn.to_string(), serde_json::to_string(&entry.attributes)?];
    if connection.prepare_cached("INSERT OR IGNORE INTO entry VALUES (?1, ?2, ?3)")?.execute(values)? == 0 {
        return Ok(false);
    }
    index(connection, "INSERT OR IGNORE INTO lookup VALUES (?1, ?2, ?3)", entry).map(|()| true)
}

fn remove(connection: &Connection, entry: &Entry) -> Outcome<()> {
    connection.prepare_cached("DELETE FROM entry WHERE key = ?1")?.execute([entry.dn.key()])?;
    index(connection, "DELETE FROM lookup WHERE attribute = ?1 AND value = ?2 AND key = ?3", entry)
}

fn index(connection: &Connection, sql: &str, entry: &Entry) -> Outcome<()> {
    let (mut statement, key) = (connection.prepare_cached(sql)?, entry.dn.key());
    for attribute in INDEXED {
        for value in entry.values(attribute) {
            statement.execute([attribute, &comparable(attribute, value), &key])?;
        }
    }
    Ok(())
}

fn search(
    connection: &Connection,
    base: &Dn,
    filter: &Filter,
    positions: Range<usize>,
) -> Outcome<Vec<Entry>> {
    const SCAN: &str = "SELECT dn, attributes, key FROM entry WHERE key >= ?1 AND key < ?2 ORDER BY key";
    const LOOK_UP: &str = "SELECT dn, attributes, key FROM lookup CROSS JOIN entry USING (key)
        WHERE +key >= ?1 AND +key < ?2 AND attribute = ?3 AND value BETWEEN ?4 AND ?5 ORDER BY value, key";
    let subtree = vec![base.key(), after(&base.key())];
    let queries = match index_ranges(filter) {
        Some(ranges) => {
            ranges.into_iter().map(|range| (LOOK_UP, [subtree.as_slice(), &range].concat())).collect()
        }
        None => vec![(SCAN, subtree)],
    };
    let (mut seen, mut found) = (HashSet::new(), Vec::new());
    for (sql, parameters) in queries {
        let mut statement = connection.prepare_cached(sql)?;
        let mut rows = statement.query(rusqlite::params_from_iter(parameters))?;
        while seen.len() < positions.end
            && let Some(row) = rows.next()?
        {
            let entry = read(row)?;
            if filter.matches(&entry) && seen.insert(row.get::<_, String>(2)?) && seen.len() > positions.start
            {
                found.push(entry);
            }
        }
    }
    Ok(found)
}

/// Stretches of the index (attribute, first value, last value) that hold every match, if there are such.
fn index_ranges(filter: &Filter) -> Option<Vec<[String; 3]>> {
    match filter {
        Filter::Equals(attribute, value) => {
            let value = comparable(attribute, value);
            INDEXED.contains(attribute).then(|| vec![[(*attribute).into(), value.clone(), value]])
        }
        Filter::StartsWith(attribute, start) => {
            let start = comparable(attribute, start);
            INDEXED.contains(attribute).then(|| vec![[(*attribute).into(), start.clone(), after(&start)]])
        }
        Filter::Any(filters) => {
            filters.iter().map(index_ranges).collect::<Option<Vec<_>>>().map(|all| all.concat())
        }
        Filter::All(filters) => filters.iter().find_map(index_ranges),
    }
}

/// Sorts after every text that starts with `prefix`.
fn after(prefix: &str) -> String {
    format!("{prefix}{}", char::MAX)
}

/// Room for the index of 100,000 names. A smaller directory takes less.
const READER_CACHE_KIB: i32 = 16_000;

/// Part of the stored format: a change needs a migration that rebuilds `lookup`.
const INDEXED: [&str; 13] = [
    "uid",
    "sn",
    "givenName",
    "mail",
    "member",
    "uniqueMember",
    "fedgateMemberOf",
    "fedgateCentre",
    "fedgateSource",
    "fedgateSourceGroup",
    "fedgateDomainAdmin",
    "fedgateProfile",
    "fedgateKey",
];

const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE entry (key TEXT PRIMARY KEY, dn TEXT NOT NULL, attributes TEXT NOT NULL);
    CREATE TABLE lookup (attribute TEXT, value TEXT, key TEXT, PRIMARY KEY (attribute, value, key)) WITHOUT ROWID;
"];
