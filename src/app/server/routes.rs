//! Every address of a network, and the hand-over between the broker and the protocols.

use actix_web::HttpResponse;
use percent_encoding::percent_decode_str;

use super::health;
use crate::base::error::{Kind, Refusal, Result};
use crate::broker::{Admission, Side, Step};
use crate::identity::{Decline, Prompt, Reply};
use crate::manage::{account, console, rest};
use crate::profiles::maritime::api;
use crate::profiles::maritime::certificate;
use crate::profiles::openwis::openam;
use crate::protocols::{discovery, fedlet, oidc, password, saml, single_logout};
use crate::trust::ProviderRole;
use crate::web::branding::Brand;
use crate::web::{self, Request, Response};

pub async fn answer(request: &Request) -> Result<HttpResponse> {
    dispatch(request, route(request).await?).await
}

async fn route(request: &Request) -> Result<Response> {
    let path = request
        .http
        .path()
        .strip_prefix(request.network.prefix())
        .filter(|path| path.is_empty() || path.starts_with('/'));
    let path = path.ok_or_else(not_found)?;
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    let has_registry = request.has_registry();
    let segments = if has_registry { without_realm(segments) } else { segments };
    let (domain, network) = (&request.gateway.config.domain, &request.network);
    let method = request.http.method().as_str();
    // HEAD, which load balancers and partners use as a probe, must start nothing.
    let method = if method == "HEAD" && is_document(&segments) { "GET" } else { method };
    Ok(match (method, segments.as_slice()) {
        ("GET" | "POST", ["saml", "idp", "sso"]) => saml::idp::single_sign_on(request).await?,
        ("GET", ["saml", "idp", "start"]) => saml::idp::start_unasked(request).await?,
        ("POST", ["saml", "sp", "acs"]) => saml::sp::assertion_consumer(request).await?,
        ("GET", ["saml", "sp", "acs"]) => {
            return Err(Refusal::new(Kind::Expired, "login-state", "a Response must come by POST"));
        }
        ("GET" | "POST", ["saml", "idp", "slo"]) => {
            saml::logout::receive_from_browser(request, Side::Service).await?
        }
        ("GET" | "POST", ["saml", "sp", "slo"]) => {
            saml::logout::receive_from_browser(request, Side::Provider).await?
        }
        ("POST", ["saml", "idp", "slo", "soap"]) => {
            saml::logout::receive_by_soap(request, Side::Service).await?
        }
        ("POST", ["saml", "sp", "slo", "soap"]) => {
            saml::logout::receive_by_soap(request, Side::Provider).await?
        }
        ("GET", ["saml", "idp", "metadata"]) => web::document(
            saml::metadata::MEDIA_TYPE,
            saml::metadata::identity_provider(domain, network, request.now),
        )
        .into(),
        ("GET", ["saml", "sp", "metadata"]) => web::document(
            saml::metadata::MEDIA_TYPE,
            saml::metadata::service_provider(domain, network, request.now),
        )
        .into(),
        ("GET", ["circles", circle, "metadata" | "entities"]) => {
            saml::publish::serve(request, circle, None).await?.into()
        }
        ("GET", ["circles", circle, "entities", id @ ..]) => {
            // Some proxies decode the slashes of an entity ID.
            saml::publish::serve(
                request,
                circle,
                Some(&percent_decode_str(&id.join("/")).decode_utf8_lossy()),
            )
            .await?
            .into()
        }

        ("GET", [".well-known", "openid-configuration"]) => oidc::metadata::configuration(request).into(),
        ("GET", ["oidc", "jwks"]) => oidc::metadata::keys(request).into(),
        ("GET" | "POST", ["oidc", "authorize"]) => oidc::authorize::authorize(request).await?,
        ("POST", ["oidc", "token"]) => oidc::cross_origin(request, oidc::token::token(request).await).into(),
        ("GET" | "POST", ["oidc", "userinfo"]) => {
            oidc::cross_origin(request, oidc::resource::userinfo(request).await).into()
        }
        ("POST", ["oidc", "introspect"]) => {
            oidc::cross_origin(request, oidc::resource::introspect(request).await).into()
        }
        ("POST", ["oidc", "revoke"]) => {
            oidc::cross_origin(request, oidc::resource::revoke(request).await).into()
        }
        ("OPTIONS", ["oidc", "token" | "userinfo" | "revoke"]) => oidc::preflight(request).into(),
        ("GET" | "POST", ["oidc", "callback", provider]) => {
            oidc::upstream::callback(request, provider).await?
        }
        ("GET" | "POST", ["oidc", "logout"]) => oidc::logout::requested_by_client(request).await?,
        ("GET", ["oidc", "logout", "return"]) => oidc::logout::returned_from_provider(request).await?,
        ("POST", ["oidc", "logout", "backchannel", provider]) => {
            oidc::logout::told_by_provider(request, provider).await?
        }
        ("GET", ["oidc", "logout", "frontchannel", provider]) => {
            oidc::logout::framed_by_provider(request, provider).await?
        }

        ("GET", [] | [""]) => discovery::home(request).await?.into(),
        ("GET" | "POST", ["discovery"]) => Box::pin(discovery::page(request)).await?,
        ("GET", ["discovery", "return"]) => Box::pin(discovery::returned(request)).await?,
        ("GET", ["discovery", "logo"]) => discovery::logo(request)?.into(),
        ("GET" | "POST", ["idpdiscovery", "saml2reader"]) => {
            discovery::common_domain::reader(request)?.into()
        }
        ("GET" | "POST", ["idpdiscovery", "saml2writer"]) => {
            discovery::common_domain::writer(request).await?.into()
        }
        ("GET" | "POST", ["login"]) => Box::pin(password::password_page(request)).await?,
        ("GET" | "POST", ["logout"]) => single_logout::own_page(request).await?,
        ("GET", ["logout", step @ ("frame" | "status" | "continue" | "finish")]) => {
            single_logout::step(request, step).await?
        }

        ("GET" | "POST", ["account", "reset"]) => Box::pin(account::reset::page(request)).await?.into(),
        ("GET" | "POST", ["account", page @ ..]) => {
            Box::pin(account::route(request, &page.join("/"))).await?
        }
        ("GET" | "POST", ["console", ..]) if network.settings.console => {
            Box::pin(console::route(request)).await?
        }

        (_, ["fedlet", id, step]) => Box::pin(fedlet::route(request, id, step)).await?,
        (_, ["openam", rest @ ..]) if network.settings.openwis => {
            Box::pin(openam::route(request, method, rest)).await?
        }
        (_, [door @ ("oidc" | "x509"), "api", rest @ ..]) if has_registry => {
            Box::pin(api::route(request, method, *door == "x509", rest)).await.into()
        }
        ("GET", ["secom", "v1", "publicKey", key @ ..]) if has_registry => {
            Box::pin(api::public_key(request, key)).await.into()
        }
        ("GET", ["v3", "api-docs", ..]) if has_registry => api::description(request).into(),
        ("GET", ["api", "openapi.json"]) => rest::description(request).into(),
        (_, ["api", "v1", rest @ ..]) => Box::pin(rest::route(request, method, rest)).await.into(),

        ("GET", ["static", name]) => request
            .gateway
            .attached::<Brand>()
            .and_then(|brand| brand.asset(name))
            .ok_or_else(not_found)?
            .into(),
        ("GET", ["health", "live"]) => health::live().into(),
        ("GET", ["health", "ready"]) => Box::pin(health::ready(request)).await.into(),
        ("HEAD", _) => HttpResponse::MethodNotAllowed().finish().into(),
        _ => return Err(not_found()),
    })
}

