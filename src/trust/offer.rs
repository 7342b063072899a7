//! The providers that a service may use, worked out once for each set of circles and snapshot.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::party::Provider;
use crate::base::clock::Time;

pub struct Offer {
    /// The current ones, each once, in no particular order.
    pub providers: Vec<Arc<Provider>>,
    /// Whether an MDQ service may hold others.
    pub has_unlisted: bool,
    /// When the first of the providers expires.
    pub(super) until: Option<Time>,
    pub(super) circles: Vec<usize>,
    pub(super) discovery_circle: OnceLock<Option<usize>>,
}

#[derive(Default)]
pub(super) struct Offers(Mutex<Cache>);

#[derive(Default)]
struct Cache {
    by_circles: HashMap<Vec<usize>, Arc<Offer>>,
    /// The providers and circles of all offers together.
    size: usize,
}

impl Offers {
    pub fn get(&self, circles: &[usize], now: Time) -> Option<Arc<Offer>> {
        let cache = self.lock();
        cache.by_circles.get(circles).filter(|offer| offer.until.is_none_or(|until| now < until)).cloned()
    }

    pub fn keep(&self, offer: &Arc<Offer>) {
        let mut cache = self.lock();
        if cache.size > MAX_CACHED {
            *cache = Cache::default();
        }
        cache.size += offer.providers.len() + offer.circles.len();
        cache.by_circles.insert(offer.circles.clone(), Arc::clone(offer));
    }

    fn lock(&self) -> MutexGuard<'_, Cache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// About 2 MB.
const MAX_CACHED: usize = 250_000;
