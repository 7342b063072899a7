//! Moving in: users from LDIF or CSV.
//!
//! A file is read twice, one record at a time: first for faults, then, if there are none, to write.

mod csv;
mod ldif;
mod lines;
pub mod own;

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::Encoding;
use serde::Serialize;

pub use self::ldif::LdifDialect;
use self::own::{LostPasswords, transplant};
use crate::accounts::management::{Action, Admin, check_group_name};
use crate::accounts::schema::{IMPORTED_PASSWORD, MEMBER_OF, differences};
use crate::accounts::{Accounts, DEFAULT_GROUP, StoredAccount, UserFields, check_login, is_own};
use crate::base::error::{Kind, Refusal, Result};
use crate::base::text::ignoring_case;
use crate::config::is_plain_name;
use crate::storage::directory::ldif::Fault;
use crate::storage::directory::{Change, Dn, Entry, GLOBAL, password};

/// One thing that a file holds.
enum Item {
    User(Box<Incoming>),
    /// `Centre/name`.
    Group(String),
    /// An entry of our own export, with the base that it had there.
    Own(Entry, Dn),
    Ignored,
}

/// A user as a file describes them.
#[derive(Default)]
pub struct Incoming {
    pub login: String,
    pub fields: UserFields,
    pub password_hash: Option<String>,
    pub sealed: Vec<Box<dyn SealedValue>>,
}

/// What a file holds for one of [`crate::accounts::Extension::sealed_attributes`].
pub trait SealedValue {
    fn attribute(&self) -> &'static str;
    fn validate(&self) -> Result<()>;
    /// The value as it is stored in this entry.
    fn seal(&self, accounts: &Accounts, entry: &Entry) -> Result<String>;
}

type Items<'a> = Box<dyn Iterator<Item = Result<(usize, Item), Fault>> + 'a>;

#[derive(Default, Serialize)]
pub struct ImportReport {
    pub added: usize,
    pub updated: usize,
    pub unchanged: usize,
    pub ignored: usize,
    pub groups: usize,
    pub notes: Vec<String>,
    /// With any, nothing was written.
    pub faults: Vec<String>,
}

pub struct Import<'a> {
    pub admin: &'a Admin<'a>,
    pub path: &'a Path,
    pub dialect: LdifDialect,
    pub encoding: Option<&'static Encoding>,
    /// The home of users for whom the file names none.
    pub centre: Option<String>,
    pub dry_run: bool,
    /// Told the stage and the number of records so far.
    pub progress: &'a dyn Fn(&str, usize),
}

