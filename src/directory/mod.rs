//! Lasting entries, in LDAP or embedded.

#[cfg(test)]
mod conformance;
mod embedded;
mod entry;
mod foreign;
mod ldap;
pub mod ldif;
pub mod password;
mod records;

use std::ops::Range;
use std::sync::Arc;

use self::embedded::Embedded;
pub use self::entry::{Change, Entry, Filter};
pub use self::foreign::ForeignDirectory;
use self::ldap::Ldap;
pub use self::records::Record;
use crate::config::Config;
pub use crate::dn::Dn;
use crate::refusal::{Refusal, Result};
use crate::sqlite::in_background;

/// The units that fedgate keeps under the base.
pub const UNITS: [&str; 4] = ["people", "groups", "addresses", "records"];
/// The Centre whose groups are common to a circle. It always exists.
pub const GLOBAL: &str = "GLOBAL";
const BATCH: usize = 1000;
pub const FORMAT: &str = "fedgateFormat";
pub const FORMAT_VERSION: &str = "1";

pub struct Directory {
    base: Dn,
    backend: Backend,
}

enum Backend {
    Embedded(Arc<Embedded>),
    Ldap(Box<Ldap>),
}

impl Directory {
    /// Does not connect yet, so that a gateway can start while LDAP is down.
    pub fn open(config: &Config) -> Result<Self, String> {
        let Some(settings) = &config.directory else {
            return Self::embedded(&config.data_dir().join("directory.db"));
        };
        let base: Dn = settings.base.parse()?;
        Ok(Self { backend: Backend::Ldap(Box::new(Ldap::new(settings, &base, &config.home)?)), base })
    }

    pub fn embedded(path: &std::path::Path) -> Result<Self, String> {
        let base: Dn = "dc=fedgate".parse()?;
        Ok(Self { backend: Backend::Embedded(Arc::new(Embedded::open(path, &units(&base))?)), base })
    }

    pub fn base(&self) -> &Dn {
        &self.base
    }

    pub fn unit(&self, name: &str) -> Dn {
        self.base.child("ou", name)
    }

    pub async fn get(&self, dn: &Dn) -> Result<Option<Entry>> {
        match &self.backend {
            Backend::Embedded(embedded) => embedded.get(dn),
            Backend::Ldap(ldap) => Box::pin(ldap.read(dn, "(objectClass=*)", &ldap::WHOLE)).await,
        }
    }

    /// The matching entries at or below `base` at these positions, in an order that holds from one
    /// call to the next.
    pub async fn search(&self, base: &Dn, filter: &Filter, positions: Range<usize>) -> Result<Vec<Entry>> {
        match &self.backend {
            Backend::Embedded(embedded) => embedded.search(base, filter, positions),
            Backend::Ldap(ldap) => {
                ldap.search(&base.to_string(), &filter.to_ldap(), positions, &ldap::WHOLE).await
            }
        }
    }

    /// Like [`Self::search`], without fetching attributes, which for a group can be large.
    pub async fn search_names(&self, base: &Dn, filter: &Filter) -> Result<Vec<Dn>> {
        let entries = match &self.backend {
            Backend::Embedded(embedded) => embedded.search(base, filter, 0..usize::MAX),
            Backend::Ldap(ldap) => {
                ldap.search(&base.to_string(), &filter.to_ldap(), 0..usize::MAX, &ldap::NO_ATTRIBUTES).await
            }
        };
        Ok(entries?.into_iter().map(|entry| entry.dn).collect())
    }

    /// Every entry of our units, parents first.
    pub async fn for_each(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let ldap = match &self.backend {
            Backend::Embedded(embedded) => return embedded.for_each(&self.base, visit),
            Backend::Ldap(ldap) => ldap,
        };
        for unit in UNITS {
            let mut entries = ldap
                .search(&self.unit(unit).to_string(), "(objectClass=*)", 0..usize::MAX, &ldap::WHOLE)
                .await?;
            entries.sort_by_cached_key(|entry| entry.dn.key());
            entries.into_iter().try_for_each(&mut *visit)?;
        }
        Ok(())
    }

