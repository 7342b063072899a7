//! The settled records, in SQLite.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};

use super::log::Mark;
use super::{Changes, Key, Record, apply};
use crate::base::error::AnyResult;

pub struct Table {
    connection: Connection,
    swept_to: i64,
}

impl Table {
    pub fn open(path: &Path) -> Result<Self, String> {
        crate::storage::sqlite::open(path, &MIGRATIONS).map(|connection| Self { connection, swept_to: 0 })
    }

    pub fn get(&self, key: &Key) -> AnyResult<Option<Record>> {
        get(&self.connection, key)
    }

    /// The end of the last log whose changes are here.
    pub fn settled_log(&self) -> AnyResult<Mark> {
        let mark = |row: &Row<'_>| Ok(Mark { number: row.get(0)?, sum: row.get(1)? });
        Ok(self.connection.query_one("SELECT number, sum FROM settled_log", [], mark)?)
    }

    /// One commit with the log's number, so that no part of that log is ever replayed over the whole.
    pub fn absorb(&mut self, changes: &Changes, log: Mark) -> AnyResult<()> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut remove = transaction.prepare_cached("DELETE FROM state WHERE key = ?1")?;
        let mut set = transaction.prepare_cached(
            "INSERT INTO state (key, value, expires) VALUES (?1, ?2, ?3)
            ON CONFLICT DO UPDATE SET value = ?2, expires = ?3",
        )?;
        // In the index's order, each of its pages is touched once.
        let mut sorted: Vec<_> = changes.iter().collect();
        sorted.sort_unstable_by_key(|(key, _)| *key);
        for (key, change) in sorted {
            match apply(Some(change), || get(&transaction, key))? {
                Some(record) => set.execute(params![key, record.value, record.expires])?,
                None => remove.execute([key])?,
            };
        }
        drop((remove, set));
        transaction.execute("UPDATE settled_log SET number = ?1, sum = ?2", params![log.number, log.sum])?;
        Ok(transaction.commit()?)
    }

    /// Counts the expired records that it deletes among the next few; `None` at the table's end. An
    /// index by expiry would cost each login more than this walk does.
    pub fn sweep(&mut self, now: i64) -> AnyResult<Option<usize>> {
        const STRETCH: &str =
            "SELECT max(rowid) FROM (SELECT rowid FROM state WHERE rowid > ?1 ORDER BY rowid LIMIT ?2)";
        const DELETE: &str = "DELETE FROM state WHERE rowid > ?1 AND rowid <= ?2 AND expires <= ?3";
        let from = self.swept_to;
        let to: Option<i64> =
            self.connection.query_one(STRETCH, [from, SWEEP_STEP as i64], |row| row.get(0))?;
        self.swept_to = to.unwrap_or(0);
        Ok(to.map(|to| self.connection.execute(DELETE, [from, to, now])).transpose()?)
    }
}

fn get(connection: &Connection, key: &Key) -> AnyResult<Option<Record>> {
    // Format 1 kept counts as numbers.
    let mut statement =
        connection.prepare_cached("SELECT CAST(value AS BLOB), expires FROM state WHERE key = ?1")?;
    Ok(statement
        .query_row([key], |row| Ok(Record { value: row.get(0)?, expires: row.get(1)? }))
        .optional()?)
}

/// Few enough records not to hold up the changes that wait to settle.
pub const SWEEP_STEP: usize = 500;

/// A further one shuts out every older release. A new field in a record needs none.
const MIGRATIONS: [&str; 3] = [
    "CREATE TABLE state (key BLOB PRIMARY KEY, expires INTEGER NOT NULL, value NOT NULL)",
    "CREATE TABLE settled_log (number INTEGER NOT NULL, sum INTEGER NOT NULL);
    INSERT INTO settled_log VALUES (0, random() & 0xffffffff)",
    "-- Values are now written in format 3, which earlier releases cannot read.",
];
