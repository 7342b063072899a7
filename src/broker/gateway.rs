//! Everything that one running gateway holds.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;

use super::Profile;
use crate::accounts::Accounts;
use crate::base::clock::Clock;
use crate::config::{Config, NetworkSettings};
use crate::crypto::keys::{KeyRing, MasterKey};
use crate::platform::http_client::HttpClient;
use crate::platform::login_history::LoginHistory;
use crate::platform::metrics::Metrics;
use crate::platform::rate_limit::Limits;
use crate::policy::Rule;
use crate::storage::state::Store;
use crate::trust::{Catalogue, Federation};

pub struct Gateway {
    pub config: Config,
    pub clock: Clock,
    pub master: MasterKey,
    pub store: Store,
    pub accounts: Accounts,
    pub federation: Federation,
    pub http_client: HttpClient,
    pub metrics: Metrics,
    pub login_history: LoginHistory,
    pub limits: Limits,
    pub networks: Vec<Arc<Network>>,
    pub rules: Vec<Box<dyn Rule>>,
    pub profiles: Vec<Box<dyn Profile>>,
    attached: Vec<Box<dyn Any + Send + Sync>>,
}

/// One area of trust. Nothing issued on one is accepted on another.
pub struct Network {
    pub name: String,
    pub settings: NetworkSettings,
    pub idp_entity_id: String,
    pub sp_entity_id: String,
    pub keys: ArcSwap<KeyRing>,
    /// Ends every cookie's name, since browsers share cookies between the ports of one host.
    pub cookie_suffix: String,
    caches: Mutex<HashMap<String, Arc<dyn Any + Send + Sync>>>,
}

impl Gateway {
    /// Opens the embedded back ends, making missing keys. Calls no one.
    pub fn open(config: Config, catalogue: Catalogue, clock: Clock) -> Result<Self, String> {
        let now = clock.now();
        let master = MasterKey::open(&config.keys_dir())?;
        let network = |(name, settings): (&String, &NetworkSettings)| {
            let keys = KeyRing::open(&config.keys_dir(), name, now)?;
            Ok::<_, String>(Arc::new(Network::new(name, settings, keys)))
        };
        Ok(Self {
            rules: Vec::new(),
            profiles: Vec::new(),
            attached: Vec::new(),
            networks: config.networks.iter().map(network).collect::<Result<_, _>>()?,
            store: Store::open(&config, master.clone())?,
            metrics: Metrics::default(),
            login_history: LoginHistory::default(),
            limits: Limits::new(&config.limits, rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX)),
            accounts: Accounts::open(&config, master.clone())?,
            federation: Federation::new(catalogue, &config, now),
            http_client: HttpClient::new(&config),
            master,
            clock,
            config,
        })
    }

    /// Keeps the state of a folder that the broker may not name, such as a profile's. One value for each type.
    pub fn attach(&mut self, state: impl Any + Send + Sync) {
        self.attached.push(Box::new(state));
    }

    pub fn attached<T: Any>(&self) -> Option<&T> {
        self.attached.iter().find_map(|state| state.downcast_ref())
    }
}

impl Network {
    pub fn new(name: &str, settings: &NetworkSettings, keys: KeyRing) -> Self {
        let address = crate::base::text::to_hex(crate::base::secret::sha256(settings.url.join("")).as_ref());
        Self {
            name: name.into(),
            settings: settings.clone(),
            idp_entity_id: settings.idp_entity_id(),
            sp_entity_id: settings.sp_entity_id(),
            keys: ArcSwap::from_pointee(keys),
            cookie_suffix: address.chars().take(6).collect(),
            caches: Mutex::default(),
        }
    }

    /// Our public address for a path that starts with a slash, or our issuer for the empty path.
    pub fn url(&self, path: &str) -> String {
        self.settings.url.join(path)
    }

    pub fn is_https(&self) -> bool {
        self.settings.url.parsed().scheme() == "https"
    }

    /// The path of `url`, without a closing slash.
    pub fn prefix(&self) -> &str {
        self.settings.url.parsed().path().trim_end_matches('/')
    }

    /// A place in this node's memory for something that can be made again. Names must come from
    /// trusted configuration, since nothing is ever dropped.
    pub fn cache<T: Any + Default + Send + Sync>(&self, name: &str) -> Arc<T> {
        let mut caches = self.caches.lock().unwrap_or_else(PoisonError::into_inner);
        let name = format!("{} {name}", std::any::type_name::<T>());
        let cache = caches.entry(name).or_insert_with(|| Arc::new(T::default()));
        Arc::clone(cache).downcast().unwrap_or_default()
    }
}
