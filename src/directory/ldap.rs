//! The directory on an LDAP server, through a pool of bound connections.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::asn1::StructureTag;
use ldap3::exop::PasswordModify;
use ldap3::{LdapConnAsync, LdapConnSettings, LdapError, LdapResult, Mod, Scope};
use tokio::sync::Semaphore;

use super::{Change, Dn, Entry, fault, units};
use crate::config::DirectorySettings;
use crate::refusal::{Refusal, Result};

pub struct Ldap {
    settings: DirectorySettings,
    base: Dn,
    tls: Option<Arc<rustls::ClientConfig>>,
    idle: Mutex<Vec<Pooled>>,
    turns: Semaphore,
    units_exist: AtomicBool,
    /// Which address is in use. All connections go there, so that we read what we wrote.
    current: AtomicUsize,
}

struct Pooled {
    ldap: ldap3::Ldap,
    /// Of its address.
    position: usize,
    /// The one that drives it, and so uses it most cheaply.
    thread: std::thread::ThreadId,
    uses: u32,
}

impl Ldap {
    pub fn new(settings: &DirectorySettings, base: &Dn, home: &Path) -> Result<Self, String> {
        let encrypted = settings.starttls || settings.url.iter().any(|url| url.scheme() == "ldaps");
        let authorities = settings.ca.as_ref().map(|path| home.join(path));
        Ok(Self {
            settings: settings.clone(),
            base: base.clone(),
            tls: encrypted.then(|| crate::tls::client(authorities.as_deref())).transpose()?.map(Arc::new),
            idle: Mutex::default(),
            turns: Semaphore::new(POOL_SIZE),
            units_exist: AtomicBool::new(false),
            current: AtomicUsize::new(0),
        })
    }

    /// For a directory that is not ours, in which nothing may be created.
    pub fn read_only(self) -> Self {
        Self { units_exist: AtomicBool::new(true), ..self }
    }

    pub async fn read(&self, dn: &Dn, filter: &str, wanted: &[&str]) -> Result<Option<Entry>> {
        let dn = dn.to_string();
        // Without the adapter that `search` would add, which costs more than this loop.
        let search = async |ldap: &mut ldap3::Ldap| {
            let (mut stream, mut found) =
                (ldap.streaming_search(&dn, Scope::Base, filter, wanted).await?, None);
            while let Some(item) = stream.next().await? {
                found = found.or(Some(item).filter(|item| item.0.id == SEARCH_RESULT_ENTRY));
            }
            Ok((found, stream.res.take().ok_or(LdapError::EndOfStream)?))
        };
        let (found, result) = self.run(search).await?;
        self.succeeded(&result, &[NO_SUCH_OBJECT])?;
        found.map(read).transpose()
    }

    pub async fn search(
        &self,
        base: &str,
        filter: &str,
        positions: Range<usize>,
        wanted: &[&str],
    ) -> Result<Vec<Entry>> {
        let timeout = self.timeout();
        let _turn = self.turn().await?;
        // A long search is not late as long as entries keep coming.
        let (found, result) = self
            .with_connection(async |ldap| {
                let adapters: Vec<Box<dyn Adapter<_, _>>> = vec![
                    Box::new(EntriesOnly::new()),
                    Box::new(PagedResults::new(positions.end.min(PAGE) as i32)),
                ];
                let started = ldap.with_timeout(timeout).streaming_search_with(
                    adapters,
                    base,
                    Scope::Subtree,
                    filter,
                    wanted,
                );
                let (mut stream, mut found, mut position) = (started.await?, Vec::new(), 0);
                while let Some(entry) = stream.next().await? {
                    if position == positions.end {
                        let id = stream.ldap_handle().last_id();
                        stream.finish().await;
                        ldap.abandon(id).await?;
                        return Ok((found, None));
                    }
                    if position >= positions.start {
                        found.push(entry);
                    }
                    position += 1;
                }
                Ok((found, Some(stream.finish().await)))
            })
            .await?;
        result.map(|result| self.succeeded(&result, &[NO_SUCH_OBJECT])).transpose()?;
        found.into_iter().map(read).collect()
    }

