//! The token endpoint.

use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::error::{ApiError, ErrorCode, OAuthResult};
use super::grant::{Grant, Ticket, Use, User};
use super::{Client, claims, client_auth, dialect, issuer, jwt};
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
    dialect_fields: Map<String, Value>,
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
    let released = released?;
    let subject = Subject { user: &user, released: &released, nonce: user.request.nonce.as_deref() };
    issue(request, client, &grant, None, Some(subject))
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
        let subject = Subject { user: user_of(&grant)?, released: &released, nonce: None };
        issue(request, client, &grant, narrowed, Some(subject))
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

/// The person whom tokens are for.
struct Subject<'a> {
    user: &'a User,
    /// What the client may know of them.
    released: &'a Attributes,
    nonce: Option<&'a str>,
}

/// `narrowed` is set where a refresh asked for fewer scopes than the grant has.
fn issue(
    request: &Request,
    client: &Client,
    grant: &Grant,
    narrowed: Option<Vec<String>>,
    subject: Option<Subject<'_>>,
) -> Result<Tokens> {
    let lifetime = request.gateway.config.tokens.access.0;
    let expires = request.now + lifetime;
    let scopes = narrowed.as_ref().unwrap_or(&grant.scopes);
    let has_openid = scopes.iter().any(|scope| scope == "openid");
    let scope = scopes.join(" ");
    let issuer = issuer(request);
    let dialect = dialect::of_request(request);
    let user = subject.as_ref().map(|subject| subject.user);
    let attributes =
        subject.as_ref().map(|subject| claims::from_attributes(request, &client.id, subject.released));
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

    let access_token = if client.jwt_access_tokens || dialect.is_some() {
        let id = grant.ticket(request, Use::AccessId, expires, narrowed)?;
        sign_access_token(request, client, &common, &scope, &id)?
    } else {
        grant.ticket(request, Use::Access, expires, narrowed)?
    };
    let id_token = match &subject {
        Some(subject) if has_openid => Some(sign_id_token(request, client, common, subject, &access_token)?),
        _ => None,
    };
    let refresh_token = if grant.is_refreshable(client) {
        Some(grant.ticket(request, Use::Refresh, grant.refresh_until, None)?)
    } else {
        None
    };
    let mut dialect_fields = Map::new();
    if let Some(dialect) = dialect {
        let session_index = user.map(|user| user.session_index.as_str());
        let fields = dialect.token_response_fields(grant.refresh_until - request.now, session_index);
        extend(&mut dialect_fields, fields);
    }
    Ok(Tokens {
        access_token,
        token_type: "Bearer",
        expires_in: lifetime.num_seconds(),
        scope,
        id_token,
        refresh_token,
        dialect_fields,
    })
}

/// RFC 9068, or the dialect's form of it.
fn sign_access_token(
    request: &Request,
    client: &Client,
    common: &CommonClaims<'_>,
    scope: &str,
    id: &str,
) -> Result<String> {
    let audience = if client.audiences.is_empty() { json!(common.iss) } else { json!(client.audiences) };
    let mut claims = Map::new();
    extend(&mut claims, json!(common));
    extend(&mut claims, json!({ "aud": audience, "client_id": client.id, "scope": scope, "jti": id }));
    let mut typ = "at+jwt";
    if let Some(dialect) = dialect::of_request(request) {
        extend(&mut claims, dialect.access_token_claims(&client.id));
        typ = "JWT";
    }
    jwt::sign(request, client.signing_algorithm, typ, &claims)
}

fn sign_id_token(
    request: &Request,
    client: &Client,
    common: CommonClaims<'_>,
    subject: &Subject<'_>,
    access_token: &str,
) -> Result<String> {
    // The left half of the hash (OIDC Core 3.1.3.6).
    let at_hash = to_base64url(sha256(access_token).as_ref().get(..16).unwrap_or_default());
    let claims =
        IdClaims { common, aud: &client.id, sid: &subject.user.session_index, nonce: subject.nonce, at_hash };
    jwt::sign(request, client.signing_algorithm, "JWT", &claims)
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
