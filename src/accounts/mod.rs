//! People in the directory: local accounts, synced ones, and brokered ones keyed by provider and subject.

mod brokered;
mod extension;
mod factor;
pub mod import;
pub mod management;
mod membership;
mod password;
mod sync;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::extension::Extension;
pub use self::factor::{Factor, SECOND_FACTOR};
pub use self::membership::group_of;
pub use self::password::check_password;
pub use self::sync::SyncReport;
pub use self::user::{Address, User, UserFields, check_login};
use crate::base::error::{Kind, Refusal, Result};
use crate::base::secret::{from_base64url, random_id, to_base64url};
use crate::base::text::ignoring_case;
use crate::config::Config;
use crate::crypto::keys::MasterKey;
use crate::identity::{Attributes, first_value, full_name};
use crate::platform::mail::Postbox;
use crate::storage::directory::{
    Change, Directory, Dn, Entry, FORMAT, FORMAT_VERSION, Filter, ForeignDirectory, List, Query,
};

pub struct Accounts {
    directory: Directory,
    master: MasterKey,
    sources: BTreeMap<String, ForeignDirectory>,
    extensions: Vec<Box<dyn Extension>>,
}

/// A person as a session or token remembers them.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Person {
    /// The only thing about them that a log may hold.
    pub login: String,
    /// A new local account under an old name has another; a brokered person keeps theirs.
    pub id: String,
    dn: Dn,
    /// The entry's stamp at login. A new stamp ends every session and token.
    stamp: Option<String>,
    /// What their provider said at this login, within what it may assert.
    asserted: Arc<Attributes>,
}

/// A person whom the directory holds at this moment.
pub struct Account {
    pub person: Person,
    /// The directory's own. `policy` adds the provider's.
    pub attributes: Attributes,
    pub entry: Entry,
}

impl Accounts {
    pub fn open(config: &Config, master: MasterKey) -> Result<Self, String> {
        let source = |(name, settings): (&String, _)| {
            Ok::<_, String>((name.clone(), ForeignDirectory::new(settings, &config.home)?))
        };
        Ok(Self {
            directory: Directory::open(config)?,
            master,
            sources: config.sources.iter().map(source).collect::<Result<_, _>>()?,
            extensions: Vec::new(),
        })
    }

    pub fn over(directory: Directory, master: MasterKey) -> Self {
        Self { directory, master, sources: BTreeMap::new(), extensions: Vec::new() }
    }

    pub fn add_extension(&mut self, extension: impl Extension + 'static) {
        self.extensions.push(Box::new(extension));
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn postbox(&self) -> Postbox<'_> {
        Postbox { directory: &self.directory, master: &self.master }
    }

    /// Looks the person up again, so that a removed or locked account stops working at once.
    pub async fn current(&self, person: &Person) -> Result<Account> {
        let is_same = |entry: &Entry| {
            entry_id(entry) == Some(&person.id) && entry.first(STAMP) == person.stamp.as_deref()
        };
        match self.directory.get(&person.dn).await?.filter(is_same) {
            Some(entry) => self.account(entry, Arc::clone(&person.asserted)).await,
            None => {
                Err(unusable(format_args!("{} was removed or locked, or has a new password", person.login)))
            }
        }
    }

    pub async fn local(&self, entry: &Entry) -> Result<Account> {
        self.account(entry.clone(), Arc::default()).await
    }

    /// The one entry with this login. A server may match more loosely than we do; such a match is
    /// left out, as it would give each spelling its own allowance of guesses.
    pub async fn find(&self, login: &str) -> Result<Option<Entry>> {
        let mut found = self.all_named(login).await?;
        let named =
            |entry: &Entry| entry.values("uid").iter().any(|uid| ignoring_case(uid) == ignoring_case(login));
        Ok(found.pop().filter(|entry| found.is_empty() && named(entry)))
    }

    pub async fn all_named(&self, login: &str) -> Result<Vec<Entry>> {
        if login.trim().is_empty() || login.len() > MAX_LOGIN || login.contains(char::is_control) {
            return Ok(Vec::new());
        }
        self.people(Filter::equals("uid", login.trim()), 3).await
    }

    pub async fn people(&self, filter: Filter, limit: usize) -> Result<Vec<Entry>> {
        self.directory.search(&self.directory.unit("people"), persons(filter), limit).await
    }

    pub fn list(&self, filter: Filter) -> List<User> {
        let query = Query::new(self.directory.unit("people"), persons(filter));
        self.directory.list_entries(query).map(|entry| User::of(&entry))
    }

    /// A local account's entry, not yet stored.
    pub fn new_entry(&self, login: &str) -> Entry {
        person_entry(
            self.directory.unit("people").child("uid", login),
            login,
            &random_id(),
            &Attributes::new(),
        )
    }

