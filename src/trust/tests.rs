//! The indexes must answer as a reading of every circle and every party does.

use std::sync::Arc;

use fastrand::Rng;
use serde_json::json;

use super::index::{CircleIndex, IndexedMembers, MemberIndex};
use super::offer::Offers;
use super::snapshot::{MemberSource, Membership};
use super::*;
use crate::config::{Config, Findings};
use crate::testing::{for_seeds, noon};

const IDS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const FEEDS: [&str; 2] = ["first", "second"];
const HOSTS: [&str; 4] = ["w.test", "x.test", "y.test", "z.test"];

fn some(rng: &mut Rng, all: &[&'static str]) -> Vec<&'static str> {
    all.iter().copied().filter(|_| rng.u8(..3) == 0).collect()
}

/// Sources overlap in IDs, and some parties have expired or soon will.
fn members(rng: &mut Rng) -> Members {
    let listing = |rng: &mut Rng| Listing {
        domains: some(rng, &HOSTS).into_iter().map(Into::into).collect(),
        valid_until: rng.bool().then(|| noon() + chrono::TimeDelta::hours(rng.i64(0..3))),
        ..Listing::default()
    };
    let addresses = |rng: &mut Rng| -> Vec<_> {
        some(rng, &HOSTS).into_iter().map(|host| format!("https://{host}")).collect()
    };
    let mut members = Members::default();
    for id in some(rng, &IDS) {
        let common = SamlRole { signing: vec![], encryption: None, logout: vec![], name_id_formats: vec![] };
        let idp =
            SamlIdp { issuer: None, common, sign_on: vec![], wants_signed_requests: false, scopes: vec![] };
        let role = if rng.bool() { ProviderRole::Saml(idp) } else { ProviderRole::Local };
        members.providers.insert(id.into(), Arc::new(Party { id: id.into(), listing: listing(rng), role }));
    }
    for id in some(rng, &IDS) {
        let table = json!({ "id": id, "redirect_uris": addresses(rng), "allowed_origins": addresses(rng) });
        let role = ServiceRole::Oidc(Arc::new(serde_json::from_value(table).unwrap()));
        members.services.insert(id.into(), Arc::new(Party { id: id.into(), listing: listing(rng), role }));
    }
    members
}

fn trust(rng: &mut Rng, config: &Config) -> Trust {
    let mut catalogue = Catalogue::load(config, &[], None, noon(), &mut Findings::default());
    catalogue.members = members(rng);
    catalogue.index = MemberIndex::of(&catalogue.members);
    let mut circles = Vec::new();
    for number in 0..rng.usize(..6) {
        let mut circle = Circle::implied(number.to_string(), "internet", &some(rng, &IDS), &some(rng, &IDS));
        for feeds in [&mut circle.providers.sources, &mut circle.services.sources] {
            for feed in some(rng, &FEEDS) {
                let filter =
                    json!({ "entity_ids": rng.bool().then(|| some(rng, &IDS)), "exclude": some(rng, &IDS) });
                feeds.insert(Origin::Feed(feed.into()), serde_json::from_value(filter).unwrap());
            }
        }
        circles.push(Arc::new(circle));
    }
    let feed = |name: &str| MemberSource {
        origin: Origin::Feed(name.into()),
        indexed: Arc::new(IndexedMembers::new(Arc::new(members(rng)))),
        is_partial: false,
    };
    Trust {
        network: "internet".into(),
        revision: Revision::default(),
        catalogue: Arc::new(catalogue),
        registered: Arc::default(),
        sources: FEEDS.map(feed).into(),
        circles: Arc::new(CircleIndex::new(circles)),
        offers: Offers::default(),
    }
}

fn for_trusts(property: impl Fn(&Trust)) {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().join("fedgate.toml");
    std::fs::write(&path, "[networks.internet]\nurl = \"http://127.0.0.1:1\"\nlisten = \"127.0.0.1:1\"\n")
        .unwrap();
    let config = Config::load(&path, &mut Findings::default(), |_, _, _| {}).unwrap();
    for_seeds(|rng| property(&trust(rng, &config)));
}

fn scan<R: PartyRole>(trust: &Trust) -> Vec<Arc<Party<R>>> {
    trust.circles().flat_map(|circle| trust.members_of(circle, true)).collect()
}

fn ids<'a, R: 'a>(parties: impl IntoIterator<Item = &'a Arc<Party<R>>>) -> Vec<&'a str> {
    let mut ids: Vec<_> = parties.into_iter().map(|party| party.id.as_str()).collect();
    ids.sort_unstable();
    ids
}

#[test]
fn parties_meet_in_the_circles_that_hold_both() {
    for_trusts(|trust| {
        let early = noon() - chrono::TimeDelta::days(1);
        for service in IDS.iter().chain(&[OWN_PAGES]).filter_map(|id| trust.find::<ServiceRole>(id)) {
            for provider in IDS.iter().filter_map(|id| trust.find::<ProviderRole>(id)) {
                let holds_both =
                    |circle: &&Circle| trust.is_in(circle, service) && trust.is_in(circle, provider);
                let shared: Vec<_> = trust.circles().filter(holds_both).collect();
                assert_eq!(trust.share_circle(service, provider), !shared.is_empty());
                let Ok(pair) = trust.meet(&service.id, &provider.id, early) else {
                    assert!(shared.is_empty());
                    continue;
                };
                assert!(!shared.is_empty());
                let expected = shared.iter().map(|circle| {
                    (&circle.name, trust.membership(circle, service) == Some(Membership::ByName))
                });
                assert!(pair.circles().iter().map(|met| (&met.circle.name, met.names_service)).eq(expected));
            }
        }
    });
}

#[test]
fn a_service_is_offered_the_current_providers_of_its_circles() {
    for_trusts(|trust| {
        for now in (0..3).map(|hours| noon() + chrono::TimeDelta::hours(hours)) {
            for service in IDS.iter().chain(&[OWN_PAGES]).filter_map(|id| trust.find::<ServiceRole>(id)) {
                let is_usable = |provider: &&Arc<Provider>| {
                    provider.is_current(now)
                        && trust
                            .circles()
                            .any(|circle| trust.is_in(circle, service) && trust.is_in(circle, provider))
                };
                let usable: Vec<_> = IDS.iter().filter_map(|id| trust.find(id)).filter(is_usable).collect();
                let offer = trust.offer(service, now);
                assert_eq!(ids(&offer.providers), ids(usable.iter().copied()));
                assert!(Arc::ptr_eq(&offer, &trust.offer(service, now)), "it is worked out once");
                for domain in HOSTS {
                    let claims =
                        |provider: &&Arc<Provider>| provider.listing.domains.iter().any(|d| d == domain);
                    let mut owners = ids(usable.iter().copied().filter(claims));
                    if owners.len() > 1 {
                        owners.clear();
                    }
                    assert_eq!(ids(&trust.provider_of_domain(service, domain, now)), owners);
                }
            }
        }
    });
}

#[test]
fn only_the_members_of_circles_have_origins() {
    for_trusts(|trust| {
        let services = scan::<ServiceRole>(trust);
        let mut each_once = ids(&services);
        each_once.dedup();
        assert_eq!(ids(trust.members::<ServiceRole>()), each_once);
        for origin in HOSTS.map(|host| format!("https://{host}")) {
            let first = services.iter().find(|service| service.addresses().contains(&origin.as_str()));
            let allows =
                |client: &OidcClient| client.allowed_origins.iter().any(|url| url.as_str() == origin);
            let is_allowed = services.iter().filter_map(|service| service.oidc()).any(allows);
            assert_eq!(ids(trust.first_service_at(&origin, IDS)), ids(first));
            assert_eq!(trust.has_service_at(&origin), first.is_some());
            assert_eq!(trust.has_origin(&origin.parse().unwrap()), first.is_some());
            assert_eq!(trust.allows_cors_from(&origin), first.is_some() || is_allowed);
        }
    });
}

#[test]
fn a_party_in_one_of_many_circles_is_tried_against_that_one() {
    let circle = |number: usize| {
        Arc::new(Circle::implied(number.to_string(), "internet", &[LOCAL], &[&format!("service {number}")]))
    };
    let feeds = FEEDS.map(|name| Origin::Feed(name.into()));
    let index = CircleIndex::new((0..2000).map(circle));
    assert_eq!(*index.candidates::<ServiceRole>("service 1234", &feeds), [1234]);
    assert!(index.candidates::<ProviderRole>("service 1234", &feeds).is_empty());
    assert_eq!(index.named("1999").map(|circle| circle.name.as_str()), Some("1999"));
}
