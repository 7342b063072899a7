//! Users. A Centre's administrators manage those whose home it is, and see its groups' members.

use std::collections::HashSet;

use super::{Admin, AdminScope, Search};
use crate::accounts::*;
use crate::base::error::{Refusal, Result};
use crate::storage::directory::{Change, Entry, Filter, GLOBAL, List};

impl Admin<'_> {
    pub fn users(&self, search: &Search) -> Result<List<User>> {
        self.require_any()?;
        let starts = |query: &str| {
            // LDAP refuses to compare `mail` with anything but ASCII.
            let attributes = ["uid", "sn", "givenName", "mail"]
                .into_iter()
                .filter(|name| *name != "mail" || query.is_ascii());
            Filter::Any(attributes.map(|name| Filter::StartsWith(name, query.into())).collect())
        };
        let mut filters: Vec<_> = search.text().map(starts).into_iter().collect();
        if let AdminScope::Centre(centre) = &self.caller.manages {
            filters.push(Filter::Any(vec![
                Filter::equals(CENTRE, centre),
                Filter::StartsWith(MEMBER_OF, format!("{centre}/")),
            ]));
        }
        let filter = if filters.is_empty() { Filter::Everything } else { Filter::All(filters) };
        Ok(self.accounts.list(filter))
    }

    pub async fn user(&self, username: &str) -> Result<User> {
        let is_member =
            |entry: &Entry| entry.values(MEMBER_OF).iter().any(|group| self.manages(group.split('/').next()));
        let may_see =
            |entry: &Entry| self.is_self(entry) || self.manages(entry.first(CENTRE)) || is_member(entry);
        self.entry_if(username, may_see).await.map(|entry| User::of(&entry))
    }

    pub async fn create_user(&self, username: &str, mut fields: UserFields) -> Result<User> {
        let own_centre = if let AdminScope::Centre(centre) = &self.caller.manages {
            Some(centre)
        } else {
            self.caller.registers_for.as_ref()
        };
        let centre = fields.centre.take().filter(|centre| !centre.is_empty()).or(own_centre.cloned());
        if !self.manages(centre.as_deref()) {
            let is_modest = fields
                .profile
                .as_deref()
                .is_none_or(|profile| ["user", "candidate"].contains(&&*profile.to_lowercase()));
            let grants =
                fields.groups.is_some() || fields.class_of_service.is_some() || fields.backups.is_some();
            let registers = centre.is_some() && centre == self.caller.registers_for;
            self.require(
                registers && is_modest && !grants,
                "that Centre's administrators; its portal may register plain users",
            )?;
        }
        check_login(username)?;
        fields.centre = match centre {
            Some(centre) => Some(self.home_centre(&centre).await?),
            None => None,
        };
        let blank = self.accounts.new_entry(username).with(CENTRE, fields.centre.clone());
        let mut entry = self.checked(&blank, &fields).await?;
        if let Some(centre) = &fields.centre {
            entry.apply(&Change::Add(MEMBER_OF, format!("{centre}/{DEFAULT_GROUP}")));
        }
        let directory = self.accounts.directory();
        if !self.accounts.all_named(username).await?.is_empty() || !directory.add(&entry).await? {
            return Err(Refusal::conflict(format_args!("{username:?} exists already")));
        }
        if let Some(password) = &fields.password
            && let Err(refusal) = self.accounts.set_password(&entry, password).await
        {
            return directory.delete(&entry.dn).await.and(Err(refusal));
        }
        self.record("user.create", username, entry.first(CENTRE), &summary(&blank, &entry, &fields)).await?;
        Ok(User::of(&entry))
    }

    pub async fn update_user(&self, username: &str, mut fields: UserFields) -> Result<User> {
        let old = self.managed_entry(username).await?;
        if fields.username.as_ref().is_some_and(|given| !old.has("uid", given)) {
            return Err(Refusal::invalid("user", "a user name cannot change"));
        }
        fields.centre = match fields
            .centre
            .take()
            .filter(|centre| !old.first(CENTRE).unwrap_or_default().eq_ignore_ascii_case(centre))
        {
            Some(centre) if centre.is_empty() => self.require_domain().map(|()| Some(centre))?,
            Some(centre) => self.require_domain().and(self.home_centre(&centre).await.map(Some))?,
            None => None,
        };
        let entry = self.checked(&old, &fields).await?;
        let mut changes = differences(&old, &entry, UserFields::attributes());
        // By value, so that a membership that another Centre grants at this moment is not lost.
        changes.extend(only_in(&entry, &old).map(|group| Change::Add(MEMBER_OF, group.clone())));
        changes.extend(only_in(&old, &entry).map(|group| Change::Remove(MEMBER_OF, group.clone())));
        let is_changed = !changes.is_empty() || fields.password.is_some();
        let classed = if changes.is_empty() { &old } else { &old.clone().with("objectClass", [CLASS]) };
        self.accounts.change(&old, changes).await?;
        if let Some(password) = &fields.password {
            self.accounts.set_password(classed, password).await?;
        }
        let user = User::of(&entry);
        if is_changed {
            self.record("user.update", &user.username, old.first(CENTRE), &summary(&old, &entry, &fields))
                .await?;
        }
        Ok(user)
    }

    pub async fn remove_user(&self, username: &str) -> Result<()> {
        let entry = self.managed_entry(username).await?;
        // Or the next user of this name would inherit them.
        self.accounts.unlist(&entry.dn, &self.accounts.directory().unit("groups")).await?;
        self.accounts.directory().delete(&entry.dn).await?;
        for extension in &self.accounts.extensions {
            extension.forget_account(self.accounts.directory(), entry_id(&entry).unwrap_or_default()).await?;
        }
        self.record("user.remove", &User::of(&entry).username, entry.first(CENTRE), "").await
    }

    /// For a caller who has just shown the present password.
    pub async fn change_own_password(&self, account: &Account, password: &str) -> Result<()> {
        self.require(self.is_self(&account.entry), "the account's owner")?;
        UserFields { password: Some(password.into()), ..UserFields::default() }.applied_to(&account.entry)?;
        self.accounts.set_password(&account.entry, password).await?;
        self.record_own_change(account, "password").await
    }

    /// For a caller who has just shown the password and a code.
    pub async fn remove_own_factor(&self, account: &Account) -> Result<()> {
        self.require(self.is_self(&account.entry), "the account's owner")?;
        self.accounts
            .change(&account.entry, vec![Change::Replace(SECOND_FACTOR, Vec::new()), new_stamp()])
            .await?;
        self.record_own_change(account, "second_factor=false").await
    }

    /// On every network, with their tokens.
    pub async fn end_own_sessions(&self, account: &Account) -> Result<()> {
        self.require(self.is_self(&account.entry), "the account's owner")?;
        self.accounts.change(&account.entry, vec![new_stamp()]).await?;
        self.record_own_change(account, "sessions ended").await
    }

    pub async fn record_own_change(&self, account: &Account, what: &str) -> Result<()> {
        self.record("user.update", &account.person.login, account.entry.first(CENTRE), what).await
    }

    pub async fn managed_entry(&self, username: &str) -> Result<Entry> {
        self.entry_if(username, |entry| self.may_manage(entry)).await
    }

    /// Only administrators learn whether a name exists.
    pub async fn entry_if(&self, username: &str, allowed: impl Fn(&Entry) -> bool) -> Result<Entry> {
        match self.accounts.find(username).await? {
            Some(entry) if allowed(&entry) => Ok(entry),
            None if self.caller.manages != AdminScope::Nothing => {
                Err(Refusal::not_found(format_args!("user {username:?}")))
            }
            _ => Err(Refusal::forbidden("this is for the administrators of that user's Centre")
                .by(&self.caller.name)),
        }
    }

    pub fn may_manage(&self, entry: &Entry) -> bool {
        self.manages(entry.first(CENTRE).filter(|_| !entry.has(DOMAIN_ADMIN, "TRUE")))
    }

    pub fn is_self(&self, entry: &Entry) -> bool {
        self.caller.account.is_some() && self.caller.account.as_deref() == entry_id(entry)
    }

    /// The entry with the fields applied, once the caller is known to hold what they grant.
    async fn checked(&self, old: &Entry, fields: &UserFields) -> Result<Entry> {
        let mut entry = fields.applied_to(old)?;
        fields.password.as_deref().map(check_password).transpose()?;
        if entry.values(DOMAIN_ADMIN) != old.values(DOMAIN_ADMIN) {
            self.require_domain()?;
        }
        if let Some(groups) = &fields.groups {
            let held: HashSet<_> = old.values(MEMBER_OF).iter().collect();
            let mut spelled = Vec::new();
            for group in groups {
                spelled.push(if held.contains(group) {
                    group.clone()
                } else {
                    self.existing_group(group).await?
                });
            }
            entry.set(MEMBER_OF, Vec::new());
            entry.add_values(MEMBER_OF, spelled);
        }
        for centre in
            only_in(&entry, old).chain(only_in(old, &entry)).filter_map(|group| group.split('/').next())
        {
            self.require(
                centre == GLOBAL || self.manages(Some(centre)),
                "the administrators of that group's Centre",
            )?;
        }
        Ok(entry)
    }
}

fn only_in<'a>(entry: &'a Entry, other: &Entry) -> impl Iterator<Item = &'a String> + use<'a> {
    entry.values_not_in(other, MEMBER_OF).into_iter()
}

/// The changed fields, with the new values of those that grant something.
fn summary(old: &Entry, new: &Entry, fields: &UserFields) -> String {
    let [old, new] = [old, new].map(|entry| serde_json::json!(User::of(entry)));
    let changed = new.as_object().into_iter().flatten().filter(|(name, value)| old.get(name) != Some(value));
    let is_personal = |name: &str| ["name", "surname", "email", "address"].contains(&name);
    let described =
        changed.map(|(name, value)| if is_personal(name) { name.clone() } else { format!("{name}={value}") });
    described.chain(fields.password.as_ref().map(|_| "password".into())).collect::<Vec<_>>().join(", ")
}
