//! Opens the versioned SQLite databases of the embedded back ends.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::base::error::{Refusal, Result};
use crate::base::files;

/// `migrations[n]` takes the format from version n to n + 1. A commit survives a power loss.
pub fn open(path: &Path, migrations: &[&str]) -> Result<Connection, String> {
    let open = || -> Result<Connection, Box<dyn std::error::Error>> {
        if !path.exists() {
            // SQLite gives its side files the mode of this one.
            files::create_once(path, b"")?;
        }
        let mut connection = Connection::open(path)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        let found = version(&connection)?;
        if found > migrations.len() {
            let known = migrations.len();
            return Err(
                format!("has format {found}, from a newer fedgate; this one reads up to {known}").into()
            );
        }
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "synchronous", "FULL")?;
        connection.pragma_update(None, "temp_store", "MEMORY")?;
        connection.pragma_update(None, "wal_autocheckpoint", CHECKPOINT_PAGES)?;
        if found < migrations.len() {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            // Another process may have migrated in the meantime.
            for migration in migrations.iter().skip(version(&transaction)?) {
                transaction.execute_batch(migration)?;
            }
            transaction.pragma_update(None, "user_version", migrations.len() as u32)?;
            transaction.commit()?;
        }
        Ok(connection)
    };
    open().map_err(|error| format!("{}: {error}", path.display()))
}

/// A further connection to a database that is open. Never makes a new one, which would read as empty.
pub fn open_to_read(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}

/// An interrupted transaction has rolled back, so a connection is sound after a panic.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For work that waits for the disk, which must not hold up logins.
pub async fn in_background<B: Send + Sync + 'static, T: Send + 'static>(
    back_end: &Arc<B>,
    work: impl FnOnce(&B) -> Result<T> + Send + 'static,
) -> Result<T> {
    let back_end = Arc::clone(back_end);
    let done = tokio::task::spawn_blocking(move || work(&back_end)).await;
    done.map_err(|error| Refusal::unavailable("store", error))?
}

fn version(connection: &Connection) -> rusqlite::Result<usize> {
    connection
        .pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))
        .map(|version| version as usize)
}

const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// 64 MB. Pages of the index are written again and again, and a checkpoint copies each only once.
const CHECKPOINT_PAGES: u32 = 16_000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn migrates_forward_and_leaves_a_newer_database_untouched() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let steps = ["CREATE TABLE t (a); INSERT INTO t VALUES (7)", "ALTER TABLE t RENAME a TO b"];
        drop(open(&path, &steps[..1]).unwrap());
        let migrated = open(&path, &steps).unwrap();
        assert_eq!(migrated.query_row("SELECT b FROM t", [], |row| row.get(0)), Ok(7));
        drop(migrated);

        let before = std::fs::read(&path).unwrap();
        assert!(open(&path, &steps[..1]).err().unwrap().contains("newer fedgate"));
        assert_eq!(std::fs::read(&path).unwrap(), before);
    }
}