impl Import<'_> {
    pub async fn run(&self) -> Result<ImportReport> {
        // Our own export carries entries of every kind, with every grant.
        self.admin.require_domain()?;
        let (outcome, groups) = self.check().await?;
        if self.dry_run || !outcome.faults.is_empty() {
            return Ok(outcome);
        }
        let mut spellings = HashMap::new();
        for group in groups {
            spellings.insert(ignoring_case(&group), self.admin.ensure_group(&group).await?);
        }
        self.write(&spellings).await?;
        let counts = format!("{} added, {} updated", outcome.added, outcome.updated);
        if outcome.added + outcome.updated > 0 {
            self.admin
                .record("import", &self.path.file_name().unwrap_or_default().to_string_lossy(), None, &counts)
                .await?;
        }
        Ok(outcome)
    }

    /// What a run would do, and the groups that it needs.
    async fn check(&self) -> Result<(ImportReport, BTreeSet<String>)> {
        let (mut outcome, mut groups, mut first_lines) =
            (ImportReport::default(), BTreeSet::new(), HashMap::new());
        let mut lost = LostPasswords::default();
        for (count, item) in self.items(&mut outcome.notes)?.enumerate() {
            (self.progress)("checked", count);
            let (line, verdict) = match item {
                Err((line, problem)) => (line, Err(Refusal::invalid("import", problem))),
                Ok((line, Item::Ignored)) => (line, Ok(&mut outcome.ignored)),
                Ok((line, Item::Group(group))) => {
                    (line, note_groups(&mut groups, [&group]).map(|()| &mut outcome.groups))
                }
                Ok((line, Item::Own(entry, base))) => {
                    let directory = self.admin.accounts.directory();
                    let exists = directory.get(&entry.dn.moved(&base, directory.base())).await?.is_some();
                    if !exists {
                        lost.note(&entry);
                    }
                    let opens = |name| {
                        self.admin
                            .accounts
                            .unseal::<serde_json::Value>(&entry, name)
                            .map(drop)
                            .map_err(|cause| Refusal { kind: Kind::Invalid, ..cause })
                    };
                    let readable = self.sealed_attributes().chain([IMPORTED_PASSWORD]).try_for_each(opens);
                    (
                        line,
                        readable.map(|()| if exists { &mut outcome.unchanged } else { &mut outcome.added }),
                    )
                }
                Ok((line, Item::User(user))) => {
                    let key = crate::base::secret::sha256(ignoring_case(&user.login))
                        .as_ref()
                        .first_chunk::<12>()
                        .copied();
                    let plan = match first_lines.insert(key, line) {
                        Some(earlier) => Err(Refusal::invalid(
                            "import",
                            format_args!("{:?} is on line {earlier} too", user.login),
                        )),
                        None => note_groups(&mut groups, user.fields.groups.iter().flatten())
                            .and(self.plan(&user, &HashMap::new()).await),
                    };
                    let counter = match plan {
                        Ok(Plan::Add(_)) => Ok(&mut outcome.added),
                        Ok(Plan::Change(_, changes)) if changes.is_empty() => Ok(&mut outcome.unchanged),
                        Ok(Plan::Change(..)) => Ok(&mut outcome.updated),
                        Err(fault) => Err(fault),
                    };
                    (line, counter)
                }
            };
            match verdict {
                Ok(counter) => *counter += 1,
                Err(outage) if outage.kind == Kind::Unavailable => return Err(outage),
                Err(fault) => {
                    outcome.faults.push(format!("{}:{line}: {}", self.path.display(), fault.detail))
                }
            }
            if outcome.faults.len() == MAX_FAULTS {
                outcome.faults.push(format!("stopped after {MAX_FAULTS} faults"));
                break;
            }
        }
        outcome.groups = groups.len();
        outcome.notes.extend(lost.warning(self.admin.config));
        if outcome.faults.is_empty()
            && outcome.added + outcome.updated + outcome.unchanged + outcome.groups + outcome.ignored == 0
        {
            outcome.faults.push(format!(
                "{}:1: the file holds no record (lines must end in LF or CRLF)",
                self.path.display()
            ));
        }
        Ok((outcome, groups))
    }

    async fn write(&self, spellings: &HashMap<String, String>) -> Result<()> {
        let (accounts, mut batch) = (self.admin.accounts, Vec::new());
        for (count, item) in self.items(&mut Vec::new())?.enumerate() {
            (self.progress)("written", count);
            match item
                .map_err(|(line, _)| Refusal::conflict(format_args!("the file has changed at line {line}")))?
                .1
            {
                Item::Own(entry, base) => batch.push(transplant(accounts, entry, &base)?),
                Item::User(user) => match self.plan(&user, spellings).await? {
                    Plan::Add(mut entry) => {
                        let hash = match (&user.password_hash, &user.fields.password) {
                            (None, Some(plain)) => Some(password::hash(plain).await?),
                            (hash, _) => hash.clone(),
                        };
                        let sealed =
                            hash.map(|hash| accounts.seal(&entry, IMPORTED_PASSWORD, &hash)).transpose()?;
                        entry.set(IMPORTED_PASSWORD, sealed.into_iter().collect());
                        batch.push(entry);
                    }
                    Plan::Change(entry, changes) => accounts.change(&entry, changes).await?,
                },
                Item::Group(_) | Item::Ignored => {}
            }
            if batch.len() == BATCH {
                accounts.directory().add_all(std::mem::take(&mut batch)).await?;
            }
        }
        accounts.directory().add_all(batch).await.map(drop)
    }

    /// An existing user keeps their password, home, sealed values, other groups and any lock.
    async fn plan(&self, user: &Incoming, spellings: &HashMap<String, String>) -> Result<Plan> {
        let accounts = self.admin.accounts;
        check_login(&user.login)?;
        for value in &user.sealed {
            value.validate()?;
        }
        let stored = accounts.find(&user.login).await?;
        if stored.as_ref().is_some_and(|entry| !is_own(entry)) {
            return Err(Refusal::conflict(format_args!("{:?} is synced from a source", user.login)));
        }
        let old = stored.clone().unwrap_or_else(|| StoredAccount::new(accounts.new_entry(&user.login)));
        let action = if stored.is_some() { Action::Change } else { Action::Create { is_plain_user: false } };
        self.admin.authorise(&old, action)?;
        let spelled = |group: &String| spellings.get(&ignoring_case(group)).unwrap_or(group).clone();
        let home = user.fields.centre.as_ref().map(|centre| spelled(&format!("{centre}/{DEFAULT_GROUP}")));
        let centre =
            home.and_then(|home| Some(home.split_once('/')?.0.to_owned())).filter(|_| old.centre().is_none());
        let mut entry =
            UserFields { centre, locked: user.fields.locked.filter(|&locked| locked), ..user.fields.clone() }
                .applied_to(&old)?
                .entry;
        entry.add_values(MEMBER_OF, user.fields.groups.iter().flatten().map(spelled));
        for value in user.sealed.iter().filter(|value| old.first(value.attribute()).is_none()) {
            entry.set(value.attribute(), vec![value.seal(accounts, &entry)?]);
        }
        Ok(match stored {
            None => Plan::Add(entry),
            Some(old) => Plan::Change(
                old.entry.clone(),
                differences(
                    &old,
                    &entry,
                    UserFields::attributes().chain([MEMBER_OF]).chain(self.sealed_attributes()),
                ),
            ),
        })
    }

    fn sealed_attributes(&self) -> impl Iterator<Item = &'static str> {
        self.admin.accounts.extensions.iter().flat_map(|extension| extension.sealed_attributes()).copied()
    }

    fn items(&self, notes: &mut Vec<String>) -> Result<Items<'_>> {
        let unreadable = |error| Refusal::invalid("import", format_args!("{}: {error}", self.path.display()));
        let mut start = String::new();
        self.open()
            .and_then(|input| input.take(64 << 10).read_to_string(&mut start).or(Ok(0)))
            .map_err(unreadable)?;
        let first = start
            .lines()
            .find(|line| !line.trim().is_empty() && !line.starts_with(['#', ' ']))
            .unwrap_or_default()
            .to_lowercase();
        let is_ldif = self.path.extension().is_some_and(|e| e.eq_ignore_ascii_case("ldif"))
            || first.starts_with("dn:")
            || first.starts_with("version:");
        let items = match is_ldif {
            true => ldif::items(
                self.dialect,
                self.open().map_err(unreadable)?,
                self.open().map_err(unreadable)?,
                notes,
            ),
            false => csv::items(self.open().map_err(unreadable)?, notes),
        };
        Ok(Box::new(items.map(|item| {
            let (line, mut item) = item?;
            if let Item::User(user) = &mut item {
                user.settle_home(self.centre.as_deref()).map_err(|problem| (line, problem))?;
            }
            Ok((line, item))
        })))
    }

    /// The file as UTF-8. What cannot be decoded becomes U+FFFD, which the readers refuse by line.
    fn open(&self) -> std::io::Result<Box<dyn BufRead>> {
        let mut file = BufReader::new(File::open(self.path)?);
        let encoding = self
            .encoding
            .or(crate::base::text::unmarked_utf16(file.fill_buf()?))
            .or(Some(encoding_rs::UTF_8));
        let decoded =
            encoding_rs_io::DecodeReaderBytesBuilder::new().encoding(encoding).bom_override(true).build(file);
        Ok(Box::new(BufReader::new(decoded)))
    }
}

