//! The token endpoint.

use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::error::{ApiError, ErrorCode, OAuthResult};
use super::grant::{Grant, Ticket, Use, User};
use super::{Client, claims, client_auth, issuer, jwt};
use crate::base::error::{Refusal, Result, require_equal};
use crate::base::secret::{hashed, same, sha256, to_base64url};
use crate::identity::Attributes;
use crate::trust::GrantType;
use crate::web::{self, Params, Request};

/// RFC 6749 5.1.
#[derive(Serialize)]
struct Tokens {
    access_token: String,
    token_type: &'static str,
    expires_in: i64,
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<String>,
    #[serde(flatten)]
    keycloak: Option<KeycloakFields>,
}

#[derive(Serialize)]
struct KeycloakFields {
    refresh_expires_in: i64,
    #[serde(rename = "not-before-policy")]
    not_before_policy: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_state: Option<String>,
}

#[derive(Serialize)]
struct CommonClaims<'a> {
    iss: &'a str,
    sub: &'a str,
    iat: i64,
    exp: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    auth_time: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    acr: Option<&'a str>,
    /// None of them has the name of a protocol claim.
    #[serde(flatten)]
    attributes: Option<&'a Map<String, Value>>,
}

#[derive(Serialize)]
struct IdClaims<'a> {
    #[serde(flatten)]
    common: CommonClaims<'a>,
    aud: &'a str,
    sid: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<&'a str>,
    at_hash: String,
}

pub async fn token(request: &Request) -> OAuthResult<HttpResponse> {
    let params = request.params()?;
    let client = client_auth::authenticate(request, &params).await?;
    let issued = async {
        let grant_type = match params.require("grant_type")? {
            "authorization_code" => GrantType::AuthorizationCode,
            "refresh_token" => GrantType::RefreshToken,
            "client_credentials" => GrantType::ClientCredentials,
            other => {
                return Err(ApiError::because(
                    ErrorCode::UnsupportedGrantType,
                    "grant-type",
                    format_args!("{other:?} is not supported"),
                ));
            }
        };
        if !client.may_use(grant_type) {
            return Err(ApiError::because(
                ErrorCode::UnauthorizedClient,
                "grant-type",
                format_args!("`grant_types` lacks {grant_type:?}"),
            ));
        }
        match grant_type {
            GrantType::AuthorizationCode => {
                redeem(request, &client, &params, params.require("code")?).await.map_err(invalid_grant)
            }
            GrantType::RefreshToken => Box::pin(refresh(request, &client, &params)).await,
            GrantType::ClientCredentials => Box::pin(for_client(request, &client, &params)).await,
        }
    };
    Ok(web::json(StatusCode::OK, &issued.await.map_err(|error| error.by(&client.id))?))
}

async fn redeem(request: &Request, client: &Client, params: &Params, code: &str) -> Result<Tokens> {
    let (grant, ticket) = open_own(request, client, Use::Code, code).await?;
    let user = Rc::clone(user_of(&grant)?);
    let scopes = grant.scopes.clone();
    // In one round trip. Spent whatever else fails, so that a wrong verifier gets one try.
    let (grant, released) =
        tokio::join!(grant.spend(request, client, &ticket), user.recheck(request, &client.id, &scopes));
    let grant = grant?;
    require_equal("redirect-uri", &user.request.redirect_uri, params.get("redirect_uri"))?;
    check_verifier(user.request.code_challenge.as_deref(), params.get("code_verifier"), client)?;
    issue(request, client, &grant, None, Some((&user, &released?, user.request.nonce.as_deref())))
}

fn check_verifier(challenge: Option<&str>, verifier: Option<&str>, client: &Client) -> Result<()> {
    match (challenge, verifier) {
        (None, None) if !client.needs_pkce() => Ok(()),
        (Some(challenge), Some(verifier))
            if (43..=128).contains(&verifier.len()) && same(challenge, &hashed(verifier)) =>
        {
            Ok(())
        }
        // A verifier without a challenge is a downgrade (RFC 9700 2.1.1).
        _ => Err(Refusal::invalid("pkce", "the code_verifier does not match the request's code_challenge")),
    }
}

async fn refresh(request: &Request, client: &Client, params: &Params) -> OAuthResult<Tokens> {
    let (grant, ticket) = open_own(request, client, Use::Refresh, params.require("refresh_token")?)
        .await
        .map_err(invalid_grant)?;
    let narrowed = Some(params.words("scope")).filter(|scopes| !scopes.is_empty());
    require_within(narrowed.as_deref().unwrap_or_default(), &grant.scopes)?;
    let renew = async {
        // Checked before the token is spent, so that an outage does not cost the client its token.
        let scopes = narrowed.as_ref().unwrap_or(&grant.scopes);
        let (session, released) = user_of(&grant)?.recheck_with_session(request, &client.id, scopes).await?;
        if !grant.is_offline() && !session.keep_alive(request, &user_of(&grant)?.sign_in.person).await? {
            return Err(Refusal::invalid("session", "the session is past its idle or absolute limit"));
        }
        let grant = grant.spend(request, client, &ticket).await?;
        issue(request, client, &grant, narrowed, Some((user_of(&grant)?, &released, None)))
    };
    renew.await.map_err(invalid_grant)
}