    /// [`Self::for_each`], for work that must wait. From the embedded directory, one batch at a time is in memory.
    pub async fn in_batches(&self, mut work: impl AsyncFnMut(Vec<Entry>) -> Result<()>) -> Result<()> {
        let Backend::Embedded(embedded) = &self.backend else {
            let mut all = Vec::new();
            self.for_each(&mut |entry| {
                all.push(entry);
                Ok(())
            })
            .await?;
            return work(all).await;
        };
        let ((sender, mut receiver), base) = (tokio::sync::mpsc::channel(BATCH), self.base.clone());
        let read = in_background(embedded, move |embedded| {
            embedded.for_each(&base, &mut |entry| sender.blocking_send(entry).map_err(fault))
        });
        let consume = async move {
            let mut batch = Vec::new();
            while receiver.recv_many(&mut batch, BATCH).await > 0 {
                work(std::mem::take(&mut batch)).await?;
            }
            Ok(())
        };
        let (read, consumed): (_, Result<()>) = tokio::join!(read, consume);
        consumed.and(read)
    }

    /// False if the entry exists.
    pub async fn add(&self, entry: &Entry) -> Result<bool> {
        self.add_all(vec![entry.clone()]).await.map(|added| added == 1)
    }

    /// Adds those that do not exist, and counts them. On the embedded directory this is one commit.
    pub async fn add_all(&self, entries: Vec<Entry>) -> Result<usize> {
        let ldap = match &self.backend {
            Backend::Embedded(embedded) => {
                return in_background(embedded, move |embedded| embedded.add(&entries)).await;
            }
            Backend::Ldap(ldap) => ldap,
        };
        let mut added = 0;
        for entry in &entries {
            added += usize::from(ldap.add(entry).await?);
        }
        Ok(added)
    }

    /// Applies all changes or none. False if there is no such entry, or one of them does not hold.
    pub async fn modify(&self, dn: &Dn, changes: Vec<Change>) -> Result<bool> {
        match &self.backend {
            Backend::Embedded(embedded) => {
                let dn = dn.clone();
                in_background(embedded, move |embedded| embedded.modify(&dn, &changes)).await
            }
            Backend::Ldap(ldap) => ldap.modify(dn, &changes).await,
        }
    }

    /// False if there is no such entry.
    pub async fn delete(&self, dn: &Dn) -> Result<bool> {
        match &self.backend {
            Backend::Embedded(embedded) => {
                let dn = dn.clone();
                in_background(embedded, move |embedded| embedded.delete(&dn)).await
            }
            Backend::Ldap(ldap) => ldap.delete(dn).await,
        }
    }

    /// Does the same work where there is no entry, so that timing does not tell which names exist.
    pub async fn check_password(&self, entry: Option<&Entry>, password: &str) -> Result<bool> {
        // LDAP takes an empty password as an anonymous bind, and succeeds (RFC 4513 5.1.2).
        if password.is_empty() {
            return Ok(false);
        }
        let accepted = match &self.backend {
            Backend::Embedded(_) => {
                password::verify(entry.and_then(|e| e.first("userPassword")), password).await?
            }
            Backend::Ldap(ldap) => {
                let nobody = self.base.child("cn", "no such entry");
                ldap.bind_as(entry.map_or(&nobody, |entry| &entry.dn), password).await?
            }
        };
        Ok(accepted && entry.is_some())
    }

    /// False if there is no such entry.
    pub async fn set_password(&self, dn: &Dn, password: &str) -> Result<bool> {
        match &self.backend {
            Backend::Embedded(_) => {
                self.modify(dn, vec![Change::Replace("userPassword", vec![password::hash(password).await?])])
                    .await
            }
            Backend::Ldap(ldap) => ldap.set_password(dn, password).await,
        }
    }

    pub async fn return_to_preferred(&self) {
        if let Backend::Ldap(ldap) = &self.backend {
            ldap.return_to_preferred().await;
        }
    }

    pub async fn check_reachable(&self) -> Result<()> {
        self.get(&self.unit("people")).await?.map(drop).ok_or_else(|| fault("ou=people is missing"))
    }
}

fn units(base: &Dn) -> Vec<Entry> {
    let names = UNITS
        .iter()
        .map(|name| base.child("ou", name))
        .chain([base.child("ou", "groups").child("ou", GLOBAL)]);
    names.map(|dn| Entry::new(dn, &["organizationalUnit"])).collect()
}

fn fault(cause: impl std::fmt::Display) -> Refusal {
    Refusal::unavailable("directory", cause)
}
