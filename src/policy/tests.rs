use chrono::TimeDelta;

use super::testing::{Case, Site, attributes, client, provider};
use super::{Asked, Freshness, Scopes};
use crate::identity::{Authentication, MFA_CONTEXT, PASSWORD_CONTEXT};
use crate::testing::noon;

fn circle(network: &str, providers: &[&str], services: &[&str], release: &[&str]) -> String {
    format!(
        "network = {network:?}\nproviders = {providers:?}\nservices = {services:?}\nrelease = {release:?}"
    )
}

/// A service `portal` with these settings, which shares one circle with a provider `home`.
fn one_pair(service_policy: &str, provider_policy: &str, release: &[&str]) -> Site {
    let partners = client("portal", service_policy) + &provider("home", provider_policy);
    Site::new(&partners, &[&circle("internet", &["home"], &["portal"], release)])
}

fn refusing_check(site: &Site, service: &str, provider: &str, case: &Case<'_>) -> Option<&'static str> {
    site.decide(service, provider, case).err().map(|refusal| refusal.check)
}

#[test]
fn a_service_gets_a_person_only_from_a_provider_of_its_own_circles() {
    let partners = [client("a", ""), client("b", ""), client("outsider", "")].concat()
        + &["near", "shared", "far", "private"].map(|id| provider(id, "")).concat();
    let site = Site::new(
        &partners,
        &[
            &circle("internet", &["near", "shared"], &["a"], &[]),
            &circle("internet", &["shared", "far"], &["b"], &[]),
            &circle("private", &["private"], &["a"], &[]),
        ],
    );
    let check = |service, provider| refusing_check(&site, service, provider, &Case::default());
    assert_eq!([check("a", "near"), check("a", "shared"), check("b", "shared")], [None; 3]);
    assert_eq!(check("a", "far"), Some("circle"), "sharing is not transitive");
    assert_eq!(check("a", "private"), Some("circle"), "a circle counts on its own network");
    assert_eq!(check("outsider", "near"), Some("circle"));
    assert_eq!(check("a", "stranger"), Some("unknown-partner"));
}

#[test]
fn only_shared_circles_release_and_the_services_own_list_replaces_theirs() {
    let partners =
        [client("a", ""), client("b", "release = [\"phone\"]"), provider("home", ""), provider("other", "")];
    let site = Site::new(
        &partners.concat(),
        &[
            &circle("internet", &["home"], &["a", "b"], &["email"]),
            &circle("internet", &["home"], &["a"], &["id"]),
            &circle("internet", &["other"], &["a"], &["phone"]),
        ],
    );
    let case = Case { stored: attributes(&[("email", "ada@a.test"), ("phone", "1")]), ..Case::default() };
    let released = |service| site.decide(service, "home", &case).unwrap().released;
    assert_eq!(released("a"), attributes(&[("email", "ada@a.test"), ("id", "opaque")]));
    assert_eq!(released("b"), attributes(&[("phone", "1")]));
}

#[test]
fn a_client_gets_what_it_asks_for_by_scope_or_by_the_name_that_is_sent() {
    let site = one_pair("attribute_names = { phone = \"tel\" }", "", &["email", "phone", "groups"]);
    let asked = Scopes { scopes: &["email".into(), "address".into()], claims: &["tel".into()] };
    let case = Case {
        asked: Asked { scopes: Some(asked), ..Asked::default() },
        stored: attributes(&[
            ("email", "ada@a.test"),
            ("phone", "1"),
            ("groups", "staff"),
            ("city", "Brest"),
        ]),
        ..Case::default()
    };
    let released = site.decide("portal", "home", &case).unwrap().released;
    assert_eq!(released, attributes(&[("email", "ada@a.test"), ("phone", "1")]));
}

#[test]
fn what_a_provider_said_counts_only_while_it_may_assert_it() {
    let case = Case {
        stored: attributes(&[("groups", "ours"), ("surname", "Stored")]),
        asserted: attributes(&[("groups", "guest admin"), ("surname", "Said"), ("profile", "Administrator")]),
        ..Case::default()
    };
    let released = |settings| {
        let site = one_pair("", settings, &["groups", "surname", "profile"]);
        site.decide("portal", "home", &case).unwrap().released
    };
    assert_eq!(released(""), attributes(&[("groups", "ours"), ("surname", "Stored")]));
    assert_eq!(
        released("may_assert = { groups = [\"gu*\"] }"),
        attributes(&[("groups", "ours guest"), ("surname", "Stored")])
    );
}

#[test]
fn an_address_is_a_subject_only_if_released_and_not_unverified() {
    let address = |release: &[&str], verified| {
        let stored = attributes(&[("email", "ada@a.test"), ("email_verified", verified)]);
        one_pair("", "", release)
            .decide("portal", "home", &Case { stored, ..Case::default() })
            .unwrap()
            .address
    };
    assert_eq!(address(&["email"], "true").as_deref(), Some("ada@a.test"));
    assert_eq!(address(&["email"], "false"), None);
    assert_eq!(address(&["surname"], "true"), None);
}

#[test]
fn a_weaker_authentication_than_the_service_requires_must_step_up() {
    let site = one_pair(&format!("require_context = [{MFA_CONTEXT:?}]"), "", &[]);
    let check = |context: Option<&str>| {
        let authentication = Authentication { context: context.map(Into::into), ..Authentication::default() };
        refusing_check(&site, "portal", "home", &Case { authentication, ..Case::default() })
    };
    assert_eq!(check(Some(MFA_CONTEXT)), None);
    assert_eq!([check(Some(PASSWORD_CONTEXT)), check(None)], [Some("authentication-context"); 2]);
}

#[test]
fn an_older_authentication_than_was_asked_for_must_step_up() {
    let site = one_pair("", "", &[]);
    let is_allowed = |max_age, age: Option<i64>, is_new| {
        let case = Case {
            asked: Asked {
                freshness: Some(Freshness { max_age, as_of: noon(), is_new }),
                ..Asked::default()
            },
            authentication: Authentication {
                at: age.map(|age| noon() - TimeDelta::seconds(age)),
                ..Authentication::default()
            },
            ..Case::default()
        };
        site.decide("portal", "home", &case).is_ok()
    };
    assert!(is_allowed(60, Some(60), false));
    assert!(!is_allowed(60, Some(61), false));
    assert!(!is_allowed(60, None, true), "an authentication of unknown age is not fresh");
    assert!(is_allowed(0, Some(0), true));
    assert!(!is_allowed(0, Some(0), false), "no session will do where a new authentication is forced");
}
