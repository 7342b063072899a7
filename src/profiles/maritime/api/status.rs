//! CRL and OCSP, open to anyone.

use actix_web::http::header::{self, EntityTag, IfNoneMatch};
use actix_web::{HttpMessage, HttpResponse};

use super::{PEM_TYPE, decoded, open, require_size};
use crate::base::error::{Refusal, Result};
use crate::base::text;
use crate::profiles::maritime::pki::ocsp::MAX_REQUEST;
use crate::profiles::maritime::registry::Registry;
use crate::web::Request;

/// `segments` follow `certificates`.
pub async fn route(request: &Request, method: &str, segments: &[&str]) -> Result<HttpResponse> {
    match (method, segments) {
        ("GET" | "HEAD", ["crl", alias]) => crl(request, &decoded(&[alias])).await,
        ("POST", ["ocsp", alias]) => ocsp(request, &decoded(&[alias]), &request.body).await,
        ("GET", ["ocsp", alias, encoded @ ..]) => {
            let der = text::from_base64(&decoded(encoded)).unwrap_or_default();
            ocsp(request, &decoded(&[alias]), &der).await
        }
        _ => Err(Refusal::not_found("such operation")),
    }
}

async fn crl(request: &Request, alias: &str) -> Result<HttpResponse> {
    let wants_pem = request.header("accept").is_some_and(|accept| accept.contains("pem"))
        || request.params()?.get("format") == Some("pem");
    let crl = Registry::crl(&request.gateway, alias, request.now).await?;
    let (form, media_type, body) =
        if wants_pem { ("pem", PEM_TYPE, &crl.pem) } else { ("der", "application/pkix-crl", &crl.der) };
    // Weak, since each node puts its own signature under the same list.
    let etag = EntityTag::new_weak(format!("{}-{form}", crl.digest));
    let is_known = match request.http.get_header() {
        Some(IfNoneMatch::Any) => true,
        Some(IfNoneMatch::Items(known)) => known.iter().any(|known| known.weak_eq(&etag)),
        None => false,
    };
    let mut response = if is_known { HttpResponse::NotModified() } else { HttpResponse::Ok() };
    response.insert_header(header::ETag(etag));
    response.insert_header((header::CACHE_CONTROL, "no-cache"));
    Ok(if is_known { response.finish() } else { response.content_type(media_type).body(body.clone()) })
}

async fn ocsp(request: &Request, alias: &str, der: &[u8]) -> Result<HttpResponse> {
    require_size("an OCSP request", der, MAX_REQUEST)?;
    let answer = open(request)?.ocsp(alias, der).await?;
    Ok(HttpResponse::Ok().content_type("application/ocsp-response").body(answer))
}