async fn for_client(request: &Request, client: &Client, params: &Params) -> OAuthResult<Tokens> {
    let scopes = Some(params.words("scope"))
        .filter(|scopes| !scopes.is_empty())
        .unwrap_or_else(|| client.scopes.clone());
    require_within(&scopes, &client.scopes)?;
    Ok(issue(request, client, &Grant::for_client(request, client, scopes).await?, None, None)?)
}

/// `login` is the person, what the client may know of them, and the nonce to repeat.
fn issue(
    request: &Request,
    client: &Client,
    grant: &Grant,
    narrowed: Option<Vec<String>>,
    login: Option<(&User, &Attributes, Option<&str>)>,
) -> Result<Tokens> {
    let lifetime = request.gateway.config.tokens.access.0;
    let (expires, scopes) =
        (request.now + lifetime, narrowed.clone().unwrap_or_else(|| grant.scopes.clone()));
    let (issuer, scope, in_realm) = (issuer(request), scopes.join(" "), super::realm(request).is_some());
    let user = login.map(|(user, ..)| user);
    let attributes =
        login.map(|(_, released, _)| claims::from_attributes(&request.trust(), &client.id, released));
    let authentication = user.map(|user| &user.sign_in.authentication);
    let common = CommonClaims {
        iss: &issuer,
        sub: user.map_or(&client.id, |user| &user.subject),
        iat: request.now.timestamp(),
        exp: expires.timestamp(),
        auth_time: authentication.and_then(|authentication| authentication.at).map(|at| at.timestamp()),
        acr: authentication.and_then(|authentication| authentication.context.as_deref()),
        attributes: attributes.as_ref(),
    };

    let access_token = if client.jwt_access_tokens || in_realm {
        let mut claims = Map::new();
        let id = grant.ticket(request, Use::AccessId, expires, narrowed)?;
        let audience = if client.audiences.is_empty() { json!(issuer) } else { json!(client.audiences) };
        extend(&mut claims, json!(common));
        extend(&mut claims, json!({ "aud": audience, "client_id": client.id, "scope": scope, "jti": id }));
        // Keycloak marks the kind of token in a claim, and its adapters insist on that.
        extend(
            &mut claims,
            json!({ "typ": in_realm.then_some("Bearer"), "azp": in_realm.then_some(&client.id) }),
        );
        jwt::sign(request, client.signing_algorithm, if in_realm { "JWT" } else { "at+jwt" }, &claims)?
    } else {
        grant.ticket(request, Use::Access, expires, narrowed)?
    };
    let id_token = login.filter(|_| scopes.iter().any(|scope| scope == "openid")).map(|(user, _, nonce)| {
        let at_hash = to_base64url(sha256(&access_token).as_ref().get(..16).unwrap_or_default());
        let claims = IdClaims { common, aud: &client.id, sid: &user.session_index, nonce, at_hash };
        jwt::sign(request, client.signing_algorithm, "JWT", &claims)
    });
    let refresh_token =
        grant.is_refreshable(client).then(|| grant.ticket(request, Use::Refresh, grant.refresh_until, None));
    Ok(Tokens {
        access_token,
        token_type: "Bearer",
        expires_in: lifetime.num_seconds(),
        scope,
        id_token: id_token.transpose()?,
        refresh_token: refresh_token.transpose()?,
        keycloak: in_realm.then(|| KeycloakFields {
            refresh_expires_in: (grant.refresh_until - request.now).num_seconds(),
            not_before_policy: 0,
            session_state: user.map(|user| user.session_index.clone()),
        }),
    })
}

/// Adds the members of `more` that are not null.
pub(super) fn extend(claims: &mut Map<String, Value>, more: Value) {
    if let Value::Object(members) = more {
        claims.extend(members.into_iter().filter(|(_, value)| !value.is_null()));
    }
}

async fn open_own(request: &Request, client: &Client, purpose: Use, text: &str) -> Result<(Grant, Ticket)> {
    let (grant, ticket) = Grant::open(request, purpose, text).await?;
    require_equal("client-binding", &grant.client, Some(&client.id)).map(|()| (grant, ticket))
}

fn user_of(grant: &Grant) -> Result<&Rc<User>> {
    grant.user.as_ref().ok_or_else(|| Refusal::invalid("grant-type", "this grant names no person"))
}

fn require_within(asked: &[String], allowed: &[String]) -> OAuthResult<()> {
    match asked.iter().all(|scope| allowed.contains(scope)) {
        true => Ok(()),
        false => Err(ApiError::new(ErrorCode::InvalidScope, Refusal::mismatch("scope", allowed, asked))),
    }
}

fn invalid_grant(cause: Refusal) -> ApiError {
    ApiError::new(ErrorCode::InvalidGrant, cause)
}
