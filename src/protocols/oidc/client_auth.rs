//! Tells which client is calling: by secret, by signed assertion, or for a public client by its id.

use chrono::TimeDelta;
use percent_encoding::percent_decode_str;

use super::error::{ApiError, Outcome};
use super::jwt::Unverified;
use super::{Client, issuer, remote};
use crate::base::error::{Refusal, Result, require_equal};
use crate::base::secret::same;
use crate::base::text::from_base64;
use crate::web::{Params, Visit};

pub const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

pub async fn authenticate(visit: &Visit, params: &Params) -> Outcome<Client> {
    let credentials =
        (visit.header("authorization"), params.get("client_secret"), params.get("client_assertion"));
    let client = match credentials {
        (Some(header), None, None) => by_basic(visit, header),
        (None, Some(secret), None) => {
            params.require("client_id").and_then(|id| by_secret(visit, id, &[secret]))
        }
        (None, None, Some(assertion)) => by_assertion(visit, params, assertion).await,
        (None, None, None) => params.require("client_id").and_then(|id| by_id(visit, id)),
        _ => {
            return Err(ApiError::because(
                "invalid_request",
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
    client.and_then(named).map_err(|refusal| ApiError::new("invalid_client", refusal))
}

/// RFC 6749 2.3.1 has both parts form-encoded. Many libraries leave that out, so both readings count.
fn by_basic(visit: &Visit, header: &str) -> Result<Client> {
    let encoded = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let pair =
        encoded.and_then(|(_, encoded)| String::from_utf8(from_base64(encoded)?).ok()).unwrap_or_default();
    let (id, secret) =
        pair.split_once(':').ok_or_else(|| refuse("the Authorization header is not HTTP Basic"))?;
    let decoded = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
    by_secret(visit, &decoded(id), &[&decoded(secret), secret])
}

fn by_secret(visit: &Visit, id: &str, readings: &[&str]) -> Result<Client> {
    let client = Client::find(visit, id)?;
    let accepted = match &client.secret {
        Some(secret) => readings.iter().any(|given| same(given, secret.expose())),
        None => client.is_public() && readings.iter().all(|given| given.is_empty()),
    };
    if accepted { Ok(client) } else { Err(refuse("the secret is wrong").by(id)) }
}

fn by_id(visit: &Visit, id: &str) -> Result<Client> {
    let client = Client::find(visit, id)?;
    if client.is_public() { Ok(client) } else { Err(refuse("this client must send its credentials").by(id)) }
}

/// RFC 7523 3.
async fn by_assertion(visit: &Visit, params: &Params, assertion: &str) -> Result<Client> {
    require_equal("client-authentication", ASSERTION_TYPE, params.get("client_assertion_type"))?;
    let token = Unverified::parse(assertion)?;
    let client = Client::find(visit, token.claimed("sub").unwrap_or_default())?;
    let check = async {
        let claims = match (&client.keys, &client.jwks_uri) {
            (Some(keys), _) => token.verify(keys)?,
            (None, Some(address)) => {
                let keys = remote::keys_for(
                    visit,
                    address.as_str(),
                    crate::platform::http_client::Reach::Anywhere,
                    &token,
                )
                .await?;
                token.verify(&keys)?
            }
            (None, None) => return Err(refuse("this client has no `jwks` or `jwks_uri`")),
        };
        require_equal("issuer", &client.id, claims.text("iss"))?;
        let ours = [issuer(visit), visit.network.url("/oidc/token"), visit.called_url()];
        let audiences = claims.audiences();
        if audiences.is_empty() || !audiences.iter().all(|audience| ours.iter().any(|own| own == audience)) {
            return Err(Refusal::mismatch("audience", issuer(visit), audiences));
        }
        let skew = visit.gateway.config.clock_skew.0;
        let until = claims.require_current(visit.now, skew)?;
        if until > visit.now + MAX_LIFETIME + skew * 2 {
            return Err(refuse("the assertion is valid for more than an hour"));
        }
        let id = claims.text("jti").ok_or_else(|| refuse("the assertion has no jti"))?;
        visit.use_once(&["client-assertion", &client.id, id], until).await
    };
    check.await.map_err(|refusal| refusal.by(&client.id))?;
    Ok(client)
}

fn refuse(detail: &str) -> Refusal {
    Refusal::invalid("client-authentication", detail)
}

const MAX_LIFETIME: TimeDelta = TimeDelta::hours(1);
