//! `fedgate check` and `fedgate explain`. Neither writes anything, and `check` calls no one.

use std::path::Path;

use super::{AnyResult, block_on, load_config, note, say};
use crate::base::clock::Time;
use crate::config::{Findings, suggestion};
use crate::platform::http_client::HttpClient;
use crate::policy::{self, Assertable, Released};
use crate::trust::{Catalogue, Federation, ProviderRole, ServiceRole, Trust, TrustedPair};

pub fn check(path: &Path, now: Time) -> AnyResult {
    let mut findings = Findings::default();
    let summary = crate::app::diagnostics::load(path, &mut findings).map(|config| {
        let federation = Federation::read_only(Catalogue::load(&config, None, now, &mut findings), &config, now);
        crate::app::diagnostics::examine(&config, &federation, now, &mut findings);
        let catalogue = federation.catalogue();
        let (providers, services) = (catalogue.members.providers.len(), catalogue.members.services.len());
        let (networks, circles, feeds) = (config.networks.len(), catalogue.circles.len(), catalogue.feeds.len());
        format!("networks: {networks}, circles: {circles}, providers: {providers}, services: {services}, feeds: {feeds}")
    });
    findings.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    say(format_args!("No faults. {}", findings.accept(summary)?));
    Ok(())
}

/// Fails if the two meet on no network.
pub fn explain(path: &Path, service: &str, provider: &str, now: Time) -> AnyResult {
    let (config, mut findings) = (load_config(path)?, Findings::default());
    let catalogue = Catalogue::load(&config, None, now, &mut findings);
    let (federation, http_client) =
        (Federation::read_only(findings.accept(Some(catalogue))?, &config, now), HttpClient::new(&config));
    let mut obstacles = Vec::new();
    for network in config.networks.keys() {
        block_on(async {
            federation
                .look_up::<ServiceRole>(
                    &federation.trust(network),
                    service,
                    std::net::IpAddr::from([127, 0, 0, 1]).into(),
                    &http_client,
                    now,
                )
                .await;
            federation
                .look_up::<ProviderRole>(
                    &federation.trust(network),
                    provider,
                    std::net::IpAddr::from([127, 0, 0, 1]).into(),
                    &http_client,
                    now,
                )
                .await;
        });
        let trust = federation.trust(network);
        match trust.meet(service, provider, now) {
            Ok(pair) => describe(&trust, &pair),
            Err(refusal) => {
                let (partner, members) =
                    (refusal.partner.unwrap_or_default(), &federation.catalogue().members);
                let known = members
                    .providers
                    .keys()
                    .chain(members.services.keys())
                    .map(String::as_str)
                    .filter(|id| *id != partner);
                let hint = match suggestion(&partner, known, "") {
                    near if refusal.check == "unknown-partner" && !near.is_empty() => format!("; {near}"),
                    _ => String::new(),
                };
                obstacles.push(format!("on {network}, {partner}: {}{hint}", refusal.detail));
            }
        }
    }
    for feed in federation.feeds().iter().filter(|feed| !feed.has_copy()) {
        note(format_args!("warning: feed `{}` is left out until `serve` has a good copy of it", feed.name()));
    }
    match obstacles.len() == config.networks.len() {
        true => Err(format!("{service} and {provider} do not meet\n{}", obstacles.join("\n")).into()),
        false => Ok(()),
    }
}

fn describe(trust: &Trust, pair: &TrustedPair) {
    say(format_args!(
        "{} and {} meet on network {} through: {}",
        pair.service().id,
        pair.provider().id,
        trust.network,
        pair.circle_names().join(", ")
    ));
    say("Released, beside the subject identifier:");
    let released = policy::explain(trust, pair);
    if released.is_empty() {
        say("  nothing; see `release`. A service from a feed gets only what its metadata requests.");
    }
    for Released { name, wire_name, scope, assertable, yields_to_name_id } in released {
        let scope = scope.map(|scope| format!(", with scope {scope}")).unwrap_or_default();
        let limit = match assertable {
            Assertable::Fitting(patterns) => format!("; only values that fit {patterns:?}"),
            Assertable::None => "; but this provider may not assert it (`may_assert`)".into(),
            Assertable::Any => String::new(),
        };
        let unless = if yields_to_name_id { ", unless the NameID is persistent" } else { "" };
        say(format_args!("  {name:<20} as {wire_name}{scope}{unless}{limit}"));
    }
}
