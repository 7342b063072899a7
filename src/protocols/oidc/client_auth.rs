//! Tells which client is calling: by secret, by signed assertion, or for a public client by its id.

use chrono::TimeDelta;
use percent_encoding::percent_decode_str;

use super::error::{ApiError, ErrorCode, OAuthResult};
use super::{Client, issuer, remote};
use crate::base::error::{Refusal, Result, require_equal};
use crate::base::secret::same;
use crate::base::text::from_base64;
use crate::crypto::jwt::Unverified;
use crate::web::{Params, Request};

pub const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

pub async fn authenticate(request: &Request, params: &Params) -> OAuthResult<Client> {
    let credentials =
        (request.header("authorization"), params.get("client_secret"), params.get("client_assertion"));
    let client = match credentials {
        (Some(header), None, None) => by_basic(request, header),
        (None, Some(secret), None) => {
            params.require("client_id").and_then(|id| by_secret(request, id, &[secret]))
        }
        (None, None, Some(assertion)) => by_assertion(request, params, assertion).await,
        (None, None, None) => params.require("client_id").and_then(|id| by_id(request, id)),
        _ => {
            return Err(ApiError::because(
                ErrorCode::InvalidRequest,
                "client-authentication",
                "more than one method was used",
            ));
        }
    };
    let named = |client: Client| match params.get("client_id") {
        Some(id) if id != client.id => {
            Err(Refusal::mismatch("client-authentication", &client.id, id).by(&client.id))
        }
        _ => Ok(client),
    };
    client.and_then(named).map_err(|refusal| ApiError::new(ErrorCode::InvalidClient, refusal))
}

/// RFC 6749 2.3.1 has both parts form-encoded. Many libraries leave that out, so both readings count.
fn by_basic(request: &Request, header: &str) -> Result<Client> {
    let encoded = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let pair =
        encoded.and_then(|(_, encoded)| String::from_utf8(from_base64(encoded)?).ok()).unwrap_or_default();
    let (id, secret) =
        pair.split_once(':').ok_or_else(|| refuse("the Authorization header is not HTTP Basic"))?;
    let decoded = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
    by_secret(request, &decoded(id), &[&decoded(secret), secret])
}

fn by_secret(request: &Request, id: &str, readings: &[&str]) -> Result<Client> {
    let client = Client::find(request, id)?;
    let accepted = match &client.secret {
        Some(secret) => readings.iter().any(|given| same(given, secret.expose())),
        None => client.is_public() && readings.iter().all(|given| given.is_empty()),
    };
    if accepted { Ok(client) } else { Err(refuse("the secret is wrong").by(id)) }
}

fn by_id(request: &Request, id: &str) -> Result<Client> {
    let client = Client::find(request, id)?;
    if client.is_public() { Ok(client) } else { Err(refuse("this client must send its credentials").by(id)) }
}

/// RFC 7523 3.
async fn by_assertion(request: &Request, params: &Params, assertion: &str) -> Result<Client> {
    require_equal("client-authentication", ASSERTION_TYPE, params.get("client_assertion_type"))?;
    let token = Unverified::parse(assertion)?;
    let client = Client::find(request, token.claimed("sub").unwrap_or_default())?;
    let check = async {
        let claims = match (&client.keys, &client.jwks_uri) {
            (Some(keys), _) => token.verify(keys)?,
            (None, Some(address)) => {
                let keys = remote::keys_for(
                    request,
                    address.as_str(),
                    crate::platform::http_client::AddressPolicy::Anywhere,
                    &token,
                )
                .await?;
                token.verify(&keys)?
            }
            (None, None) => return Err(refuse("this client has no `jwks` or `jwks_uri`")),
        };
        require_equal("issuer", &client.id, claims.text("iss"))?;
        let ours = [issuer(request), request.network.url("/oidc/token"), request.called_url()];
        let audiences = claims.audiences();
        if audiences.is_empty() || !audiences.iter().all(|audience| ours.iter().any(|own| own == audience)) {
            return Err(Refusal::mismatch("audience", issuer(request), audiences));
        }
        let skew = request.gateway.config.clock_skew.0;
        let until = claims.require_current(request.now, skew)?;
        if until > request.now + MAX_LIFETIME + skew * 2 {
            return Err(refuse("the assertion is valid for more than an hour"));
        }
        let id = claims.text("jti").ok_or_else(|| refuse("the assertion has no jti"))?;
        request.use_once(&["client-assertion", &client.id, id], until).await
    };
    check.await.map_err(|refusal| refusal.by(&client.id))?;
    Ok(client)
}

fn refuse(detail: &str) -> Refusal {
    Refusal::invalid("client-authentication", detail)
}

const MAX_LIFETIME: TimeDelta = TimeDelta::hours(1);