    /// Changes a person's entry, which others may have made without our class.
    pub async fn change(&self, entry: &Entry, mut changes: Vec<Change>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        if !entry.has("objectClass", CLASS) {
            changes.insert(0, Change::Add("objectClass", CLASS.into()));
        }
        match self.directory.modify(&entry.dn, changes).await? {
            true => Ok(()),
            false => Err(Refusal::conflict("the account was changed at the same moment; try again")),
        }
    }

    /// Encrypts a value for one attribute of one account.
    pub fn seal(&self, entry: &Entry, attribute: &str, value: &impl Serialize) -> Result<String> {
        self.master.seal(&["entry", attribute, entry_id(entry).unwrap_or_default()], value).map(to_base64url)
    }

    pub fn unseal<T: DeserializeOwned>(&self, entry: &Entry, attribute: &str) -> Result<Option<T>> {
        let open =
            |sealed| self.master.unseal(&["entry", attribute, entry_id(entry)?], &from_base64url(sealed)?);
        let fault = || {
            Refusal::unavailable("keys", format_args!("{attribute} was encrypted with another master.key"))
        };
        entry.first(attribute).map(|sealed| open(sealed).ok_or_else(fault)).transpose()
    }

    async fn account(&self, owned: Entry, asserted: Arc<Attributes>) -> Result<Account> {
        let entry = &owned;
        if entry.first(FORMAT).is_some_and(|format| format != FORMAT_VERSION) {
            return Err(Refusal::unavailable("directory", "the entry was written by a newer fedgate"));
        }
        let (Some(login), Some(id)) = (entry.first("uid"), entry_id(entry)) else {
            return Err(unusable("the entry has no uid, or neither fedgateId nor entryUUID"));
        };
        if entry.has(LOCKED, "TRUE") {
            return Err(unusable(format_args!("{login} is locked")));
        }
        if entry.first(SOURCE).is_some_and(|source| !self.sources.contains_key(source)) {
            return Err(unusable(format_args!("the source of {login} is no longer configured")));
        }
        // A brokered person's names are their provider's at each login; the entry only mirrors them.
        let is_brokered = is_brokered(entry);
        let names = STORED
            .iter()
            .filter(|_| !is_brokered)
            .filter_map(|&(name, ldap)| Some((name, real_value(entry, ldap)?)));
        let mut attributes: Attributes =
            names.map(|(name, value)| (name.into(), vec![value.into()])).collect();
        let granted = user::GRANTED.iter().map(|&(name, ldap)| (name, entry.values(ldap)));
        attributes.extend(
            granted
                .filter(|(_, values)| !values.is_empty())
                .map(|(name, values)| (name.into(), values.to_vec())),
        );
        attributes
            .values_mut()
            .flatten()
            .filter(|value| ["TRUE", "FALSE"].contains(&value.as_str()))
            .for_each(|flag| flag.make_ascii_lowercase());
        let mut groups = [entry.values(MEMBER_OF), entry.values(SOURCE_GROUP)].concat();
        if !is_brokered {
            groups.extend(Box::pin(self.groups_listing(&entry.dn)).await?);
        }
        // A provider's own user name is not unique here, and some services key accounts on this.
        attributes.insert("username".into(), vec![login.into()]);
        attributes.extend((!groups.is_empty()).then(|| ("groups".into(), groups)));
        let stamp = entry.first(STAMP).map(Into::into);
        let person = Person { login: login.into(), id: id.into(), dn: entry.dn.clone(), stamp, asserted };
        Ok(Account { person, attributes, entry: owned })
    }
}

impl Person {
    pub fn asserted(&self) -> &Attributes {
        &self.asserted
    }

    /// Changes when the account's sessions are ended.
    pub fn era(&self) -> String {
        format!("{} {}", self.id, self.stamp.as_deref().unwrap_or_default())
    }
}

impl Account {
    pub fn centre(&self) -> Option<&str> {
        self.entry.first(CENTRE)
    }

    pub fn is_centre_administrator(&self) -> bool {
        self.entry.has(PROFILE, "Administrator")
    }

    pub fn is_domain_administrator(&self) -> bool {
        self.entry.has(DOMAIN_ADMIN, "TRUE")
    }

    pub fn has_second_factor(&self) -> bool {
        self.entry.first(SECOND_FACTOR).is_some()
    }
}

fn persons(filter: Filter) -> Filter {
    let is_person = Filter::equals("objectClass", "inetOrgPerson");
    if matches!(filter, Filter::Everything) { is_person } else { Filter::All(vec![filter, is_person]) }
}

