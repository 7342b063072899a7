//! Keeps every network's [`Trust`] current as files and feeds change.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use arc_swap::ArcSwap;

use super::feed::{Copies, Feed};
use super::{Catalogue, CircleView, FeedMembers, Registered, Revision, Role, Trust};
use crate::clock::Time;
use crate::config::Config;
use crate::outbound::Outbound;

pub struct Federation {
    sources: Mutex<Sources>,
    networks: HashMap<String, ArcSwap<Trust>>,
    nowhere: Arc<Trust>,
}

struct Sources {
    catalogue: Arc<Catalogue>,
    /// In order of precedence: aggregates as their files and tables come, then MDQ services.
    feeds: Vec<Arc<Feed>>,
    registered: Arc<Registered>,
    revision: Revision,
}

impl Federation {
    pub fn new(catalogue: Catalogue, config: &Config, now: Time) -> Self {
        Self::open(catalogue, config, Copies::Kept, now)
    }

    /// For commands, which may run as another user than the server and must leave its files alone.
    pub fn read_only(catalogue: Catalogue, config: &Config, now: Time) -> Self {
        Self::open(catalogue, config, Copies::ReadOnly, now)
    }

    fn open(catalogue: Catalogue, config: &Config, copies: Copies, now: Time) -> Self {
        let feeds = open_feeds(&catalogue, &[], config, copies, now);
        let sources = Sources {
            catalogue: Arc::new(catalogue),
            feeds,
            registered: Arc::default(),
            revision: Revision::default(),
        };
        let networks =
            config.networks.keys().map(|name| (name.clone(), ArcSwap::new(sources.trust(name)))).collect();
        Self { nowhere: sources.trust(""), sources: Mutex::new(sources), networks }
    }

    /// An unknown network trusts no one.
    pub fn trust(&self, network: &str) -> Arc<Trust> {
        self.networks.get(network).map_or_else(|| Arc::clone(&self.nowhere), ArcSwap::load_full)
    }

    pub fn catalogue(&self) -> Arc<Catalogue> {
        Arc::clone(&self.sources().catalogue)
    }

    pub fn feeds(&self) -> Vec<Arc<Feed>> {
        self.sources().feeds.clone()
    }

    /// Switches to newly read files. A feed whose table and certificates are unchanged carries on.
    pub fn replace(&self, catalogue: Arc<Catalogue>, config: &Config, now: Time) {
        let feeds = open_feeds(&catalogue, &self.feeds(), config, Copies::Kept, now);
        self.publish(|sources| {
            (sources.catalogue, sources.feeds) = (catalogue, feeds);
            sources.revision.files += 1;
        });
    }

    pub fn set_registered(&self, registered: Registered) {
        self.publish(|sources| sources.registered = Arc::new(registered));
    }

    pub async fn refresh(&self, feed: &Arc<Feed>, outbound: &Outbound, now: Time) {
        if !feed.is_mdq() {
            if feed.refresh(outbound, now).await {
                self.publish(|sources| sources.revision.feeds += 1);
            }
            return;
        }
        let catalogue = self.catalogue();
        let filters =
            catalogue.circles.iter().flat_map(|circle| [&circle.providers.feeds, &circle.services.feeds]);
        let named = filters
            .filter_map(|filters| filters.get(feed.name())?.entity_ids.as_ref())
            .flatten()
            .cloned()
            .collect();
        if feed.refresh_entities(named, outbound, now).await {
            self.publish(|_| {});
        }
    }

    /// Asks the network's MDQ services for a party that nothing else describes. True if one knew it.
    pub async fn look_up<R: Role>(&self, trust: &Trust, id: &str, outbound: &Outbound, now: Time) -> bool {
        if !trust.feeds.iter().any(|feed| feed.is_partial)
            || trust.is_local(id)
            || trust.find::<R>(id).is_some()
        {
            return false;
        }
        for feed in self.feeds().iter().filter(|feed| feed.is_mdq()) {
            let mut filters = trust.circles().filter_map(|circle| R::side(circle).feeds.get(feed.name()));
            if filters.any(|filter| filter.could_admit(id)) && Box::pin(feed.look_up(id, outbound, now)).await
            {
                self.publish(|_| {});
                return true;
            }
        }
        // Another request may have fetched it since this one began.
        self.trust(&trust.network).find::<R>(id).is_some()
    }

    fn publish(&self, change: impl FnOnce(&mut Sources)) {
        let mut sources = self.sources();
        change(&mut sources);
        self.networks.iter().for_each(|(name, trust)| trust.store(sources.trust(name)));
    }

    fn sources(&self) -> MutexGuard<'_, Sources> {
        self.sources.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sources {
    fn trust(&self, network: &str) -> Arc<Trust> {
        let circles = self.catalogue.circles.iter().filter(|circle| circle.network == network);
        let feeds =
            self.feeds.iter().filter(|feed| circles.clone().any(|circle| circle.uses_feed(feed.name())));
        let members = |feed: &Arc<Feed>| FeedMembers {
            name: feed.name().into(),
            members: Arc::clone(&feed.state().members),
            is_partial: feed.is_mdq(),
        };
        let has_registry = circles.clone().any(|circle| circle.is_registry);
        let name = super::registered::FEED.into();
        let registered = has_registry.then(|| FeedMembers {
            name,
            members: Arc::clone(&self.registered.members),
            is_partial: false,
        });
        Arc::new(Trust {
            registered: Arc::clone(&self.registered),
            network: network.into(),
            revision: self.revision,
            catalogue: Arc::clone(&self.catalogue),
            feeds: registered.into_iter().chain(feeds.map(members)).collect(),
            circles: circles
                .clone()
                .map(|circle| CircleView { circle: Arc::clone(circle), providers: OnceLock::new() })
                .collect(),
            origins: OnceLock::new(),
        })
    }
}

fn open_feeds(
    catalogue: &Catalogue,
    running: &[Arc<Feed>],
    config: &Config,
    copies: Copies,
    now: Time,
) -> Vec<Arc<Feed>> {
    let mut feeds = Vec::new();
    for source in &catalogue.feeds {
        let same = |feed: &&Arc<Feed>| {
            feed.source.settings == source.settings && feed.source.certificates == source.certificates
        };
        feeds.push(
            running
                .iter()
                .find(same)
                .map_or_else(|| Arc::new(Feed::open(source.clone(), config, copies, now)), Arc::clone),
        );
    }
    feeds.sort_by_key(|feed| feed.is_mdq());
    feeds
}
