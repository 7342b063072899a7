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
use crate::web::{self, Visit};

pub async fn answer(visit: &Visit) -> Result<HttpResponse> {
    dispatch(visit, route(visit).await?).await
}

async fn route(visit: &Visit) -> Result<Step> {
    let path = visit
        .request
        .path()
        .strip_prefix(visit.network.prefix())
        .filter(|path| path.is_empty() || path.starts_with('/'));
    let path = path.ok_or_else(not_found)?;
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    let has_registry = visit.has_registry();
    let segments = if has_registry { without_realm(segments) } else { segments };
    let (domain, network) = (&visit.gateway.config.domain, &visit.network);
    let method = visit.request.method().as_str();
    // HEAD, which load balancers and partners use as a probe, must start nothing.
    let method = if method == "HEAD" && is_document(&segments) { "GET" } else { method };
    Ok(match (method, segments.as_slice()) {
        ("GET" | "POST", ["saml", "idp", "sso"]) => saml::idp::single_sign_on(visit).await?,
        ("GET", ["saml", "idp", "start"]) => saml::idp::start_unasked(visit).await?,
        ("POST", ["saml", "sp", "acs"]) => saml::sp::assertion_consumer(visit).await?,
        ("GET", ["saml", "sp", "acs"]) => {
            return Err(Refusal::new(Kind::Expired, "login-state", "a Response must come by POST"));
        }
        ("GET" | "POST", ["saml", "idp", "slo"]) => {
            saml::logout::receive_from_browser(visit, Side::Service).await?
        }
        ("GET" | "POST", ["saml", "sp", "slo"]) => {
            saml::logout::receive_from_browser(visit, Side::Provider).await?
        }
        ("POST", ["saml", "idp", "slo", "soap"]) => {
            saml::logout::receive_by_soap(visit, Side::Service).await?
        }
        ("POST", ["saml", "sp", "slo", "soap"]) => {
            saml::logout::receive_by_soap(visit, Side::Provider).await?
        }
        ("GET", ["saml", "idp", "metadata"]) => web::document(
            saml::metadata::MEDIA_TYPE,
            saml::metadata::identity_provider(domain, network, visit.now),
        )
        .into(),
        ("GET", ["saml", "sp", "metadata"]) => web::document(
            saml::metadata::MEDIA_TYPE,
            saml::metadata::service_provider(domain, network, visit.now),
        )
        .into(),
        ("GET", ["circles", circle, "metadata" | "entities"]) => {
            saml::publish::serve(visit, circle, None).await?.into()
        }
        ("GET", ["circles", circle, "entities", id @ ..]) => {
            // Some proxies decode the slashes of an entity ID.
            saml::publish::serve(visit, circle, Some(&percent_decode_str(&id.join("/")).decode_utf8_lossy()))
                .await?
                .into()
        }

        ("GET", [".well-known", "openid-configuration"]) => oidc::metadata::configuration(visit).into(),
        ("GET", ["oidc", "jwks"]) => oidc::metadata::keys(visit).into(),
        ("GET" | "POST", ["oidc", "authorize"]) => oidc::authorize::authorize(visit).await?,
        ("POST", ["oidc", "token"]) => oidc::cross_origin(visit, oidc::token::token(visit).await).into(),
        ("GET" | "POST", ["oidc", "userinfo"]) => {
            oidc::cross_origin(visit, oidc::resource::userinfo(visit).await).into()
        }
        ("POST", ["oidc", "introspect"]) => {
            oidc::cross_origin(visit, oidc::resource::introspect(visit).await).into()
        }
        ("POST", ["oidc", "revoke"]) => oidc::cross_origin(visit, oidc::resource::revoke(visit).await).into(),
        ("OPTIONS", ["oidc", "token" | "userinfo" | "revoke"]) => oidc::preflight(visit).into(),
        ("GET" | "POST", ["oidc", "callback", provider]) => oidc::upstream::callback(visit, provider).await?,
        ("GET" | "POST", ["oidc", "logout"]) => oidc::logout::requested_by_client(visit).await?,
        ("GET", ["oidc", "logout", "return"]) => oidc::logout::returned_from_provider(visit).await?,
        ("POST", ["oidc", "logout", "backchannel", provider]) => {
            oidc::logout::told_by_provider(visit, provider).await?
        }
        ("GET", ["oidc", "logout", "frontchannel", provider]) => {
            oidc::logout::framed_by_provider(visit, provider).await?
        }

        ("GET", [] | [""]) => discovery::home(visit).await?.into(),
        ("GET" | "POST", ["discovery"]) => Box::pin(discovery::page(visit)).await?,
        ("GET", ["discovery", "return"]) => Box::pin(discovery::returned(visit)).await?,
        ("GET", ["discovery", "logo"]) => discovery::logo(visit)?.into(),
        ("GET" | "POST", ["idpdiscovery", "saml2reader"]) => discovery::common_domain::reader(visit)?.into(),
        ("GET" | "POST", ["idpdiscovery", "saml2writer"]) => {
            discovery::common_domain::writer(visit).await?.into()
        }
        ("GET" | "POST", ["login"]) => Box::pin(password::password_page(visit)).await?,
        ("GET" | "POST", ["logout"]) => single_logout::own_page(visit).await?,
        ("GET", ["logout", step @ ("frame" | "status" | "continue" | "finish")]) => {
            single_logout::step(visit, step).await?
        }

        ("GET" | "POST", ["account", "reset"]) => Box::pin(account::reset::page(visit)).await?.into(),
        ("GET" | "POST", ["account", page @ ..]) => Box::pin(account::route(visit, &page.join("/"))).await?,
        ("GET" | "POST", ["console", ..]) if network.settings.console => {
            Box::pin(console::route(visit)).await?
        }

        (_, ["fedlet", id, step]) => Box::pin(fedlet::route(visit, id, step)).await?,
        (_, ["openam", rest @ ..]) if network.settings.openwis => {
            Box::pin(openam::route(visit, method, rest)).await?
        }
        (_, [door @ ("oidc" | "x509"), "api", rest @ ..]) if has_registry => {
            Box::pin(api::route(visit, method, *door == "x509", rest)).await.into()
        }
        ("GET", ["secom", "v1", "publicKey", key @ ..]) if has_registry => {
            Box::pin(api::public_key(visit, key)).await.into()
        }
        ("GET", ["v3", "api-docs", ..]) if has_registry => api::description(visit).into(),
        ("GET", ["api", "openapi.json"]) => rest::description(visit).into(),
        (_, ["api", "v1", rest @ ..]) => Box::pin(rest::route(visit, method, rest)).await.into(),

        ("GET", ["static", name]) => visit.gateway.brand.asset(name).ok_or_else(not_found)?.into(),
        ("GET", ["health", "live"]) => health::live().into(),
        ("GET", ["health", "ready"]) => Box::pin(health::ready(visit)).await.into(),
        ("HEAD", _) => HttpResponse::MethodNotAllowed().finish().into(),
        _ => return Err(not_found()),
    })
}