pub fn entry_id(entry: &Entry) -> Option<&str> {
    entry.first(ID).or_else(|| entry.first("entryUUID"))
}

pub fn is_brokered(entry: &Entry) -> bool {
    entry.first(PROVIDER).is_some()
}

/// Whether a registered organisation decides who passes for it, by its provider or by a certificate.
pub fn is_vouched_for_by_organisation(entry: &Entry) -> bool {
    entry
        .first(PROVIDER)
        .is_some_and(|provider| provider.starts_with("registry:") || provider.starts_with("certificate:"))
}

/// Whether its names and password are kept here, and not by a provider or source.
pub fn is_own(entry: &Entry) -> bool {
    !is_brokered(entry) && entry.first(SOURCE).is_none()
}

/// The change that ends every session and token of an account.
pub fn new_stamp() -> Change {
    Change::Replace(STAMP, vec![random_id()])
}

/// `cn` and `sn` are required by the entry's class, so in ours the login may stand in for them.
fn real_value<'a>(entry: &'a Entry, ldap: &str) -> Option<&'a str> {
    let may_stand_in = entry.first(FORMAT).is_some() && ["cn", "sn"].contains(&ldap);
    entry.first(ldap).filter(|value| !may_stand_in || Some(*value) != entry.first("uid"))
}

fn person_entry(dn: Dn, login: &str, id: &str, attributes: &Attributes) -> Entry {
    let entry = Entry::new(dn, &["inetOrgPerson", CLASS]).with("uid", [login]).with(ID, [id]);
    let entry = entry.with(STAMP, [random_id()]).with(FORMAT, [FORMAT_VERSION]);
    stored_values(login, attributes).fold(entry, |entry, (ldap, value)| entry.with(ldap, value))
}

/// What an entry holds of these attributes, by LDAP name.
fn stored_values(
    login: &str,
    attributes: &Attributes,
) -> impl Iterator<Item = (&'static str, Option<String>)> {
    STORED.iter().map(move |&(name, ldap)| {
        let value =
            first_value(attributes, name).map(|value| value.replace(char::is_control, " ").trim().to_owned());
        let value = value.filter(|value| !value.is_empty());
        let value = match name {
            "common_name" => value.or_else(|| full_name(attributes)).or_else(|| Some(login.into())),
            "surname" => value.or_else(|| Some(login.into())),
            // LDAP's `mail` takes ASCII only.
            "email" => value.filter(|address| address.is_ascii()),
            _ => value,
        };
        (ldap, value)
    })
}

/// What makes these attributes of `stored` equal to those of `wanted`.
pub fn differences(
    stored: &Entry,
    wanted: &Entry,
    attributes: impl IntoIterator<Item = &'static str>,
) -> Vec<Change> {
    // LDAP keeps no order among values.
    let set =
        |entry: &Entry, name| entry.values(name).iter().cloned().collect::<std::collections::BTreeSet<_>>();
    let changed = attributes
        .into_iter()
        .filter(|name| stored.values(name) != wanted.values(name) && set(stored, name) != set(wanted, name));
    changed.map(|name| Change::Replace(name, wanted.values(name).to_vec())).collect()
}

fn unusable(detail: impl std::fmt::Display) -> Refusal {
    Refusal::new(Kind::AccountUnusable, "account", detail)
}

/// The attributes of a person's own, with their LDAP names.
const STORED: [(&str, &str); 6] = [
    ("given_name", "givenName"),
    ("surname", "sn"),
    ("common_name", "cn"),
    ("display_name", "displayName"),
    ("email", "mail"),
    ("language", "preferredLanguage"),
];
pub const CLASS: &str = "fedgatePerson";
pub const ID: &str = "fedgateId";
/// Marks an account as that of a registry user.
pub const MRN: &str = "fedgateMrn";
pub const CENTRE: &str = "fedgateCentre";
pub const MEMBER_OF: &str = "fedgateMemberOf";
pub const PROFILE: &str = "fedgateProfile";
pub const DOMAIN_ADMIN: &str = "fedgateDomainAdmin";
pub const IMPORTED_PASSWORD: &str = "fedgateImportedPassword";
pub const SOURCE_GROUP: &str = "fedgateSourceGroup";
const LOCKED: &str = "fedgateLocked";
const STAMP: &str = "fedgateStamp";
const PROVIDER: &str = "fedgateProvider";
const SOURCE: &str = "fedgateSource";
const SOURCE_ENTRY: &str = "fedgateSourceEntry";
/// Starts the login of every brokered person, and of no local one.
const BROKERED_PREFIX: &str = "fed-";
const MAX_LOGIN: usize = 256;
/// The group that makes someone a user of a Centre.
pub const DEFAULT_GROUP: &str = "DEFAULT";
