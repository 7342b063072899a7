//! The providers that a service may use, worked out once for each set of circles and snapshot.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::circle::FeedFilter;
use super::{Circle, FeedMembers, LOCAL, Provider, Service, Trust, vouches_for};
use crate::base::clock::Time;

pub struct Offer {
    /// The current ones, each once, in no particular order.
    pub providers: Vec<Arc<Provider>>,
    /// Whether an MDQ service may hold others.
    pub has_unlisted: bool,
    /// When the first of the providers expires.
    until: Option<Time>,
    circles: Vec<usize>,
    discovery_circle: OnceLock<Option<usize>>,
}

#[derive(Default)]
pub(super) struct Offers(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    by_circles: HashMap<Vec<usize>, Arc<Offer>>,
    /// The providers and circles of all offers together.
    size: usize,
}

impl Trust {
    pub fn offer(&self, service: &Service, now: Time) -> Arc<Offer> {
        let circles: Vec<_> = self.positions_of(service).collect();
        if let Some(offer) = self.offers.get(&circles, now) {
            return offer;
        }
        let offer = Arc::new(self.new_offer(circles, now));
        self.offers.keep(&offer);
        offer
    }

    /// The service's first circle that has discovery services and all of its providers, our own aside.
    pub fn discovery_circle(&self, service: &Service, now: Time) -> Option<&Circle> {
        let offer = self.offer(service, now);
        let covers_all = |circle: &Circle| {
            offer.circles.len() == 1
                || offer.providers.iter().all(|provider| provider.id == LOCAL || self.is_in(circle, provider))
        };
        let fits = |position: &usize| {
            self.circles
                .at(*position)
                .is_some_and(|circle| !circle.discovery.is_empty() && covers_all(circle))
        };
        let position = offer.discovery_circle.get_or_init(|| offer.circles.iter().copied().find(fits));
        self.circles.at((*position)?)
    }

    fn new_offer(&self, circles: Vec<usize>, now: Time) -> Offer {
        let sides = circles.iter().filter_map(|&position| Some(&self.circles.at(position)?.providers));
        let named = sides.clone().flat_map(|side| &side.named);
        let mut providers: Vec<Arc<Provider>> = named.filter_map(|id| self.find(id)).cloned().collect();
        let mut has_unlisted = false;
        for feed in &self.feeds {
            let filters: HashSet<_> = sides.clone().filter_map(|side| side.feeds.get(&feed.name)).collect();
            has_unlisted |= feed.is_partial && filters.iter().any(|filter| filter.entity_ids.is_none());
            for listed in admitted(feed, &filters) {
                providers.extend(self.find(&listed.id).filter(|found| vouches_for(listed, found)).cloned());
            }
        }
        providers.retain(|provider| provider.is_current(now));
        providers.sort_unstable_by_key(Arc::as_ptr);
        providers.dedup_by_key(|provider| Arc::as_ptr(provider));
        providers.shrink_to_fit();
        let until = providers.iter().filter_map(|provider| provider.listing.valid_until).min();
        Offer { providers, has_unlisted, until, circles, discovery_circle: OnceLock::new() }
    }
}

/// The feed's providers that pass some filter. Only a filter that names no IDs reads the whole feed.
fn admitted<'a>(feed: &'a FeedMembers, filters: &HashSet<&FeedFilter>) -> Vec<&'a Arc<Provider>> {
    let providers = &feed.members().providers;
    let mut admitted = Vec::new();
    let mut open = Vec::new();
    for filter in filters {
        match &filter.entity_ids {
            Some(ids) => admitted
                .extend(ids.iter().filter_map(|id| providers.get(id)).filter(|listed| filter.admits(listed))),
            None => open.push(filter),
        }
    }
    if !open.is_empty() {
        admitted.extend(providers.values().filter(|listed| open.iter().any(|filter| filter.admits(listed))));
    }
    admitted
}

impl Offers {
    fn get(&self, circles: &[usize], now: Time) -> Option<Arc<Offer>> {
        let kept = self.lock();
        kept.by_circles.get(circles).filter(|offer| offer.until.is_none_or(|until| now < until)).cloned()
    }

    fn keep(&self, offer: &Arc<Offer>) {
        let mut kept = self.lock();
        if kept.size > MAX_KEPT {
            *kept = Kept::default();
        }
        kept.size += offer.providers.len() + offer.circles.len();
        kept.by_circles.insert(offer.circles.clone(), Arc::clone(offer));
    }

    fn lock(&self) -> MutexGuard<'_, Kept> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// About 2 MB.
const MAX_KEPT: usize = 250_000;
