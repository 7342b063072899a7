//! The `[store]`, `[limits]` and `[metrics]` tables.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

use super::{Config, Findings, Source, Span};
use crate::base::secret::Secret;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoreSettings {
    /// May hold a password.
    pub url: Secret,
    pub ca: Option<PathBuf>,
    #[serde(default = "default_timeout")]
    pub timeout: Span,
    /// How many replicas must have a write before it counts as done.
    #[serde(default)]
    pub replicas: u32,
    #[serde(default = "default_prefix")]
    pub prefix: String,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LimitSettings {
    /// From one address to one node, averaged over ten seconds.
    pub requests_per_second: u32,
    /// Counted from the accept. A trusted proxy has no such limit.
    pub connections_per_address: u32,
    pub concurrent_requests_per_address: u32,
    pub large_bodies_per_address: u32,
    pub unfinished_logins: u32,
    pub unfinished_logins_per_address: u32,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MetricsSettings {
    pub listen: SocketAddr,
}

impl LimitSettings {
    /// On a node at one time, from all addresses.
    pub const LARGE_BODIES: u32 = 32;
}

impl Default for LimitSettings {
    fn default() -> Self {
        Self {
            requests_per_second: 1000,
            connections_per_address: 2000,
            concurrent_requests_per_address: 1000,
            large_bodies_per_address: 8,
            unfinished_logins: 200_000,
            unfinished_logins_per_address: 5000,
        }
    }
}

pub(super) fn check(config: &Config, source: &Source, findings: &mut Findings) {
    let limits = [
        ("requests_per_second", config.limits.requests_per_second),
        ("connections_per_address", config.limits.connections_per_address),
        ("concurrent_requests_per_address", config.limits.concurrent_requests_per_address),
        ("large_bodies_per_address", config.limits.large_bodies_per_address),
        ("unfinished_logins", config.limits.unfinished_logins),
        ("unfinished_logins_per_address", config.limits.unfinished_logins_per_address),
    ];
    for (key, _) in limits.into_iter().filter(|(_, limit)| *limit == 0) {
        findings.fault(&source.place(&["limits", key]), "zero would refuse everyone", "give at least 1");
    }
    if config.limits.large_bodies_per_address >= LimitSettings::LARGE_BODIES {
        findings.fault(
            &source.place(&["limits", "large_bodies_per_address"]),
            "one address could take all of a node's room for large bodies",
            format!("give less than {}", LimitSettings::LARGE_BODIES),
        );
    }
    if let Some(metrics) = &config.metrics
        && config.networks.values().any(|network| network.listen == metrics.listen)
    {
        findings.fault(
            &source.place(&["metrics", "listen"]),
            "a network listens there",
            "give metrics their own port",
        );
    }
    let Some(store) = &config.store else { return };
    if store.timeout.0.is_zero() {
        findings.fault(
            &source.place(&["store", "timeout"]),
            "`store.timeout` is zero",
            "give at least \"1s\"",
        );
    }
    // redis+sentinel:// or redis+cluster://
    let can_fail_over = store.url.expose().split("://").next().is_some_and(|scheme| scheme.contains('+'));
    if store.replicas == 0 && can_fail_over {
        findings.warn(
            &source.place(&["store", "url"]),
            "a failover can bring back used codes and ended sessions",
            "set `replicas`; see docs/cluster.md",
        );
    }
    if config.directory.is_none() {
        findings.warn(
            &source.place(&["store"]),
            "people are kept on this node alone",
            "set [directory] before adding a node",
        );
    }
}

fn default_timeout() -> Span {
    Span::seconds(2)
}

fn default_prefix() -> String {
    "fedgate".into()
}
