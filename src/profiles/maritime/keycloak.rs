//! The Keycloak realms under which the registry's clients know us.

use crate::protocols::oidc;
use crate::web::Request;

/// Our own address for one under a realm, or the same address. Handlers see the realm in the request's path.
pub fn without_realm<'a>(request: &Request, segments: Vec<&'a str>) -> Vec<&'a str> {
    let ["auth", "realms", realm, rest @ ..] = segments.as_slice() else { return segments };
    if !request.has_registry() || !oidc::REALMS.contains(realm) {
        return segments;
    }
    match rest {
        [".well-known", _] => rest.to_vec(),
        ["protocol", "openid-connect", endpoint @ ..] => {
            let endpoint = endpoint.join("/");
            match oidc::metadata::KEYCLOAK_PATHS.iter().find(|(_, theirs)| *theirs == endpoint) {
                Some((ours, _)) => vec!["oidc", ours],
                None => segments,
            }
        }
        _ => segments,
    }
}
