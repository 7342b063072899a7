//! Every network's trust at one moment, and what pages work out from it once.

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::memo::Memo;
use crate::trust::{Catalogue, Party, PartyRole, ProviderRole, ServiceRole, Trust};
use crate::web::forms::PageContext;

#[derive(Clone)]
pub struct Snapshots {
    pub trusts: Vec<Arc<Trust>>,
    pub catalogue: Arc<Catalogue>,
}

/// A cached value, with the revisions of the snapshots and the key that it was derived from.
pub struct Derived<K, T> {
    revisions: Vec<u64>,
    key: K,
    pub value: T,
}

/// Partners in the order of the list. It holds IDs only, which keep no replaced feed in memory.
pub type Roster = Vec<Listed>;

#[derive(Eq, Ord, PartialEq, PartialOrd)]
pub struct Listed {
    /// First, so that the operator's own partners sort first.
    is_from_feed: bool,
    pub side: Side,
    pub id: String,
    pub is_in_no_circle: bool,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum Side {
    Provider,
    Service,
}

impl Side {
    pub fn of<R: PartyRole>() -> Self {
        R::select(Self::Provider, Self::Service)
    }
}

impl Snapshots {
    pub fn current(context: &PageContext<'_>) -> Self {
        let gateway = &context.request.gateway;
        let trusts = gateway.networks.iter().map(|network| gateway.federation.trust(&network.name)).collect();
        Self { trusts, catalogue: gateway.federation.catalogue() }
    }

    /// Runs `derive` off the serving threads, unless the cache `name` has its value for these snapshots and `key`.
    pub async fn derive<K, T>(
        &self,
        context: &PageContext<'_>,
        name: &'static str,
        key: K,
        derive: fn(&Self, &K) -> T,
    ) -> Result<Arc<Derived<K, T>>>
    where
        K: PartialEq + Send + Sync + 'static,
        T: Send + Sync + 'static,
    {
        let revisions: Vec<_> = self.trusts.iter().map(|trust| trust.revision.snapshot).collect();
        let guard = context.request.network.cache::<Memo<Derived<K, T>>>(name).lock().await;
        if let Some(cached) =
            guard.value().filter(|cached| cached.revisions == revisions && cached.key == key)
        {
            return Ok(cached);
        }
        let snapshots = self.clone();
        guard.replace(move || Derived { value: derive(&snapshots, &key), revisions, key }).await
    }

    /// The members of one circle, or all partners with those in no circle.
    pub async fn roster(
        &self,
        context: &PageContext<'_>,
        circle: Option<&str>,
    ) -> Result<Arc<Derived<Option<String>, Roster>>> {
        let name = if circle.is_some() { "a circle's roster" } else { "roster" };
        let list = |snapshots: &Self, circle: &Option<String>| {
            let mut roster = snapshots.listed::<ProviderRole>(circle.as_deref());
            roster.extend(snapshots.listed::<ServiceRole>(circle.as_deref()));
            roster.sort_unstable();
            roster.dedup_by(|next, first| next.side == first.side && next.id == first.id);
            roster
        };
        self.derive(context, name, circle.map(String::from), list).await
    }

    /// The description in the first network that has one.
    pub fn find<R: PartyRole>(&self, id: &str) -> Option<&Arc<Party<R>>> {
        self.trusts.iter().find_map(|trust| trust.find(id))
    }

    fn listed<R: PartyRole>(&self, circle: Option<&str>) -> Roster {
        let entry = |id: &str, is_local: bool, is_in_no_circle| Listed {
            is_from_feed: !is_local,
            side: Side::of::<R>(),
            id: id.into(),
            is_in_no_circle,
        };
        let mut roster = Vec::new();
        for trust in &self.trusts {
            let members: Vec<Arc<Party<R>>> = match circle {
                Some(name) => {
                    trust.circle(name).map(|circle| trust.members_of(circle, true)).unwrap_or_default()
                }
                None => trust.members().cloned().collect(),
            };
            roster.extend(members.iter().map(|party| entry(&party.id, trust.is_local(&party.id), false)));
        }
        if circle.is_none() {
            // Where one of these is in a circle, its entry above sorts first and stays.
            roster.extend(R::among(&self.catalogue.members).keys().map(|id| entry(id, true, true)));
        }
        roster
    }
}