/// Has each step of the broker carried out by the protocol of the partner that it concerns.
async fn dispatch(request: &Request, response: Response) -> Result<HttpResponse> {
    let step = match response {
        Response::Http(response) => return Ok(response),
        Response::Step(step) => step,
    };
    match step {
        Step::SecondFactor(prompt) => password::factor::page(request, &prompt),
        Step::Choose(login) => discovery::start(request, &login).await,
        Step::Authenticate(login, provider) => {
            let sent = match provider.role {
                ProviderRole::Certificate => {
                    let login_request = login.request.clone();
                    let step = match Box::pin(certificate::authenticate(request, login)).await {
                        Err(cause)
                            if login_request.prompt == Prompt::Never
                                && cause.kind == Kind::Unauthenticated =>
                        {
                            Step::Decline(login_request.into(), Decline::NeedsInteraction).into()
                        }
                        other => other.map_err(|refusal| refusal.by(&provider.id))?,
                    };
                    return Box::pin(dispatch(request, step)).await;
                }
                ProviderRole::Saml(_) => saml::sp::request_authentication(request, &login, &provider),
                ProviderRole::Oidc(_) => {
                    oidc::upstream::request_authentication(request, &login, &provider).await
                }
                ProviderRole::Local => Ok(password::request_authentication(request, &login)),
            };
            match sent.map_err(|refusal| refusal.by(&provider.id)) {
                // A passive request may show no page, not even an error.
                Err(cause) if login.request.prompt == Prompt::Never => {
                    request.log(&cause);
                    Box::pin(dispatch(
                        request,
                        Step::Decline(login.request.into(), Decline::NeedsInteraction).into(),
                    ))
                    .await
                }
                other => other,
            }
        }
        Step::Admit(admission) => {
            admit(request, &admission).await.map_err(|refusal| refusal.by(&admission.request.service))
        }
        Step::Decline(login_request, reason) => match &login_request.reply {
            Reply::Saml(_) => saml::idp::decline(request, &login_request, reason).await,
            Reply::Fedlet(_) | Reply::Own(_) | Reply::Trial => {
                Err(Refusal::new(Kind::Forbidden, "status", format_args!("no login: {reason:?}"))
                    .by(&login_request.service))
            }
            Reply::Oidc(reply) => oidc::authorize::decline(request, &login_request, reply, reason),
        }
        .inspect(|_| request.count_login("declined")),
        Step::Tried(trial) => {
            Box::pin(dispatch(request, Box::pin(console::show_trial(request, &trial)).await?)).await
        }
        Step::Logout(begun) => single_logout::start(request, begun).await,
        Step::ResumeLogout(begun) => single_logout::resume(request, begun).await,
        Step::ConfirmLogout(initiator) => single_logout::confirm(request, initiator).await,
    }
}

