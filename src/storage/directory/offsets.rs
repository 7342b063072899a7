//! Pages deep in a search. No directory can skip to a position, so a node keeps the names that lead
//! there while someone pages on.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use moka::sync::Cache;

use super::{Backend, Directory, Dn, Entry, Query};
use crate::base::error::Result;

pub(super) struct Offsets(Cache<String, Arc<Names>>);

/// The first names that a query finds.
struct Names {
    names: Vec<Dn>,
    is_whole: bool,
    writes: Writes,
}

/// Counts of the writes by this process and, where that can be told, by others.
type Writes = (u64, Option<i64>);

impl Default for Offsets {
    fn default() -> Self {
        let weigh = |_: &String, kept: &Arc<Names>| u32::try_from(kept.names.len()).unwrap_or(u32::MAX);
        Self(Cache::builder().weigher(weigh).max_capacity(MAX_NAMES).time_to_live(LIFETIME).build())
    }
}

impl Offsets {
    pub fn drop_expired(&self) {
        self.0.run_pending_tasks();
    }
}

impl Directory {
    pub(super) async fn entries_at(&self, query: &Query, positions: Range<usize>) -> Result<Vec<Entry>> {
        if positions.start < SHALLOW {
            let mut entries = self.select(query.clone(), positions.end, |entry| Ok(Some(entry))).await?;
            return Ok(entries.split_off(positions.start.min(entries.len())));
        }
        let key = format!("{} {}", query.base, query.filter.to_ldap());
        let writes = self.writes()?;
        let reaches = |kept: &Arc<Names>| kept.is_whole || kept.names.len() >= positions.end;
        if let Some(kept) =
            self.shared.offsets.0.get(&key).filter(|kept| kept.writes == writes && reaches(kept))
        {
            let wanted = kept.names.len().min(positions.end).saturating_sub(positions.start);
            let entries = self.entries_named(query, &kept, &positions).await?;
            // Otherwise people have gone, and the kept names no longer fill the page.
            if entries.len() == wanted {
                return Ok(entries);
            }
        }
        // Twice what is needed, so that paging through a list reads each name about twice in all.
        let mut limit = positions.end.saturating_mul(2);
        let read = async |limit| self.select(query.names(), limit, |entry| Ok(Some(entry.dn))).await;
        let mut names = read(limit).await;
        if names.is_err() {
            // A server's size limit may lie between the two.
            limit = positions.end;
            names = read(limit).await;
        }
        let names = names?;
        let kept = Arc::new(Names { is_whole: names.len() < limit, names, writes });
        self.shared.offsets.0.insert(key, Arc::clone(&kept));
        self.entries_named(query, &kept, &positions).await
    }

    async fn entries_named(
        &self,
        query: &Query,
        kept: &Names,
        positions: &Range<usize>,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for dn in kept.names.iter().skip(positions.start) {
            if entries.len() == positions.len() {
                break;
            }
            entries.extend(self.get_matching(dn, &query.filter).await?);
        }
        Ok(entries)
    }

    fn writes(&self) -> Result<Writes> {
        let by_others = match &self.backend {
            Backend::Embedded(embedded) => Some(embedded.writes_by_others()?),
            Backend::Ldap(_) => None,
        };
        Ok((self.shared.writes.load(Ordering::Acquire), by_others))
    }
}

/// Pages that start before this are read afresh. They stay within OpenLDAP's default size limit.
const SHALLOW: usize = 500;
const MAX_NAMES: u64 = 300_000;
/// How long such a page can lack a person who was added on another node, or in LDAP itself.
const LIFETIME: Duration = Duration::from_secs(30);
