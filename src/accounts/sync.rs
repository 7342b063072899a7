//! Mirrors the users of an organisation's own directory. Only a complete reading changes anything.

use std::collections::{BTreeSet, HashMap};

use serde::Serialize;

use super::schema::*;
use super::{Accounts, DEFAULT_GROUP, StoredAccount, check_login};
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
        let mut groups = groups_by_member(source).await?;
        // A lost permission can hide an attribute as well as an entry.
        let username = &source.settings.username_attribute;
        if !theirs.iter().any(|entry| unique_id(entry).is_some() && entry.first(username).is_some()) {
            return Err(incomplete(format!(
                "the search found no user with {username} and entryUUID or objectGUID"
            )));
        }

        let mut uses: HashMap<String, usize> = HashMap::new();
        for login in theirs.iter().filter_map(|entry| entry.first(username)) {
            *uses.entry(ignoring_case(login)).or_default() += 1;
        }
        let stored = self.people(Filter::equals(SOURCE, name), usize::MAX).await?;
        let mut unmatched: HashMap<_, _> =
            stored.into_iter().map(|account| (account.dn.key(), account)).collect();
        let mut report = SyncReport::default();
        let mut new = Vec::new();
        let mut changed = Vec::new();
        for entry in &theirs {
            let Some(id) = source_id(name, entry) else { continue };
            let Some(login) = entry.first(username) else { continue };
            let own_groups = groups.remove(&entry.dn.key()).unwrap_or_default();
            let wanted = self.mirror(name, source, entry, &id, login, own_groups);
            let old = unmatched.remove(&wanted.dn.key());
            let keeps_login = old.as_ref().is_some_and(|old| old.has("uid", login));
            let is_usable = check_login(login).is_ok() && uses.get(&ignoring_case(login)) == Some(&1);
            if !keeps_login
                && (!is_usable || self.all_named(login).await?.iter().any(|other| !other.has(SOURCE, name)))
            {
                report.skipped.push(login.into());
                continue;
            }
            let Some(old) = old else {
                new.push(wanted);
                continue;
            };
            let mirrored =
                STORED.map(|(_, ldap)| ldap).into_iter().chain(["uid", SOURCE_ENTRY, SOURCE_GROUP]);
            let changes = differences(&old, &wanted, mirrored);
            if changes.is_empty() {
                report.unchanged += 1;
            } else {
                changed.push((old, changes));
            }
        }

        // In this order a name that passes from one person to another is free when it is needed.
        for account in unmatched.values() {
            if self.retire(account).await? {
                report.removed += 1;
            }
        }
        for (account, changes) in changed {
            if self.directory.modify(&account.dn, changes).await? {
                report.updated += 1;
            }
        }
        for batch in new.chunks(1000) {
            report.added += self.directory.add_all(batch.to_vec()).await?;
        }
        Ok(report)
    }

    /// Removes an account that its source no longer has. False if it is left as it is.
    async fn retire(&self, account: &StoredAccount) -> Result<bool> {
        // A locked account stays, or its owner would come back unlocked.
        if account.is_locked() {
            return Ok(false);
        }
        if !account.has_second_factor() {
            return self.directory.delete(&account.dn).await;
        }
        // Likewise a second factor is kept, in an entry under which no one can sign in.
        let is_retired = account.first(SOURCE_ENTRY).is_none();
        if is_retired {
            return Ok(false);
        }
        let changes = vec![
            Change::Replace(SOURCE_ENTRY, Vec::new()),
            Change::Replace(SOURCE_GROUP, Vec::new()),
            Change::Replace("uid", vec![format!("absent-{}", account.id().unwrap_or_default())]),
            new_stamp(),
        ];
        self.directory.modify(&account.dn, changes).await
    }

    /// Our entry for one of theirs. It is named by id, so that a rename is an ordinary change.
    fn mirror(
        &self,
        name: &str,
        source: &ForeignDirectory,
        theirs: &Entry,
        id: &str,
        login: &str,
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

/// Our names for the source's mapped groups, by the key of each member's DN.
async fn groups_by_member(source: &ForeignDirectory) -> Result<HashMap<String, BTreeSet<String>>> {
    let mut groups: HashMap<String, BTreeSet<String>> = HashMap::new();
    for (dn, ours) in &source.settings.groups {
        for member in source.members(&dn.parse().map_err(incomplete)?).await? {
            groups.entry(member.key()).or_default().insert(ours.clone());
        }
    }
    Ok(groups)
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