async fn admit(request: &Request, admission: &Admission) -> Result<HttpResponse> {
    let response = match &admission.request.reply {
        Reply::Saml(_) => {
            openam::set_token_cookie(request, admission)?;
            saml::idp::admit(request, admission).await
        }
        Reply::Fedlet(reply) => fedlet::admit(request, admission, reply),
        Reply::Own(path) => Ok(web::redirect(&request.network.url(path))),
        Reply::Trial => Err(Refusal::forbidden("a test admits no one")),
        Reply::Oidc(reply) => oidc::authorize::admit(request, admission, reply),
    }?;
    request.store_now().await?;
    admission.record(request);
    Ok(response)
}

/// Our own address for one under a Keycloak realm. The handlers see the realm in the request's path.
fn without_realm(segments: Vec<&str>) -> Vec<&str> {
    match segments.as_slice() {
        ["auth", "realms", realm, rest @ ..] if oidc::REALMS.contains(realm) => match rest {
            [".well-known", _] => rest.to_vec(),
            ["protocol", "openid-connect", endpoint @ ..] => {
                let known =
                    oidc::metadata::KEYCLOAK_PATHS.iter().find(|(_, theirs)| *theirs == endpoint.join("/"));
                known.map_or(segments.clone(), |(ours, _)| vec!["oidc", ours])
            }
            _ => segments,
        },
        _ => segments,
    }
}

fn is_document(segments: &[&str]) -> bool {
    matches!(
        segments,
        [] | [""] | ["health" | "static" | "circles" | ".well-known", ..] | [.., "metadata" | "jwks"]
    )
}

fn not_found() -> Refusal {
    Refusal::new(Kind::NotFound, "not-found", "no such address")
}
