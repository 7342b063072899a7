//! What `[registry]` adds to the operator's files: certificate login, its client, and two circles.

use std::sync::Arc;

use crate::config::{Config, Findings, Localised, Place};
use crate::trust::{
    Additions, CERTIFICATE, Circle, FeedFilter, GrantType, LOCAL, Listing, Members, OidcClient, Origin,
    Partner, Party, Policies, ProviderRole, Table,
};

const CERTIFICATE_CLIENT: &str = "cert2oidc";

pub struct RegistryCircles;

impl Additions for RegistryCircles {
    fn before_files(&self, config: &Config, members: &mut Members) {
        if config.registry.is_none() {
            return;
        }
        let names = Localised(vec![("en".into(), "Certificate".into()), ("fr".into(), "Certificat".into())]);
        let listing = Listing { names, ..Listing::default() }.searchable(&[]);
        let provider = Party { id: CERTIFICATE.into(), listing, role: ProviderRole::Certificate };
        members.providers.insert(CERTIFICATE.into(), Arc::new(provider));
    }

    fn after_files(
        &self,
        config: &Config,
        members: &mut Members,
        circles: &mut Vec<Circle>,
        findings: &mut Findings,
    ) {
        let Some(settings) = &config.registry else { return };
        let Some((network, _)) = settings.network(config) else { return };
        let name = &settings.circle;

        if circles.iter().all(|circle| circle.name != *name) {
            circles.push(Circle::implied(name.clone(), network, &[LOCAL, CERTIFICATE], &[]));
        }
        for circle in circles.iter_mut().filter(|circle| circle.name == *name) {
            if circle.network != *network {
                let place = Place::file(&config.home.join("circles").join(format!("{name}.toml")));
                let problem = format!("the registry is on network `{network}`");
                findings.fault(&place, problem, "set `network` in [registry], or here");
            }
            circle.is_registry = true;
            circle.providers.sources.insert(Origin::Registry, FeedFilter::default());
            circle.services.sources.insert(Origin::Registry, FeedFilter::default());
        }

        // The client needs no PKCE, so it gets a circle in which it meets certificates and nothing else.
        let isolated =
            Circle::implied(format!("{name}+certificates"), network, &[CERTIFICATE], &[CERTIFICATE_CLIENT]);
        circles.push(Circle { is_registry: true, ..isolated });
        if members.services.contains_key(CERTIFICATE_CLIENT) {
            let place = Place::file(&config.home.join("metadata"));
            findings.fault(&place, "the registry has its own `cert2oidc`", "remove that client");
        }
        members.add(certificate_client());
    }
}

fn certificate_client() -> Partner {
    let description = OidcClient {
        id: CERTIFICATE_CLIENT.into(),
        grant_types: Some(vec![GrantType::AuthorizationCode, GrantType::RefreshToken]),
        jwt_access_tokens: true,
        is_certificate_client: true,
        ..OidcClient::default()
    };
    Partner::OidcClient(Table { description, policies: Policies::default() })
}
