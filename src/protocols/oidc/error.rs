//! Errors of the endpoints that programs call (RFC 6749 5.2, RFC 6750 3), and CORS for them.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};
use serde_json::json;

use crate::base::error::{Kind, Refusal};
use crate::web::{self, Request};

pub type OAuthResult<T> = Result<T, ApiError>;

pub struct ApiError {
    code: &'static str,
    cause: Refusal,
}

impl ApiError {
    /// An outage is never the caller's fault, whatever was being checked.
    pub fn new(code: &'static str, cause: Refusal) -> Self {
        Self { code: if cause.kind == Kind::Unavailable { "temporarily_unavailable" } else { code }, cause }
    }

    pub fn because(code: &'static str, check: &'static str, detail: impl std::fmt::Display) -> Self {
        Self::new(code, Refusal::invalid(check, detail))
    }

    pub fn by(self, partner: &str) -> Self {
        Self { cause: self.cause.by(partner), ..self }
    }

    pub fn render(self, request: &Request) -> HttpResponse {
        let (status, challenge) = match self.code {
            "invalid_client" => (StatusCode::UNAUTHORIZED, Some("Basic realm=\"fedgate\"".to_owned())),
            "invalid_token" if self.cause.check == "no-token" => {
                (StatusCode::UNAUTHORIZED, Some("Bearer realm=\"fedgate\"".into()))
            }
            "invalid_token" => (StatusCode::UNAUTHORIZED, Some("Bearer error=\"invalid_token\"".into())),
            "insufficient_scope" => {
                (StatusCode::FORBIDDEN, Some("Bearer error=\"insufficient_scope\"".into()))
            }
            "temporarily_unavailable" => (StatusCode::SERVICE_UNAVAILABLE, None),
            _ => (StatusCode::BAD_REQUEST, None),
        };
        let description = format!("reference {}", request.log(&self.cause));
        let mut response =
            web::json(status, &json!({ "error": self.code, "error_description": description }));
        if let Some(challenge) = challenge.and_then(|challenge| HeaderValue::try_from(challenge).ok()) {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

impl From<Refusal> for ApiError {
    fn from(cause: Refusal) -> Self {
        Self::new("invalid_request", cause)
    }
}

/// Renders an endpoint's outcome, readable by scripts of a registered origin.
pub fn cross_origin(request: &Request, outcome: OAuthResult<HttpResponse>) -> HttpResponse {
    let mut response = outcome.unwrap_or_else(|error| error.render(request));
    let headers = response.headers_mut();
    headers.insert(header::PRAGMA, HeaderValue::from_static("no-cache"));
    headers.insert(header::VARY, HeaderValue::from_static("Origin"));
    let origin = request.header("origin").filter(|origin| request.trust().allows_cors_from(origin));
    if let Some(origin) = origin.and_then(|origin| HeaderValue::try_from(origin).ok()) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("WWW-Authenticate"));
    }
    response
}

pub fn preflight(request: &Request) -> HttpResponse {
    let mut response = HttpResponse::NoContent();
    response.insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"));
    response.insert_header((header::ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, Content-Type"));
    cross_origin(request, Ok(response.insert_header((header::ACCESS_CONTROL_MAX_AGE, "600")).finish()))
}
