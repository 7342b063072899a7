//! Mirrors the users of an organisation's own directory. Only a complete reading changes anything.

use std::collections::{BTreeSet, HashMap};

use serde::Serialize;

use super::schema::*;
use super::{Accounts, DEFAULT_GROUP, check_login};
use crate::base::error::{Refusal, Result};
use crate::base::secret::short_digest;
use crate::base::text::ignoring_case;
use crate::storage::directory::{Change, Entry, Filter, ForeignDirectory};

#[derive(Debug, Default, Serialize)]
pub struct SyncReport {
    pub added: usize,
    pub updated: usize,
    pub removed: usize,
    pub unchanged: usize,
    /// Logins that are unusable or belong to another account.
    pub skipped: Vec<String>,
}

impl Accounts {
    pub async fn sync_source(&self, name: &str) -> Result<SyncReport> {
        let source =
            self.sources.get(name).ok_or_else(|| Refusal::not_found(format_args!("source `{name}`")))?;
        let theirs = source.users().await?;
        let mut groups: HashMap<String, BTreeSet<String>> = HashMap::new();
        for (dn, ours) in &source.settings.groups {
            for member in source.members(&dn.parse().map_err(incomplete)?).await? {
                groups.entry(member.key()).or_default().insert(ours.clone());
            }
        }
        // A lost permission can hide an attribute as well as an entry.
        let username = &source.settings.username_attribute;
        if !theirs.iter().any(|entry| unique_id(entry).is_some() && entry.first(username).is_some()) {
            return Err(incomplete(format!(
                "the search found no user with {username} and entryUUID or objectGUID"
            )));
        }

        let mut uses: HashMap<String, usize> = HashMap::new();
        theirs
            .iter()
            .filter_map(|entry| entry.first(username))
            .for_each(|login| *uses.entry(ignoring_case(login)).or_default() += 1);
        let stored = self.people(Filter::equals(SOURCE, name), usize::MAX).await?;
        let mut stored: HashMap<_, _> = stored.into_iter().map(|entry| (entry.dn.key(), entry)).collect();
        let (mut report, mut new, mut changed) = (SyncReport::default(), Vec::new(), Vec::new());
        for entry in &theirs {
            let (Some(id), Some(login)) = (source_id(name, entry), entry.first(username)) else { continue };
            let wanted = self.mirror(
                name,
                source,
                entry,
                (&id, login),
                groups.remove(&entry.dn.key()).unwrap_or_default(),
            );
            let old = stored.remove(&wanted.dn.key());
            let keeps_login = old.as_ref().is_some_and(|old| old.has("uid", login));
            let is_usable = check_login(login).is_ok() && uses.get(&ignoring_case(login)) == Some(&1);
            if !keeps_login
                && (!is_usable || self.all_named(login).await?.iter().any(|other| !other.has(SOURCE, name)))
            {
                report.skipped.push(login.into());
                continue;
            }
            let mirrored =
                STORED.map(|(_, ldap)| ldap).into_iter().chain(["uid", SOURCE_ENTRY, SOURCE_GROUP]);
            match old.map(|old| (differences(&old, &wanted, mirrored), old)) {
                None => new.push(wanted),
                Some((changes, _)) if changes.is_empty() => report.unchanged += 1,
                Some(update) => changed.push(update),
            }
        }

        // In this order a name that passes from one person to another is free when it is needed.
        // A locked account stays, or its owner would come back unlocked.
        for entry in stored.values().filter(|entry| !entry.is_locked()) {
            let is_removed = match (entry.first(SECOND_FACTOR), entry.first(SOURCE_ENTRY)) {
                (None, _) => self.directory.delete(&entry.dn).await?,
                (Some(_), None) => false,
                // Likewise a second factor is kept, in an entry under which no one can sign in.
                (Some(_), Some(_)) => {
                    let name = Change::Replace(
                        "uid",
                        vec![format!("absent-{}", entry_id(entry).unwrap_or_default())],
                    );
                    let cleared =
                        [SOURCE_ENTRY, SOURCE_GROUP].map(|attribute| Change::Replace(attribute, Vec::new()));
                    self.directory
                        .modify(&entry.dn, cleared.into_iter().chain([name, new_stamp()]).collect())
                        .await?
                }
            };
            report.removed += usize::from(is_removed);
        }
        for (changes, entry) in changed {
            report.updated += usize::from(self.directory.modify(&entry.dn, changes).await?);
        }
        for batch in new.chunks(1000) {
            report.added += self.directory.add_all(batch.to_vec()).await?;
        }
        Ok(report)
    }

    /// Named by id, so that a rename is an ordinary change.
    fn mirror(
        &self,
        name: &str,
        source: &ForeignDirectory,
        theirs: &Entry,
        (id, login): (&str, &str),
        mut groups: BTreeSet<String>,
    ) -> Entry {
        let attributes =
            STORED.iter().map(|&(name, ldap)| (name.into(), theirs.values(ldap).to_vec())).collect();
        groups.extend(source.settings.centre.as_ref().map(|centre| format!("{centre}/{DEFAULT_GROUP}")));
        person_entry(self.directory.unit("people").child(ID, id), login, id, &attributes)
            .with(SOURCE, [name])
            .with(SOURCE_ENTRY, [theirs.dn.to_string()])
            .with(SOURCE_GROUP, groups)
            .with(CENTRE, source.settings.centre.clone())
    }
}

/// Our id for a user of a source, unless Active Directory marks them as disabled or as a machine.
pub(super) fn source_id(source: &str, entry: &Entry) -> Option<String> {
    let disabled = entry
        .first("userAccountControl")
        .and_then(|flags| flags.parse::<i64>().ok())
        .is_some_and(|flags| flags & 0x3802 != 0);
    unique_id(entry).filter(|_| !disabled).map(|id| short_digest(&["source", source, id]))
}

fn unique_id(entry: &Entry) -> Option<&str> {
    entry.first("objectGUID").or_else(|| entry.first("entryUUID"))
}

fn incomplete(detail: String) -> Refusal {
    Refusal::unavailable("source", detail)
}
