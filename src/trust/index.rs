//! Indexes over partners and circles. Each is built once for its source and shared by later snapshots.
//!
//! An index only names candidates. [`Trust`](super::Trust) still decides on each of them.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use super::circle::{Circle, Side};
use super::partner::Origin;
use super::party::{Members, Party, PartyRole, ProviderRole, ServiceRole};
use crate::config::web_address;

/// What a party can be found by, other than its ID.
#[derive(Hash, PartialEq)]
pub(super) enum Key {
    /// Of an address that a browser may be sent to.
    Origin(String),
    /// An origin whose scripts may call our OIDC endpoints.
    CorsOrigin(String),
    Domain(String),
}

pub(super) trait Indexed: PartyRole {
    fn keys(party: &Party<Self>) -> Vec<Key>;
    fn table(index: &MemberIndex) -> &Table<Self>;
}

/// Sorted by the hash of a key, which takes 16 bytes for each entry.
type Table<R> = Vec<(u64, Arc<Party<R>>)>;

#[derive(Default)]
pub(super) struct MemberIndex {
    providers: Table<ProviderRole>,
    services: Table<ServiceRole>,
}

/// A feed's or the registry's parties, as a snapshot holds them.
#[derive(Default)]
pub(super) struct IndexedMembers {
    pub members: Arc<Members>,
    pub index: MemberIndex,
    pub entities: usize,
}

impl MemberIndex {
    pub fn of(members: &Members) -> Self {
        Self { providers: table(members), services: table(members) }
    }

    /// Every party that has this key, and any whose key has the same hash.
    pub fn candidates<'a, R: Indexed + 'a>(
        &'a self,
        key: &Key,
    ) -> impl Iterator<Item = &'a Arc<Party<R>>> + use<'a, R> {
        let wanted = HASHER.hash_one(key);
        let table = R::table(self);
        let first = table.partition_point(|(hash, _)| *hash < wanted);
        table.iter().skip(first).take_while(move |(hash, _)| *hash == wanted).map(|(_, party)| party)
    }
}

impl IndexedMembers {
    pub fn new(members: Arc<Members>) -> Self {
        Self { index: MemberIndex::of(&members), entities: members.len(), members }
    }
}

fn table<R: Indexed>(members: &Members) -> Table<R> {
    let mut table = Vec::new();
    for party in R::among(members).values() {
        let hashes = party.listing.key_hashes.get_or_init(|| key_hashes(party));
        table.extend(hashes.iter().map(|&hash| (hash, Arc::clone(party))));
    }
    table.sort_unstable_by_key(|(hash, _)| *hash);
    table.shrink_to_fit();
    table
}

fn key_hashes<R: Indexed>(party: &Party<R>) -> Box<[u64]> {
    let mut hashes: Vec<_> = R::keys(party).iter().map(|key| HASHER.hash_one(key)).collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes.as_slice().into()
}

fn origins<'a>(addresses: impl IntoIterator<Item = &'a str>) -> impl Iterator<Item = String> {
    addresses.into_iter().filter_map(web_address).map(|url| url.origin().ascii_serialization())
}

impl Indexed for ProviderRole {
    fn keys(provider: &Party<Self>) -> Vec<Key> {
        let domains = provider.listing.domains.iter().cloned().map(Key::Domain);
        origins(provider.addresses()).map(Key::Origin).chain(domains).collect()
    }

    fn table(index: &MemberIndex) -> &Table<Self> {
        &index.providers
    }
}

impl Indexed for ServiceRole {
    fn keys(service: &Party<Self>) -> Vec<Key> {
        let own: Vec<_> = origins(service.addresses()).collect();
        let mut keys: Vec<_> = own.iter().cloned().map(Key::Origin).collect();
        if let Some(client) = service.oidc() {
            let allowed = origins(client.allowed_origins.iter().map(|url| url.as_str()));
            keys.extend(own.into_iter().chain(allowed).map(Key::CorsOrigin));
        }
        keys
    }

    fn table(index: &MemberIndex) -> &Table<Self> {
        &index.services
    }
}

/// One network's circles. A position is a place in `all`.
#[derive(Default)]
pub(super) struct CircleIndex {
    pub all: Vec<Arc<Circle>>,
    /// The origins from which some circle takes members.
    pub sources: HashSet<Origin>,
    by_name: HashMap<String, usize>,
    providers: SideIndex,
    services: SideIndex,
}

#[derive(Default)]
struct SideIndex {
    /// The circles that name an ID, in their list or in a filter's `entity_ids`.
    by_id: HashMap<String, Vec<usize>>,
    /// The circles that take from a source without naming IDs.
    by_source: HashMap<Origin, Vec<usize>>,
}

impl CircleIndex {
    pub fn new(circles: impl IntoIterator<Item = Arc<Circle>>) -> Self {
        let mut index = Self::default();
        for (position, circle) in circles.into_iter().enumerate() {
            index
                .sources
                .extend(circle.providers.sources.keys().chain(circle.services.sources.keys()).cloned());
            index.by_name.entry(circle.name.clone()).or_insert(position);
            index.providers.add(position, &circle.providers);
            index.services.add(position, &circle.services);
            index.all.push(circle);
        }
        index
    }

    pub fn named(&self, name: &str) -> Option<&Circle> {
        self.at(*self.by_name.get(name)?)
    }

    pub fn at(&self, position: usize) -> Option<&Circle> {
        self.all.get(position).map(|circle| &**circle)
    }

    /// The ascending positions of the circles that could hold an ID which these sources describe.
    pub fn candidates<'a, R: PartyRole>(
        &self,
        id: &str,
        sources: impl IntoIterator<Item = &'a Origin>,
    ) -> Cow<'_, [usize]> {
        let side = R::select(&self.providers, &self.services);
        let mut positions = Cow::Borrowed(side.by_id.get(id).map_or(&[][..], Vec::as_slice));
        for more in sources.into_iter().filter_map(|source| side.by_source.get(source)) {
            if positions.is_empty() {
                positions = Cow::Borrowed(more);
                continue;
            }
            let merged = positions.to_mut();
            merged.extend(more);
            merged.sort();
            merged.dedup();
        }
        positions
    }
}

impl SideIndex {
    fn add(&mut self, position: usize, side: &Side) {
        let filtered = side.sources.values().filter_map(|filter| filter.entity_ids.as_ref()).flatten();
        for id in side.named.iter().chain(filtered) {
            let positions = self.by_id.entry(id.clone()).or_default();
            if positions.last() != Some(&position) {
                positions.push(position);
            }
        }
        for (source, _) in side.sources.iter().filter(|(_, filter)| filter.entity_ids.is_none()) {
            self.by_source.entry(source.clone()).or_default().push(position);
        }
    }
}

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
