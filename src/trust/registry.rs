//! What the registry adds to trust: its circles, certificate login, and organisations' own partners.

use std::sync::Arc;

use super::circle::Circle;
use super::partner::OidcClient;
use super::party::{Listing, Members, Party, Provider, ProviderRole, ServiceRole};
use super::reserved::{CERTIFICATE, LOCAL};
use crate::config::{Config, Findings, Localised, Place};

/// No `[[feed]]` can have this name.
pub(super) const FEED: &str = "(registry)";
const CERTIFICATE_CLIENT: &str = "cert2oidc";

pub(super) fn certificate_provider() -> (String, Arc<Provider>) {
    let names = Localised(vec![("en".into(), "Certificate".into()), ("fr".into(), "Certificat".into())]);
    let listing = Listing { names, ..Listing::default() }.searchable(&[]);
    (CERTIFICATE.into(), Arc::new(Party { id: CERTIFICATE.into(), listing, role: ProviderRole::Certificate }))
}

/// `cert2oidc` needs no PKCE, so it gets a circle in which it meets certificates and nothing else.
pub(super) fn add_circles(
    circles: &mut Vec<Circle>,
    members: &mut Members,
    config: &Config,
    findings: &mut Findings,
) {
    let Some((settings, (network, _))) =
        config.registry.as_ref().and_then(|settings| Some((settings, settings.network(config)?)))
    else {
        return;
    };
    let (name, place) = (
        &settings.circle,
        Place::file(&config.home.join("circles").join(format!("{}.toml", settings.circle))),
    );
    if circles.iter().all(|circle| circle.name != *name) {
        circles.push(Circle::implied(name.clone(), network, &[LOCAL, CERTIFICATE], &[]));
    }
    for circle in circles.iter_mut().filter(|circle| circle.name == *name) {
        if circle.network != *network {
            findings.fault(
                &place,
                format!("the registry is on network `{network}`"),
                "set `network` in [registry], or here",
            );
        }
        circle.is_registry = true;
        circle.providers.feeds.insert(FEED.into(), Default::default());
        circle.services.feeds.insert(FEED.into(), Default::default());
    }
    circles.push(Circle::implied(
        format!("{name}+certificates"),
        network,
        &[CERTIFICATE],
        &[CERTIFICATE_CLIENT],
    ));
    let table = serde_json::json!({ "id": CERTIFICATE_CLIENT, "grant_types": ["authorization_code", "refresh_token"], "jwt_access_tokens": true });
    let Ok(client) = serde_json::from_value(table) else { return };
    let role = ServiceRole::Oidc(Arc::new(OidcClient { is_certificate_client: true, ..client }));
    if members
        .services
        .insert(
            CERTIFICATE_CLIENT.into(),
            Arc::new(Party { id: CERTIFICATE_CLIENT.into(), listing: Listing::default(), role }),
        )
        .is_some()
    {
        findings.fault(
            &Place::file(&config.home.join("metadata")),
            "the registry has its own `cert2oidc`",
            "remove that client",
        );
    }
}
