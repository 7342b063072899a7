//! Metadata and circles. Each network sees one immutable [`Trust`], swapped whole on any change.

mod catalogue;
mod circle;
mod entity;
mod explain;
mod federation;
mod feed;
mod mapping;
mod mdq;
mod metadata;
mod partners;
mod party;
mod registered;
mod settings;
mod spool;

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, LazyLock, OnceLock};

pub use self::catalogue::{Catalogue, Stamps, file_name_for};
pub use self::circle::Circle;
pub use self::entity::logo;
pub use self::explain::{Assertable, Released};
pub use self::federation::Federation;
pub use self::feed::download;
pub use self::mapping::Mapped;
pub use self::metadata::{MAX_METADATA, Metadata};
pub use self::partners::is_redirect_uri;
pub use self::party::*;
pub use self::registered::Registered;
pub use self::settings::*;
pub use self::spool::Excerpt;
use crate::clock::Time;
use crate::config::web_address;
use crate::identity::AttributeTable;
use crate::refusal::{Kind, Refusal, Result};

/// The provider that is this domain's own password page.
pub const LOCAL: &str = "local";

/// The provider that is a client certificate.
pub const CERTIFICATE: &str = "certificate";

/// The service that is the console and the account pages. It is in every circle, and in no list of one.
pub const OWN_PAGES: &str = "fedgate:pages";

pub struct Trust {
    pub network: String,
    pub revision: Revision,
    catalogue: Arc<Catalogue>,
    registered: Arc<Registered>,
    /// The feeds that this network's circles use, in order of precedence.
    feeds: Vec<FeedMembers>,
    circles: Vec<CircleView>,
    origins: OnceLock<HashSet<String>>,
}

/// How often the operator's files, and the aggregate feeds, have changed.
#[derive(Clone, Copy, Default)]
pub struct Revision {
    pub files: u64,
    pub feeds: u64,
}

#[derive(Clone)]
struct FeedMembers {
    name: String,
    members: Arc<Members>,
    /// An MDQ service holds more than we have asked it for.
    is_partial: bool,
}

struct CircleView {
    circle: Arc<Circle>,
    providers: OnceLock<Vec<Arc<Provider>>>,
}

/// Proof that a service and a provider share a circle, and what follows from it.
pub struct Meeting {
    pub service: Arc<Service>,
    pub provider: Arc<Provider>,
    pub circles: Vec<String>,
    /// Whether one of them is the registry's.
    pub in_registry: bool,
    /// The attributes that the service may get.
    pub release: BTreeSet<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Membership {
    ByName,
    ByFeed { until: Option<Time> },
}

impl Trust {
    /// The trust rule: a service gets a person only from a provider with which it shares a circle.
    pub fn meet(&self, service: &str, provider: &str, now: Time) -> Result<Meeting> {
        let (service, provider): (Arc<Service>, Arc<Provider>) =
            (self.member(service, now)?, self.member(provider, now)?);
        let (mut circles, mut release, mut in_registry) = (Vec::new(), BTreeSet::new(), false);
        let holds = |membership: &Membership| !matches!(membership, Membership::ByFeed { until: Some(until) } if *until <= now);
        for circle in
            self.circles().filter(|circle| self.membership(circle, &provider).filter(holds).is_some())
        {
            let Some(membership) = self.membership(circle, &service).filter(holds) else { continue };
            let requested = service.saml().into_iter().flat_map(|sp| &sp.requested_attributes);
            let is_requested = |name: &String| {
                requested.clone().any(|theirs| self.attributes().name_of(theirs) == Some(name))
            };
            release.extend(
                circle
                    .release
                    .iter()
                    .filter(|name| membership == Membership::ByName || is_requested(name))
                    .cloned(),
            );
            circles.push(circle.name.clone());
            in_registry |= circle.is_registry;
        }
        if circles.is_empty() {
            let names = |circles: Vec<&Circle>| {
                circles.iter().map(|circle| circle.name.as_str()).collect::<Vec<_>>().join(", ")
            };
            let detail = format!(
                "expected a shared circle on {}, but service {} is in [{}] and provider {} in [{}]",
                self.network,
                service.id,
                names(self.circles_of(&service).collect()),
                provider.id,
                names(self.circles_of(&provider).collect()),
            );
            return Err(Refusal::new(Kind::Untrusted, "circle", detail).by(&provider.id));
        }
        if let Some(own) = &self.service_settings(&service.id).release {
            release = own.iter().cloned().collect();
        }
        Ok(Meeting { service, provider, circles, in_registry, release })
    }

    /// A party that is current and in some circle of this network.
    pub fn member<R: Role>(&self, id: &str, now: Time) -> Result<Arc<Party<R>>> {
        let refuse = |check, problem: &str| Err(Refusal::new(Kind::Untrusted, check, problem).by(id));
        let Some(party) = self.find::<R>(id) else {
            return refuse(
                "unknown-partner",
                &format!("no metadata on {} describes this {}", self.network, R::NAME),
            );
        };
        if let Some(until) = party.listing.valid_until.filter(|_| !party.is_current(now)) {
            return refuse("metadata-expired", &metadata::expired(until));
        }
        if self.circles_of(party).next().is_none() {
            let why = self.feed_of::<R>(id).map_or(String::new(), |feed| {
                format!(
                    "; feed `{feed}` has it, but no circle takes {}s from there, or a filter leaves it out",
                    R::NAME
                )
            });
            return refuse("circle", &format!("this {} is in no circle of {}{why}", R::NAME, self.network));
        }
        Ok(Arc::clone(party))
    }

