//! The addresses of the account pages, the console and the REST API.

use super::{account, console, rest};
use crate::base::error::Result;
use crate::web::{Request, Response};

/// `None` if the address is none of them.
pub async fn route(request: &Request, method: &str, segments: &[&str]) -> Result<Option<Response>> {
    let response = match (method, segments) {
        ("GET" | "POST", ["account", "reset"]) => Box::pin(account::reset::page(request)).await?.into(),
        ("GET" | "POST", ["account", page @ ..]) => {
            Box::pin(account::route(request, &page.join("/"))).await?
        }
        ("GET" | "POST", ["console", ..]) if request.network.settings.console => {
            Box::pin(console::route(request)).await?
        }
        ("GET", ["api", "openapi.json"]) => rest::description(request).into(),
        (_, ["api", "v1", rest @ ..]) => Box::pin(rest::route(request, method, rest)).await.into(),
        _ => return Ok(None),
    };
    Ok(Some(response))
}
