//! The registry's clients were written for Keycloak. This gives them its realms, parameters and tokens.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::registry::partners;
use crate::broker::gateway::Gateway;
use crate::config::web_address;
use crate::protocols::oidc::dialect::{self, Dialect};
use crate::trust::{CERTIFICATE, LOCAL, OidcClient};
use crate::web::{Params, Request};

/// The realms under which the registry's clients know us.
const REALMS: [&str; 2] = ["MCP", "MaritimeCloud"];
const REALMS_PATH: &str = "/auth/realms/";

/// Our endpoints under `/oidc/`, and Keycloak's names for them.
const ENDPOINTS: [(&str, &str); 7] = [
    ("authorize", "auth"),
    ("token", "token"),
    ("userinfo", "userinfo"),
    ("jwks", "certs"),
    ("introspect", "token/introspect"),
    ("revoke", "revoke"),
    ("logout", "logout"),
];

pub fn install(gateway: &mut Gateway) {
    dialect::install(gateway, Box::new(Keycloak));
}

/// Our own address for one under a realm, or the same address. Handlers see the realm in the request's path.
pub fn without_realm<'a>(request: &Request, segments: Vec<&'a str>) -> Vec<&'a str> {
    let ["auth", "realms", realm, rest @ ..] = segments.as_slice() else { return segments };
    if !request.has_registry() || !REALMS.contains(realm) {
        return segments;
    }
    match rest {
        [".well-known", _] => rest.to_vec(),
        ["protocol", "openid-connect", endpoint @ ..] => {
            let endpoint = endpoint.join("/");
            match ENDPOINTS.iter().find(|(_, theirs)| *theirs == endpoint) {
                Some((ours, _)) => vec!["oidc", ours],
                None => segments,
            }
        }
        _ => segments,
    }
}

struct Keycloak;

impl Dialect for Keycloak {
    fn issuer_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        let realm = path.strip_prefix(REALMS_PATH)?.split('/').next()?;
        if !REALMS.contains(&realm) {
            return None;
        }
        path.get(..REALMS_PATH.len() + realm.len())
    }

    fn endpoint_path(&self, ours: &str) -> Option<String> {
        let name = ours.strip_prefix("/oidc/")?;
        let (_, theirs) = ENDPOINTS.iter().find(|(known, _)| *known == name)?;
        Some(format!("/protocol/openid-connect/{theirs}"))
    }

    /// MIR's aliases: two fixed ones, and each organisation's short name.
    fn provider_hint(&self, params: &Params) -> Option<String> {
        let provider = match params.get("kc_idp_hint")?.to_lowercase().as_str() {
            "certificates" => CERTIFICATE.into(),
            "users" => LOCAL.into(),
            short_name => partners::provider_id(short_name),
        };
        Some(provider)
    }

    fn post_logout_redirect_uri(&self, params: &Params) -> Option<String> {
        params.owned("redirect_uri")
    }

    /// Keycloak marks the kind of token in a claim, and its adapters insist on that.
    fn access_token_claims(&self, client_id: &str) -> Value {
        json!({ "typ": "Bearer", "azp": client_id })
    }

    fn token_response_fields(&self, refresh_expires_in: TimeDelta, session_index: Option<&str>) -> Value {
        json!({
            "refresh_expires_in": refresh_expires_in.num_seconds(),
            "not-before-policy": 0,
            "session_state": session_index,
        })
    }

    fn allows_redirect_uri(&self, client: &OidcClient, uri: &str) -> bool {
        client.is_certificate_client && is_localhost_nine(uri)
    }

    fn is_list_claim(&self, name: &str) -> bool {
        ["permissions", "roles", "acting_on_behalf_of"].contains(&name)
    }
}

/// MIR's pattern `http://localhost:9*`, held to a port that starts with 9.
fn is_localhost_nine(asked: &str) -> bool {
    asked.starts_with("http://localhost:9")
        && web_address(asked)
            .is_some_and(|url| url.host_str() == Some("localhost") && url.fragment().is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_realm_is_an_issuer() {
        let token_endpoint = "/auth/realms/MCP/protocol/openid-connect/token";
        assert_eq!(Keycloak.issuer_path(token_endpoint), Some("/auth/realms/MCP"));
        for other in ["/oidc/token", "/auth/realms/MCP2/x", "/auth/realms/", "/x/auth/realms/MCP"] {
            assert_eq!(Keycloak.issuer_path(other), None, "{other}");
        }
    }

    #[test]
    fn the_localhost_pattern_names_no_other_host() {
        assert!(is_localhost_nine("http://localhost:99/done"));
        for other in ["http://localhost:80/", "http://localhost:9@a.test/", "http://localhost:99/#x"] {
            assert!(!is_localhost_nine(other), "{other}");
        }
    }
}
