//! Finds the members of circles by something other than their ID.

use std::sync::Arc;

use super::index::{Indexed, Key};
use super::{Party, PartyRole, Provider, ProviderRole, Service, ServiceRole, Trust};
use crate::base::clock::Time;

impl Trust {
    /// Whether this is the origin of some service or provider in a circle.
    pub fn has_origin(&self, url: &url::Url) -> bool {
        let key = Key::Origin(url.origin().ascii_serialization());
        self.has_member_with::<ServiceRole>(&key) || self.has_member_with::<ProviderRole>(&key)
    }

    pub fn has_service_at(&self, origin: &str) -> bool {
        self.has_member_with::<ServiceRole>(&Key::Origin(origin.into()))
    }

    /// Whether an OIDC client in a circle has a redirect URI at this origin, or allows it.
    pub fn allows_cors_from(&self, origin: &str) -> bool {
        self.has_member_with::<ServiceRole>(&Key::CorsOrigin(origin.into()))
    }

    /// Among these services, the one at this origin that comes first by circle, then by ID.
    pub fn first_service_at<'a>(
        &self,
        origin: &str,
        ids: impl IntoIterator<Item = &'a str>,
    ) -> Option<&Arc<Service>> {
        let key = Key::Origin(origin.into());
        let services = ids.into_iter().filter_map(|id| self.find::<ServiceRole>(id));
        services
            .filter(|service| ServiceRole::keys(service).contains(&key))
            .filter_map(|service| Some((self.positions_of(service).next()?, service)))
            .min_by_key(|&(position, service)| (position, &service.id))
            .map(|(_, service)| service)
    }

    /// The provider of an e-mail domain, if the service may use exactly one that claims it.
    pub fn provider_of_domain(&self, service: &Service, domain: &str, now: Time) -> Option<Arc<Provider>> {
        let key = Key::Domain(domain.into());
        let mut owners = self
            .members_with::<ProviderRole>(&key)
            .filter(|provider| provider.is_current(now) && self.share_circle(service, provider));
        let first = owners.next()?;
        owners.next().is_none().then(|| Arc::clone(first))
    }

    /// Every provider or service that is in a circle, in no particular order.
    pub fn members<'a, R: PartyRole + 'a>(&'a self) -> impl Iterator<Item = &'a Arc<Party<R>>> {
        let feeds = self.feeds.iter().map(|feed| feed.members());
        std::iter::once(&self.catalogue.members)
            .chain(feeds)
            .flat_map(|members| R::among(members).values())
            .filter(|party| self.counts(party))
    }

    fn has_member_with<R: Indexed>(&self, key: &Key) -> bool {
        self.members_with::<R>(key).next().is_some()
    }

    fn members_with<'a, R: Indexed + 'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Arc<Party<R>>> {
        let feeds = self.feeds.iter().map(|feed| &feed.indexed.index);
        std::iter::once(&self.catalogue.index)
            .chain(feeds)
            .flat_map(|index| index.candidates::<R>(key))
            .filter(|party| self.counts(party) && R::keys(party).contains(key))
    }

    /// Whether this description takes precedence for its ID, and is in a circle.
    fn counts<R: PartyRole>(&self, party: &Arc<Party<R>>) -> bool {
        self.find::<R>(&party.id).is_some_and(|found| Arc::ptr_eq(found, party))
            && self.circles_of(party).next().is_some()
    }
}
