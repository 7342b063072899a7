//! The addresses under `/saml/` and `/circles/`.

use percent_encoding::percent_decode_str;

use super::{idp, logout, metadata, publish, sp};
use crate::base::error::{Kind, Refusal, Result};
use crate::broker::Side;
use crate::web::{self, Request, Response};

/// `None` if the address is not SAML's.
pub async fn route(request: &Request, method: &str, segments: &[&str]) -> Result<Option<Response>> {
    let response = match (method, segments) {
        ("GET" | "POST", ["saml", "idp", "sso"]) => idp::single_sign_on(request).await?,
        ("GET", ["saml", "idp", "start"]) => idp::start_unasked(request).await?,
        ("POST", ["saml", "sp", "acs"]) => sp::assertion_consumer(request).await?,
        ("GET", ["saml", "sp", "acs"]) => {
            return Err(Refusal::new(Kind::Expired, "login-state", "a Response must come by POST"));
        }
        ("GET" | "POST", ["saml", "idp", "slo"]) => {
            logout::receive_from_browser(request, Side::Service).await?
        }
        ("GET" | "POST", ["saml", "sp", "slo"]) => {
            logout::receive_from_browser(request, Side::Provider).await?
        }
        ("POST", ["saml", "idp", "slo", "soap"]) => logout::receive_by_soap(request, Side::Service).await?,
        ("POST", ["saml", "sp", "slo", "soap"]) => logout::receive_by_soap(request, Side::Provider).await?,
        ("GET", ["saml", "idp", "metadata"]) => {
            let document =
                metadata::identity_provider(&request.gateway.config.domain, &request.network, request.now);
            web::document(metadata::MEDIA_TYPE, document).into()
        }
        ("GET", ["saml", "sp", "metadata"]) => {
            let document =
                metadata::service_provider(&request.gateway.config.domain, &request.network, request.now);
            web::document(metadata::MEDIA_TYPE, document).into()
        }
        ("GET", ["circles", circle, "metadata" | "entities"]) => {
            publish::serve(request, circle, None).await?.into()
        }
        ("GET", ["circles", circle, "entities", id @ ..]) => {
            // Some proxies decode the slashes of an entity ID.
            let encoded = id.join("/");
            let entity_id = percent_decode_str(&encoded).decode_utf8_lossy();
            publish::serve(request, circle, Some(&entity_id)).await?.into()
        }
        _ => return Ok(None),
    };
    Ok(Some(response))
}
