//! Every entry of the directory, for backups and exports.

use std::collections::BTreeMap;

use super::{Backend, Directory, Dn, Entry, Filter, Query, UNITS};
use crate::base::error::Result;

impl Directory {
    /// Visits each entry of our units, parents first. The embedded directory is read in one state.
    /// For commands: it reads on the calling thread.
    pub async fn for_each(&self, mut visit: impl AsyncFnMut(Entry) -> Result<()>) -> Result<()> {
        let directory = self.with_own_connection()?;
        if let Backend::Embedded(embedded) = &directory.backend {
            embedded.hold_present_state()?;
            return directory.scan(&everything_below(self.base.clone()), usize::MAX, &mut visit).await;
        }
        for unit in UNITS {
            directory.for_each_in_ldap(self.unit(unit), &mut visit).await?;
        }
        Ok(())
    }

    /// [`Self::for_each`] in batches of a bounded size.
    pub async fn in_batches(&self, mut work: impl AsyncFnMut(Vec<Entry>) -> Result<()>) -> Result<()> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        let collect = async |entry: Entry| {
            bytes += entry.size();
            batch.push(entry);
            if batch.len() < BATCH && bytes < BATCH_BYTES {
                return Ok(());
            }
            bytes = 0;
            work(std::mem::take(&mut batch)).await
        };
        self.for_each(collect).await?;
        work(batch).await
    }

    /// A server sends entries in any order, so a first pass over the names finds the few parents.
    async fn for_each_in_ldap(
        &self,
        unit: Dn,
        visit: &mut impl AsyncFnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let query = everything_below(unit);
        let mut parents = BTreeMap::new();
        let mut note_parent = async |entry: Entry| {
            let parent = entry.dn.parent();
            parents.insert(parent.key(), parent);
            Ok(())
        };
        self.scan(&query.names(), usize::MAX, &mut note_parent).await?;
        parents.remove(&self.base.key());
        for dn in parents.values() {
            if let Some(parent) = self.get(dn).await? {
                visit(parent).await?;
            }
        }
        let mut visit_leaf = async |entry: Entry| {
            if parents.contains_key(&entry.dn.key()) { Ok(()) } else { visit(entry).await }
        };
        self.scan(&query, usize::MAX, &mut visit_leaf).await
    }
}

fn everything_below(base: Dn) -> Query {
    Query::new(base, Filter::Everything)
}

const BATCH: usize = 1000;
const BATCH_BYTES: usize = 4 << 20;