    pub async fn add(&self, entry: &Entry) -> Result<bool> {
        self.succeeded(&self.run(async |ldap| add(ldap, entry).await).await?, &[ALREADY_EXISTS])
    }

    pub async fn modify(&self, dn: &Dn, changes: &[Change]) -> Result<bool> {
        let changes = changes.iter().map(|change| match change {
            Change::Add(attribute, value) => Mod::Add(*attribute, HashSet::from([value.as_str()])),
            Change::Remove(attribute, value) => Mod::Delete(*attribute, HashSet::from([value.as_str()])),
            Change::Replace(attribute, values) => {
                Mod::Replace(*attribute, values.iter().map(String::as_str).collect())
            }
        });
        let result =
            self.run(async |ldap| ldap.modify(&dn.to_string(), changes.clone().collect()).await).await?;
        self.succeeded(&result, &[NO_SUCH_OBJECT, NO_SUCH_VALUE, VALUE_EXISTS])
    }

    pub async fn delete(&self, dn: &Dn) -> Result<bool> {
        self.succeeded(&self.run(async |ldap| ldap.delete(&dn.to_string()).await).await?, &[NO_SUCH_OBJECT])
    }

    /// RFC 3062, so that the server hashes the password by its own policy.
    pub async fn set_password(&self, dn: &Dn, password: &str) -> Result<bool> {
        let dn = dn.to_string();
        let request = || PasswordModify { user_id: Some(&dn), old_pass: None, new_pass: Some(password) };
        self.succeeded(&self.run(async |ldap| ldap.extended(request()).await).await?.1, &[NO_SUCH_OBJECT])
    }

    /// Uses a connection of its own, so that the pool never carries a person's rights.
    pub async fn bind_as(&self, dn: &Dn, password: &str) -> Result<bool> {
        let _turn = self.turn().await?;
        self.succeeded(&self.connect(&dn.to_string(), password).await?.1, &BIND_REFUSALS)
    }

    async fn run<T>(&self, operation: impl AsyncFn(&mut ldap3::Ldap) -> Result<T, LdapError>) -> Result<T> {
        let _turn = self.turn().await?;
        self.with_connection(async |ldap| operation(ldap.with_timeout(self.timeout())).await).await
    }

    async fn with_connection<T>(
        &self,
        operation: impl AsyncFn(&mut ldap3::Ldap) -> Result<T, LdapError>,
    ) -> Result<T> {
        if let Some(mut pooled) = self.take_idle() {
            match operation(&mut pooled.ldap).await {
                Ok(value) => {
                    pooled.uses += 1;
                    self.idle().extend(Some(pooled).filter(|pooled| pooled.uses < MAX_USES));
                    return Ok(value);
                }
                Err(error) => {
                    // The server has restarted or hangs, so the other connections are no better.
                    self.idle().clear();
                    if matches!(error, LdapError::Timeout { .. }) {
                        return Err(self.fault(error));
                    }
                }
            }
        }
        let (mut ldap, position) = Box::pin(self.connect_as_gateway()).await?;
        let value = operation(&mut ldap).await.map_err(|error| self.fault(error))?;
        self.idle().push(Pooled { ldap, position, thread: std::thread::current().id(), uses: 1 });
        Ok(value)
    }

    fn take_idle(&self) -> Option<Pooled> {
        let (mut idle, thread) = (self.idle(), std::thread::current().id());
        idle.retain(|pooled| pooled.position == self.position());
        let own = idle.iter().rposition(|pooled| pooled.thread == thread);
        own.or((idle.len() >= POOL_SIZE).then_some(0)).map(|place| idle.remove(place))
    }

    async fn connect_as_gateway(&self) -> Result<(ldap3::Ldap, usize)> {
        let name = &self.settings.bind_dn;
        let (mut ldap, bound, position) = self.connect(name, self.settings.bind_password.expose()).await?;
        bound.success().map_err(|error| self.fault(format_args!("the bind as {name} failed: {error}")))?;
        if !self.units_exist.load(Ordering::Relaxed) {
            for entry in base_entry(&self.base).into_iter().chain(units(&self.base)) {
                self.add_if_missing(&mut ldap, &entry).await?;
            }
            self.units_exist.store(true, Ordering::Relaxed);
        }
        Ok((ldap, position))
    }