enum Plan {
    Add(Entry),
    Change(Entry, Vec<Change>),
}

impl Incoming {
    /// The home is the file's, else the first Centre among the groups, else `fallback`.
    fn settle_home(&mut self, fallback: Option<&str>) -> Result<(), String> {
        let groups = self.fields.groups.get_or_insert_default();
        let of_groups = groups
            .iter()
            .filter_map(|group| Some(group.split_once('/')?.0))
            .find(|centre| !centre.eq_ignore_ascii_case(GLOBAL));
        self.fields.centre = self.fields.centre.take().or(of_groups.or(fallback).map(Into::into));
        match &self.fields.centre {
            Some(centre) if centre.eq_ignore_ascii_case(GLOBAL) => {
                return Err("GLOBAL cannot be a user's Centre".into());
            }
            Some(centre) => groups.push(format!("{centre}/{DEFAULT_GROUP}")),
            None => {}
        }
        Ok(())
    }

    /// A value in braces is a hash; anything else is the password itself.
    pub fn take_password(&mut self, value: &str) -> Result<(), String> {
        let scheme = value.strip_prefix('{').and_then(|rest| rest.split_once('}')).map(|(scheme, _)| scheme);
        match scheme.filter(|scheme| scheme.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))) {
            Some(_) if password::is_known_hash(value) => self.password_hash = Some(value.into()),
            Some(_) => {
                return Err(
                    "the password is not a sound {SSHA}, {SSHA256}, {SSHA512}, {PBKDF2} or {ARGON2} hash"
                        .into(),
                );
            }
            None if value.starts_with('$') && value.matches('$').count() > 2 => {
                return Err("the password is a crypt hash, which we cannot check".into());
            }
            None => self.fields.password = Some(value.into()),
        }
        Ok(())
    }
}

fn note_groups<'a>(all: &mut BTreeSet<String>, groups: impl IntoIterator<Item = &'a String>) -> Result<()> {
    for group in groups {
        let parts = group.split_once('/').filter(|(centre, _)| is_plain_name(centre));
        check_group_name(
            parts
                .ok_or_else(|| {
                    Refusal::invalid("import", format_args!("{group:?} is not a group such as Centre/name"))
                })?
                .1,
        )?;
        if !all.contains(group) {
            all.insert(group.clone());
        }
    }
    Ok(())
}

const BATCH: usize = 1000;
const MAX_FAULTS: usize = 200;
