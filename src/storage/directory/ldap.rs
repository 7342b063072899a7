//! The directory on an LDAP server, through a pool of bound connections.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::asn1::StructureTag;
use ldap3::exop::PasswordModify;
use ldap3::{LdapConnAsync, LdapConnSettings, LdapError, LdapResult, Mod, Scope};
use tokio::sync::Semaphore;

use super::{Change, Dn, Entry, Query, fault};
use crate::base::error::{Refusal, Result};
use crate::config::DirectorySettings;

pub struct Ldap {
    settings: DirectorySettings,
    base: Dn,
    tls: Option<Arc<rustls::ClientConfig>>,
    idle: Mutex<Vec<Pooled>>,
    /// Limits the operations that are under way at once.
    permits: Semaphore,
    /// Made with the base at the first connection, unless they exist.
    units: Vec<Entry>,
    units_exist: AtomicBool,
    /// Which address is in use. All connections go there, so that we read what we wrote.
    current: AtomicUsize,
}

struct Pooled {
    ldap: ldap3::Ldap,
    /// Which of the addresses it goes to.
    position: usize,
    /// The thread that drives it, and so uses it most cheaply.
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
            tls: encrypted
                .then(|| crate::crypto::tls::client(authorities.as_deref()))
                .transpose()?
                .map(Arc::new),
            idle: Mutex::default(),
            permits: Semaphore::new(POOL_SIZE),
            units: Vec::new(),
            units_exist: AtomicBool::new(true),
            current: AtomicUsize::new(0),
        })
    }

    /// Without this nothing is created, as befits a directory that is not ours.
    pub fn creating(self, units: Vec<Entry>) -> Self {
        Self { units, units_exist: AtomicBool::new(false), ..self }
    }

    /// For another thread. It starts at the address that is in use.
    pub fn with_own_pool(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            base: self.base.clone(),
            tls: self.tls.clone(),
            idle: Mutex::default(),
            permits: Semaphore::new(POOL_SIZE),
            units: self.units.clone(),
            units_exist: AtomicBool::new(self.units_exist.load(Ordering::Relaxed)),
            current: AtomicUsize::new(self.position()),
        }
    }

    pub async fn read(&self, dn: &Dn, filter: &str, wanted: &[&str]) -> Result<Option<Entry>> {
        let dn = dn.to_string();
        // Without the adapter that `search` would add, which costs more than this loop.
        let search = async |ldap: &mut ldap3::Ldap| {
            let mut stream = ldap.streaming_search(&dn, Scope::Base, filter, wanted).await?;
            let mut found = None;
            while let Some(item) = stream.next().await? {
                found = found.or(Some(item).filter(|item| item.0.id == SEARCH_RESULT_ENTRY));
            }
            let result = stream.res.take().ok_or(LdapError::EndOfStream)?;
            Ok((found, result))
        };
        let (found, result) = self.run(search).await?;
        self.succeeded(&result, &[NO_SUCH_OBJECT])?;
        found.map(read).transpose()
    }

    /// The first `limit` entries.
    pub async fn first(&self, query: &Query, limit: usize) -> Result<Vec<Entry>> {
        self.search(&query.base.to_string(), &query.filter.to_ldap(), limit, query.ldap_attributes()).await
    }

    pub async fn search(
        &self,
        base: &str,
        filter: &str,
        limit: usize,
        wanted: &[&str],
    ) -> Result<Vec<Entry>> {
        let _permit = self.permit().await?;
        let collect = async |ldap: &mut ldap3::Ldap| {
            let mut found = Vec::new();
            let mut keep = async |entry| {
                found.push(entry);
                Ok(())
            };
            let ended = self.paged_search(ldap, base, filter, limit, wanted, &mut keep).await?;
            Ok(ended.map(|()| found))
        };
        self.with_connection(collect).await?
    }

    /// Visits the first `limit` entries as they come. Never tried twice, which would repeat some.
    pub async fn scan(
        &self,
        query: &Query,
        limit: usize,
        visit: &mut impl AsyncFnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let mut pooled = match self.take_idle() {
            Some(pooled) => pooled,
            None => Box::pin(self.connect_as_gateway()).await?,
        };
        let base = query.base.to_string();
        let filter = query.filter.to_ldap();
        let search =
            self.paged_search(&mut pooled.ldap, &base, &filter, limit, query.ldap_attributes(), visit);
        search.await.map_err(|error| self.fault(error))??;
        self.give_back(pooled);
        Ok(())
    }

    /// The outer error is the connection's. A long search is not late as long as entries keep coming.
    async fn paged_search(
        &self,
        ldap: &mut ldap3::Ldap,
        base: &str,
        filter: &str,
        limit: usize,
        wanted: &[&str],
        visit: &mut impl AsyncFnMut(Entry) -> Result<()>,
    ) -> Result<Result<()>, LdapError> {
        let adapters: Vec<Box<dyn Adapter<_, _>>> =
            vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(limit.min(PAGE) as i32))];
        let ldap = ldap.with_timeout(self.timeout());
        let mut stream = ldap.streaming_search_with(adapters, base, Scope::Subtree, filter, wanted).await?;
        let mut outcome = Ok(());
        for _ in 0..limit {
            let Some(raw) = stream.next().await? else {
                return Ok(self.succeeded(&stream.finish().await, &[NO_SUCH_OBJECT]).map(drop));
            };
            outcome = match read(raw) {
                Ok(entry) => visit(entry).await,
                Err(malformed) => Err(malformed),
            };
            if outcome.is_err() {
                break;
            }
        }
        let id = stream.ldap_handle().last_id();
        stream.finish().await;
        ldap.abandon(id).await?;
        Ok(outcome)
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
        let _permit = self.permit().await?;
        self.succeeded(&self.connect(&dn.to_string(), password).await?.1, &BIND_REFUSALS)
    }

    async fn run<T>(&self, operation: impl AsyncFn(&mut ldap3::Ldap) -> Result<T, LdapError>) -> Result<T> {
        let _permit = self.permit().await?;
        self.with_connection(async |ldap| operation(ldap.with_timeout(self.timeout())).await).await
    }

    async fn with_connection<T>(
        &self,
        operation: impl AsyncFn(&mut ldap3::Ldap) -> Result<T, LdapError>,
    ) -> Result<T> {
        if let Some(mut pooled) = self.take_idle() {
            match operation(&mut pooled.ldap).await {
                Ok(value) => {
                    self.give_back(pooled);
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
        let mut pooled = Box::pin(self.connect_as_gateway()).await?;
        let value = operation(&mut pooled.ldap).await.map_err(|error| self.fault(error))?;
        self.give_back(pooled);
        Ok(value)
    }

    fn give_back(&self, mut pooled: Pooled) {
        pooled.uses += 1;
        if pooled.uses < MAX_USES {
            self.idle().push(pooled);
        }
    }

    fn take_idle(&self) -> Option<Pooled> {
        let thread = std::thread::current().id();
        let mut idle = self.idle();
        idle.retain(|pooled| pooled.position == self.position());
        let own = idle.iter().rposition(|pooled| pooled.thread == thread);
        // Another thread's connection is taken only when the pool is full.
        let place = own.or((idle.len() >= POOL_SIZE).then_some(0))?;
        Some(idle.remove(place))
    }

    async fn connect_as_gateway(&self) -> Result<Pooled> {
        let name = &self.settings.bind_dn;
        let (mut ldap, bound, position) = self.connect(name, self.settings.bind_password.expose()).await?;
        bound.success().map_err(|error| self.fault(format_args!("the bind as {name} failed: {error}")))?;
        if !self.units_exist.load(Ordering::Relaxed) {
            for entry in base_entry(&self.base).into_iter().chain(self.units.clone()) {
                self.add_if_missing(&mut ldap, &entry).await?;
            }
            self.units_exist.store(true, Ordering::Relaxed);
        }
        Ok(Pooled { ldap, position, thread: std::thread::current().id(), uses: 0 })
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
        let urls = &self.settings.url;
        let mut problems = Vec::new();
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

    async fn permit(&self) -> Result<tokio::sync::SemaphorePermit<'_>> {
        let permit = tokio::time::timeout(self.timeout(), self.permits.acquire()).await;
        permit.map_err(|_| self.fault("every connection is busy"))?.map_err(fault)
    }

    /// True on success, false on one of the `expected` codes.
    fn succeeded(&self, result: &LdapResult, expected: &[u32]) -> Result<bool> {
        match result.rc {
            0 => Ok(true),
            code if expected.contains(&code) => Ok(false),
            SIZE_LIMIT_EXCEEDED | ADMIN_LIMIT_EXCEEDED => Err(self
                .fault(format_args!("the answer is incomplete, cut by the server's size limit: {result}"))),
            UNDEFINED_ATTRIBUTE | INVALID_SYNTAX | OBJECT_CLASS_VIOLATION => {
                Err(self.fault(format_args!("{result}; is deploy/ldap/fedgate.schema loaded?")))
            }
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
    let attributes =
        entry.attribute_names().map(|name| (name.as_bytes(), entry.raw_values(name).collect::<HashSet<_>>()));
    ldap.add(&entry.dn.to_string(), attributes.collect()).await
}

fn read(raw: ldap3::ResultEntry) -> Result<Entry> {
    let malformed = || fault("the server sent a malformed entry");
    let (dn, attributes) = raw.0.match_id(SEARCH_RESULT_ENTRY).and_then(named_list).ok_or_else(malformed)?;
    let mut entry = Entry::empty(dn.parse().map_err(fault)?);
    for attribute in attributes {
        let (name, values) = named_list(attribute).ok_or_else(malformed)?;
        for value in values {
            let value = value.expect_primitive().ok_or_else(malformed)?;
            // Active Directory's id is sixteen bytes, which may or may not happen to be UTF-8.
            if name.eq_ignore_ascii_case("objectGUID") {
                entry.push_raw(&name, crate::base::text::to_hex(&value).into_bytes());
            } else {
                entry.push_raw(&name, value);
            }
        }
    }
    Ok(entry)
}

/// An entry or an attribute (RFC 4511 4.5.2). The library's own reader panics on what it does not expect.
fn named_list(pair: StructureTag) -> Option<(String, Vec<StructureTag>)> {
    let mut parts = pair.expect_constructed()?.into_iter();
    let name = String::from_utf8(parts.next()?.expect_primitive()?).ok()?;
    Some((name, parts.next()?.expect_constructed()?))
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
// Result codes (RFC 4511 4.1.9).
const SIZE_LIMIT_EXCEEDED: u32 = 4;
const ADMIN_LIMIT_EXCEEDED: u32 = 11;
const UNDEFINED_ATTRIBUTE: u32 = 17;
const INVALID_SYNTAX: u32 = 21;
const OBJECT_CLASS_VIOLATION: u32 = 65;
const NO_SUCH_OBJECT: u32 = 32;
const NO_SUCH_VALUE: u32 = 16;
const VALUE_EXISTS: u32 = 20;
const ALREADY_EXISTS: u32 = 68;
/// Invalid credentials, and what servers answer for a missing, locked or passwordless account.
const BIND_REFUSALS: [u32; 5] = [49, 48, 32, 19, 53];
const BUSY: u32 = 51;
const UNAVAILABLE: u32 = 52;