    /// Looks first: an account that may not write the base is fine as long as the base exists.
    async fn add_if_missing(&self, ldap: &mut ldap3::Ldap, entry: &Entry) -> Result<()> {
        let dn = entry.dn.to_string();
        let found = ldap
            .with_timeout(self.timeout())
            .search(&dn, Scope::Base, "(objectClass=*)", NO_ATTRIBUTES)
            .await;
        if !self.succeeded(&found.map_err(|error| self.fault(error))?.1, &[NO_SUCH_OBJECT])? {
            let added =
                add(ldap.with_timeout(self.timeout()), entry).await.map_err(|error| self.fault(error))?;
            self.succeeded(&added, &[ALREADY_EXISTS])
                .map_err(|cause| fault(format_args!("adding {dn}: {}", cause.detail)))?;
        }
        Ok(())
    }

    /// Goes back to an earlier address once that can serve, since a stand-in may be read-only.
    pub async fn return_to_preferred(&self) {
        let people = self.base.child("ou", "people").to_string();
        for (position, url) in self.settings.url.iter().enumerate().take(self.position()) {
            let probe = async {
                let (mut ldap, bound) =
                    self.bind_at(url, &self.settings.bind_dn, self.settings.bind_password.expose()).await?;
                bound.success()?;
                ldap.with_timeout(self.timeout())
                    .search(&people, Scope::Base, "(objectClass=*)", NO_ATTRIBUTES)
                    .await?
                    .success()
            };
            if probe.await.is_ok() {
                return self.switch_to(position, url);
            }
        }
    }

    /// To the first server that answers a bind, whatever its answer. Also gives its position.
    async fn connect(&self, name: &str, password: &str) -> Result<(ldap3::Ldap, LdapResult, usize)> {
        let (urls, mut problems) = (&self.settings.url, Vec::new());
        for (position, url) in urls.iter().enumerate().cycle().skip(self.position()).take(urls.len()) {
            match self.bind_at(url, name, password).await {
                Ok((_, bound)) if [BUSY, UNAVAILABLE].contains(&bound.rc) => {
                    problems.push(format!("{url}: {bound}"))
                }
                Ok((ldap, bound)) => {
                    if !problems.is_empty() {
                        self.switch_to(position, url);
                    }
                    return Ok((ldap, bound, position));
                }
                Err(error) => problems.push(format!("{url}: {error}")),
            }
        }
        Err(fault(problems.join("; ")))
    }

    async fn bind_at(
        &self,
        url: &url::Url,
        name: &str,
        password: &str,
    ) -> Result<(ldap3::Ldap, LdapResult), LdapError> {
        let mut settings =
            LdapConnSettings::new().set_conn_timeout(self.timeout()).set_starttls(self.settings.starttls);
        if let Some(tls) = &self.tls {
            settings = settings.set_config(Arc::clone(tls));
        }
        let (connection, mut ldap) = LdapConnAsync::from_url_with_settings(settings, url).await?;
        tokio::spawn(connection.drive());
        let bound = ldap.with_timeout(self.timeout()).simple_bind(name, password).await?;
        Ok((ldap, bound))
    }

    fn switch_to(&self, position: usize, url: &url::Url) {
        if self.current.swap(position, Ordering::Relaxed) != position {
            tracing::warn!(%url, "the directory has failed over");
        }
    }