    /// The description that counts: the operator's own, else that of the first feed that has one.
    pub fn find<R: Role>(&self, id: &str) -> Option<&Arc<Party<R>>> {
        if id == OWN_PAGES {
            return R::among(&self.catalogue.own).get(id);
        }
        if self.is_local(id) {
            return R::among(&self.catalogue.members).get(id);
        }
        self.feeds.iter().find_map(|feed| R::among(&feed.members).get(id))
    }

    pub fn circles(&self) -> impl Iterator<Item = &Circle> {
        self.circles.iter().map(|view| &*view.circle)
    }

    pub fn circles_of<'a, R: Role>(&'a self, party: &'a Party<R>) -> impl Iterator<Item = &'a Circle> {
        self.circles().filter(move |circle| self.membership(circle, party).is_some())
    }

    /// The current providers that a service may use, each once.
    pub fn providers_for<'a>(
        &'a self,
        service: &Service,
        now: Time,
    ) -> impl Iterator<Item = &'a Arc<Provider>> + use<'a> {
        let views: Vec<_> =
            self.circles.iter().filter(|view| self.membership(&view.circle, service).is_some()).collect();
        let mut seen = (views.len() > 1).then(HashSet::new);
        views
            .into_iter()
            .flat_map(|view| view.providers.get_or_init(|| self.members_of(&view.circle, true)))
            .filter(move |provider| {
                provider.is_current(now)
                    && seen.as_mut().is_none_or(|seen| seen.insert(Arc::as_ptr(provider)))
            })
    }

    /// Whether the service may use providers that [`Self::providers_for`] cannot list.
    pub fn has_unlisted_providers(&self, service: &Service) -> bool {
        let is_open = |circle: &Circle, feed: &FeedMembers| {
            feed.is_partial
                && circle.providers.feeds.get(&feed.name).is_some_and(|filter| filter.entity_ids.is_none())
        };
        self.circles_of(service).any(|circle| self.feeds.iter().any(|feed| is_open(circle, feed)))
    }

    /// A circle's providers or services by ID, with or without those that MDQ has given so far.
    pub fn members_of<R: Role>(&self, circle: &Circle, with_partial: bool) -> Vec<Arc<Party<R>>> {
        let side = R::side(circle);
        let feeds = self
            .feeds
            .iter()
            .filter(|feed| side.feeds.contains_key(&feed.name) && (with_partial || !feed.is_partial));
        let ids: BTreeSet<_> =
            side.named.iter().chain(feeds.flat_map(|feed| R::among(&feed.members).keys())).collect();
        let parties = ids.into_iter().filter_map(|id| self.find(id));
        parties.filter(|party| self.membership(circle, party).is_some()).cloned().collect()
    }

    /// Whether this is the origin of some service or provider in a circle.
    pub fn has_origin(&self, url: &url::Url) -> bool {
        let collect = || {
            let mut origins = HashSet::new();
            for circle in self.circles() {
                let (providers, services): (Vec<Arc<Provider>>, Vec<Arc<Service>>) =
                    (self.members_of(circle, true), self.members_of(circle, true));
                let addresses = providers
                    .iter()
                    .flat_map(|p| p.addresses())
                    .chain(services.iter().flat_map(|s| s.addresses()));
                origins
                    .extend(addresses.filter_map(web_address).map(|url| url.origin().ascii_serialization()));
            }
            origins
        };
        self.origins.get_or_init(collect).contains(&url.origin().ascii_serialization())
    }

    /// The OIDC clients of this network.
    pub fn clients(&self) -> impl Iterator<Item = &OidcClient> {
        let named = self.circles().flat_map(|circle| &circle.services.named);
        let registered = self
            .feeds
            .iter()
            .filter(|feed| feed.name == registered::FEED)
            .flat_map(|feed| feed.members.services.values());
        named
            .filter_map(|id| self.catalogue.members.services.get(id))
            .chain(registered)
            .filter_map(|service| service.oidc())
    }

    pub fn attributes(&self) -> &AttributeTable {
        &self.catalogue.attributes
    }

    pub fn provider_settings(&self, id: &str) -> &Settings {
        let registered = || {
            self.registered
                .provider_settings
                .get(id)
                .filter(|_| self.find::<ProviderRole>(id).is_some_and(|p| p.listing.owner.is_some()))
        };
        self.catalogue
            .provider_settings
            .get(id)
            .or_else(registered)
            .map_or(&DEFAULT_SETTINGS, |settings| settings)
    }

    pub fn service_settings(&self, id: &str) -> &Settings {
        self.catalogue.service_settings.get(id).map_or(&DEFAULT_SETTINGS, |settings| settings)
    }

    fn membership<R: Role>(&self, circle: &Circle, party: &Party<R>) -> Option<Membership> {
        let side = R::side(circle);
        if side.named.contains(&party.id) || party.id == OWN_PAGES {
            return Some(Membership::ByName);
        }
        // A feed vouches for the entity that it describes, not for whoever else holds that ID.
        let vouches = |feed: &FeedMembers| {
            let (filter, listed) = (side.feeds.get(&feed.name)?, R::among(&feed.members).get(&party.id)?);
            let same = std::ptr::eq(&**listed, party) || party.role.is_same_party(&listed.role);
            (same && filter.admits(listed))
                .then_some(Membership::ByFeed { until: listed.listing.valid_until })
        };
        self.feeds.iter().find_map(vouches)
    }

    /// Whether the operator's own files describe it.
    pub fn is_local(&self, id: &str) -> bool {
        self.catalogue.members.knows(id) || self.catalogue.skipped.contains(id)
    }
}

/// Words that mean something else in a circle's lists.
fn is_reserved(id: &str) -> bool {
    [LOCAL, CERTIFICATE, OWN_PAGES].contains(&id) || id.starts_with("feed:")
}

static DEFAULT_SETTINGS: LazyLock<Settings> = LazyLock::new(Settings::default);
