//! The client credentials grant (RFC 6749 4.4): a token for the client itself, which names no person.

use super::require_within;
use super::response::{Tokens, issue};
use crate::protocols::oidc::Client;
use crate::protocols::oidc::error::OAuthResult;
use crate::protocols::oidc::grant::Grant;
use crate::web::{Params, Request};

pub async fn grant(request: &Request, client: &Client, params: &Params) -> OAuthResult<Tokens> {
    let asked = params.words("scope");
    require_within(&asked, &client.scopes)?;
    let scopes = if asked.is_empty() { client.scopes.clone() } else { asked };
    let grant = Grant::for_client(request, client, scopes).await?;
    Ok(issue(request, client, &grant, None, None)?)
}