    async fn turn(&self) -> Result<tokio::sync::SemaphorePermit<'_>> {
        let turn = tokio::time::timeout(self.timeout(), self.turns.acquire()).await;
        turn.map_err(|_| self.fault("every connection is busy"))?.map_err(fault)
    }

    /// True on success, false on one of the `expected` codes.
    fn succeeded(&self, result: &LdapResult, expected: &[u32]) -> Result<bool> {
        match result.rc {
            0 => Ok(true),
            code if expected.contains(&code) => Ok(false),
            4 | 11 => Err(self
                .fault(format_args!("the answer is incomplete, cut by the server's size limit: {result}"))),
            17 | 21 | 65 => Err(self.fault(format_args!("{result}; is deploy/ldap/fedgate.schema loaded?"))),
            _ => Err(self.fault(result)),
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Pooled>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn position(&self) -> usize {
        self.current.load(Ordering::Relaxed)
    }

    fn timeout(&self) -> Duration {
        self.settings.timeout.0.to_std().unwrap_or_default()
    }

    fn fault(&self, cause: impl std::fmt::Display) -> Refusal {
        let url = self.settings.url.get(self.position()).map_or("", url::Url::as_str);
        fault(format_args!("{url}: {cause}"))
    }
}

async fn add(ldap: &mut ldap3::Ldap, entry: &Entry) -> Result<LdapResult, LdapError> {
    let attributes = entry.attributes.iter();
    let attributes = attributes
        .map(|(name, values)| (name.as_str(), values.iter().map(String::as_str).collect::<HashSet<_>>()));
    ldap.add(&entry.dn.to_string(), attributes.collect()).await
}

fn read(raw: ldap3::ResultEntry) -> Result<Entry> {
    let (dn, attributes) = entry_parts(raw.0).ok_or_else(|| fault("the server sent a malformed entry"))?;
    Ok(Entry { dn: dn.parse().map_err(fault)?, attributes })
}

/// RFC 4511 4.5.2. The library's own reader panics on what it does not expect.
fn entry_parts(entry: StructureTag) -> Option<(String, BTreeMap<String, Vec<String>>)> {
    let named_list = |pair: StructureTag| {
        let mut parts = pair.expect_constructed()?.into_iter();
        Some((
            String::from_utf8(parts.next()?.expect_primitive()?).ok()?,
            parts.next()?.expect_constructed()?,
        ))
    };
    let (dn, listed) = named_list(entry.match_id(SEARCH_RESULT_ENTRY)?)?;
    let mut attributes = BTreeMap::new();
    for attribute in listed {
        let (mut name, values) = named_list(attribute)?;
        name.make_ascii_lowercase();
        // Of the binary attributes only this is kept.
        let text = |value: StructureTag| match name == "objectguid" {
            true => Some(crate::text::to_hex(&value.expect_primitive()?)),
            false => String::from_utf8(value.expect_primitive()?).ok(),
        };
        let values: Option<Vec<_>> = values.into_iter().map(text).collect();
        attributes.extend(values.filter(|values| !values.is_empty()).map(|values| (name, values)));
    }
    Some((dn, attributes))
}

fn base_entry(base: &Dn) -> Option<Entry> {
    let (attribute, value) = base.name();
    match attribute.to_ascii_lowercase().as_str() {
        "dc" => Some(Entry::new(base.clone(), &["dcObject", "organization"]).with("o", [value])),
        "o" => Some(Entry::new(base.clone(), &["organization"])),
        "ou" => Some(Entry::new(base.clone(), &["organizationalUnit"])),
        _ => None,
    }
}

pub const WHOLE: [&str; 2] = ["*", "entryUUID"];
pub const NO_ATTRIBUTES: [&str; 1] = ["1.1"];
const POOL_SIZE: usize = 16;
/// ldap3 0.12 keeps the id of every finished search for as long as its connection lives.
pub(super) const MAX_USES: u32 = if cfg!(test) { 50 } else { 10_000 };
const PAGE: usize = 1000;
const SEARCH_RESULT_ENTRY: u64 = 4;
const NO_SUCH_OBJECT: u32 = 32;
const NO_SUCH_VALUE: u32 = 16;
const VALUE_EXISTS: u32 = 20;
const ALREADY_EXISTS: u32 = 68;
/// Invalid credentials, and what servers answer for a missing, locked or passwordless account.
const BIND_REFUSALS: [u32; 5] = [49, 48, 32, 19, 53];
const BUSY: u32 = 51;
const UNAVAILABLE: u32 = 52;
