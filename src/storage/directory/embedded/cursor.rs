//! A search of the embedded directory, in steps that each hold the connection for a moment.

use std::collections::HashSet;

use rusqlite::{Connection, params};

use super::{INDEXED, after, read};
use crate::base::error::AnyResult;
use crate::storage::directory::entry::comparable;
use crate::storage::directory::search::BRIEF;
use crate::storage::directory::{Entry, Filter, Query};

pub struct Cursor<'a> {
    query: &'a Query,
    /// What is left to read, the next one last.
    ranges: Vec<IndexRange>,
    /// The keys found so far, where the index can lead to one entry twice.
    seen: Option<HashSet<String>>,
    has_begun: bool,
    pub rows_read: usize,
}

/// Rows in the order of their value and key.
struct IndexRange {
    /// `None` reads the entries themselves, whose value counts as empty.
    attribute: Option<&'static str>,
    from_value: String,
    from_key: String,
    last_value: String,
}

impl<'a> Cursor<'a> {
    pub fn new(query: &'a Query) -> Self {
        let all = || vec![IndexRange::new(None, String::new(), String::new())];
        let mut ranges = index_ranges(&query.filter).unwrap_or_else(all);
        ranges.reverse();
        let may_repeat = match ranges.as_slice() {
            [only] => only.from_value != only.last_value,
            _ => true,
        };
        Self { query, ranges, seen: may_repeat.then(HashSet::new), has_begun: false, rows_read: 0 }
    }

    pub fn is_finished(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(super) fn read_on(&mut self, connection: &Connection, limit: usize) -> AnyResult<Vec<Entry>> {
        const SCAN: &str = "SELECT dn, iif(?1, attributes, NULL), key, '' FROM entry
            WHERE key >= max(?2, ?4) AND key < ?3 ORDER BY key";
        const LOOK_UP: &str = "SELECT dn, iif(?1, attributes, NULL), key, value
            FROM lookup CROSS JOIN entry USING (key)
            WHERE +key >= ?2 AND +key < ?3 AND attribute = ?5 AND (value, key) >= (?6, ?4) AND value <= ?7
            ORDER BY value, key";
        let Query { base, filter, names_only } = self.query;
        let must_match = !is_decided_by_index(filter);
        let wants_attributes = must_match || !names_only;
        let first_key = base.key();
        let end_key = after(&first_key);
        let is_first_step = !self.has_begun;
        self.has_begun = true;
        let last_row = self.rows_read + BRIEF;
        let mut bytes = 0;
        let mut found = Vec::new();
        while let Some(range) = self.ranges.last_mut() {
            let IndexRange { attribute, from_value, from_key, last_value } = &*range;
            let all =
                params![wants_attributes, first_key, end_key, from_key, attribute, from_value, last_value];
            let mut statement =
                connection.prepare_cached(if attribute.is_some() { LOOK_UP } else { SCAN })?;
            let parameters = all.get(..statement.parameter_count()).unwrap_or_default();
            let mut rows = statement.query(parameters)?;
            while let Some(row) = rows.next()? {
                let key = row.get_ref(2)?.as_str()?;
                let size = row.get_ref(1)?.as_bytes_or_null()?.map_or(0, <[u8]>::len);
                // Only a later step, which is in the background, takes on an entry of any size.
                let is_full = bytes + size > BRIEF_BYTES && (bytes > 0 || is_first_step);
                if found.len() == limit || self.rows_read == last_row || is_full {
                    range.from_key = key.into();
                    range.from_value = row.get(3)?;
                    return Ok(found);
                }
                self.rows_read += 1;
                bytes += size;
                let entry = read(row)?;
                let is_match = !must_match || filter.matches(&entry);
                if is_match && self.seen.as_mut().is_none_or(|seen| seen.insert(key.into())) {
                    found.push(entry);
                }
            }
            self.ranges.pop();
        }
        Ok(found)
    }
}

impl IndexRange {
    fn new(attribute: Option<&'static str>, from_value: String, last_value: String) -> Self {
        Self { attribute, from_value, from_key: String::new(), last_value }
    }
}

/// Ranges of the index that hold every match, if there are such.
fn index_ranges(filter: &Filter) -> Option<Vec<IndexRange>> {
    match filter {
        Filter::Equals(attribute, value) if INDEXED.contains(attribute) => {
            let value = comparable(attribute, value);
            Some(vec![IndexRange::new(Some(attribute), value.clone(), value)])
        }
        Filter::StartsWith(attribute, start) if INDEXED.contains(attribute) => {
            let start = comparable(attribute, start);
            Some(vec![IndexRange::new(Some(attribute), start.clone(), after(&start))])
        }
        Filter::Any(filters) => {
            let each = filters.iter().map(index_ranges).collect::<Option<Vec<_>>>()?;
            Some(each.into_iter().flatten().collect())
        }
        Filter::All(filters) => filters.iter().find_map(index_ranges),
        Filter::Everything | Filter::Equals(..) | Filter::StartsWith(..) => None,
    }
}

/// Whether those ranges hold nothing but matches.
fn is_decided_by_index(filter: &Filter) -> bool {
    match filter {
        Filter::Equals(attribute, _) | Filter::StartsWith(attribute, _) => INDEXED.contains(attribute),
        Filter::Any(filters) => filters.iter().all(is_decided_by_index),
        Filter::Everything | Filter::All(_) => false,
    }
}

/// About a millisecond of parsing.
const BRIEF_BYTES: usize = 256 << 10;