/// Has each step of the broker carried out by the protocol of the partner that it concerns.
async fn dispatch(visit: &Visit, step: Step) -> Result<HttpResponse> {
    match step {
        Step::Answer(response) => Ok(response),
        Step::Choose(login) => discovery::start(visit, &login).await,
        Step::Authenticate(login, provider) => {
            let sent = match provider.role {
                ProviderRole::Certificate => {
                    let request = login.request.clone();
                    let step = match Box::pin(certificate::authenticate(visit, login)).await {
                        Err(cause)
                            if request.prompt == Prompt::Never && cause.kind == Kind::Unauthenticated =>
                        {
                            Step::Decline(request.into(), Decline::NeedsInteraction)
                        }
                        other => other.map_err(|refusal| refusal.by(&provider.id))?,
                    };
                    return Box::pin(dispatch(visit, step)).await;
                }
                ProviderRole::Saml(_) => saml::sp::request_authentication(visit, &login, &provider),
                ProviderRole::Oidc(_) => {
                    oidc::upstream::request_authentication(visit, &login, &provider).await
                }
                ProviderRole::Local => Ok(password::request_authentication(visit, &login)),
            };
            match sent.map_err(|refusal| refusal.by(&provider.id)) {
                // A passive request may show no page, not even an error.
                Err(cause) if login.request.prompt == Prompt::Never => {
                    visit.log(&cause);
                    Box::pin(dispatch(visit, Step::Decline(login.request.into(), Decline::NeedsInteraction)))
                        .await
                }
                other => other,
            }
        }
        Step::Admit(admission) => {
            admit(visit, &admission).await.map_err(|refusal| refusal.by(&admission.request.service))
        }
        Step::Decline(request, reason) => match &request.reply {
            Reply::Saml(_) => saml::idp::decline(visit, &request, reason).await,
            Reply::Fedlet(_) | Reply::Own(_) | Reply::Trial => {
                Err(Refusal::new(Kind::Forbidden, "status", format_args!("no login: {reason:?}"))
                    .by(&request.service))
            }
            Reply::Oidc(reply) => oidc::authorize::decline(visit, &request, reply, reason),
        }
        .inspect(|_| visit.count_login("declined")),
        Step::Tried(trial) => {
            Box::pin(dispatch(visit, Box::pin(console::show_trial(visit, &trial)).await?)).await
        }
        Step::Logout(begun) => single_logout::start(visit, begun).await,
        Step::ResumeLogout(begun) => single_logout::resume(visit, begun).await,
        Step::ConfirmLogout(initiator) => single_logout::confirm(visit, initiator).await,
    }
}

async fn admit(visit: &Visit, admission: &Admission) -> Result<HttpResponse> {
    let response = match &admission.request.reply {
        Reply::Saml(_) => {
            openam::set_token_cookie(visit, admission)?;
            saml::idp::admit(visit, admission).await
        }
        Reply::Fedlet(reply) => fedlet::admit(visit, admission, reply),
        Reply::Own(path) => Ok(web::redirect(&visit.network.url(path))),
        Reply::Trial => Err(Refusal::forbidden("a test admits no one")),
        Reply::Oidc(reply) => oidc::authorize::admit(visit, admission, reply),
    }?;
    visit.store_now().await?;
    admission.record(visit);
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
