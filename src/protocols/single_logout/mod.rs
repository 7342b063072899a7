//! Carries a logout to every partner, in that partner's protocol, and back to whoever asked.
//!
//! Services are told first: over the back channel, or in frames so that a dead one blocks nothing.
//! Then the browser goes to the provider. `docs/logout.md` has the whole order.

mod pages;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use futures_util::future::join_all;
use serde_json::json;

pub use self::pages::confirm;
use crate::base::error::{Refusal, Result};
use crate::broker::{Initiator, Leaver, Logout, Progress, Side, Step};
use crate::platform::http_client::AddressPolicy;
use crate::protocols::oidc;
use crate::protocols::saml::logout::Peer;
use crate::trust::{Provider, ServiceRole};
use crate::web::{self, Request, Response};

/// `None` if the address is not a step of a logout.
pub async fn route(request: &Request, method: &str, segments: &[&str]) -> Result<Option<Response>> {
    let response = match (method, segments) {
        ("GET" | "POST", ["logout"]) => pages::own_page(request).await?,
        ("GET", ["logout", "frame"]) => frame(request).await?.into(),
        ("GET", ["logout", "status"]) => status(request).await?.into(),
        ("GET", ["logout", "continue"]) => Step::ResumeLogout(named_logout(request).await?).into(),
        ("GET", ["logout", "finish"]) => finish(request).await?,
        _ => return Ok(None),
    };
    Ok(Some(response))
}

/// The first stage, straight after the sessions have ended.
pub async fn start(request: &Request, mut logout: Box<Logout>) -> Result<HttpResponse> {
    let services = logout.leavers.iter().enumerate().filter(|(_, leaver)| leaver.side == Side::Service);
    let notices =
        join_all(services.map(|(position, leaver)| tell_service(request, &logout, position, leaver))).await;
    let news: Vec<_> = notices.iter().map(|notice| (notice.position, notice.progress)).collect();
    logout.record(request, &news).await?;
    let frames: Vec<_> =
        notices.iter().filter(|notice| notice.needs_frame).map(|notice| notice.position).collect();
    if frames.is_empty() { resume(request, logout).await } else { pages::frames(request, &logout, &frames) }
}

/// The later stages: SOAP for services that the browser did not reach, each provider, then the end.
pub async fn resume(request: &Request, mut logout: Box<Logout>) -> Result<HttpResponse> {
    let is_open = |leaver: &Leaver| {
        leaver.side == Side::Service && matches!(leaver.progress, Progress::Asked | Progress::Declined)
    };
    let open = logout.leavers.iter().enumerate().filter(|(_, leaver)| is_open(leaver));
    let news = join_all(open.map(async |(position, _)| {
        let outcome = by_soap(request, &logout, position).await;
        let progress = settle(request, &logout, position, outcome);
        (position, progress)
    }))
    .await;
    logout.record(request, &news).await?;

    while let Some(position) = logout
        .leavers
        .iter()
        .position(|leaver| matches!(leaver.progress, Progress::Untold | Progress::Asked | Progress::Declined))
    {
        let outcome = match send_to_provider(request, &logout, position).await {
            Ok(Some(response)) => {
                logout.record(request, &[(position, Progress::Asked)]).await?;
                return Ok(response);
            }
            Ok(None) => by_soap(request, &logout, position).await,
            // The first cause is the one to report, unless SOAP succeeds.
            Err(refusal) => match by_soap(request, &logout, position).await {
                Ok(Progress::SignedOut) => Ok(Progress::SignedOut),
                _ => Err(refusal),
            },
        };
        let progress = settle(request, &logout, position, outcome);
        logout.record(request, &[(position, progress)]).await?;
    }

    let framed = request.header("sec-fetch-dest").is_some_and(|destination| destination != "document");
    let failed = logout
        .leavers
        .iter()
        .any(|leaver| leaver.progress == Progress::Unreached && !logout.is_initiator(leaver));
    match answer_initiator(request, &logout).await? {
        Some(answer) if !failed || framed || !logout.has_browser => Ok(answer),
        onward => pages::summary(request, &logout, onward.is_some()),
    }
}

/// The logout that the `id` parameter names.
async fn named_logout(request: &Request) -> Result<Box<Logout>> {
    Logout::resume(request, request.params()?.require("id")?).await
}

/// Tells the page of frames whether any service has yet to answer.
async fn status(request: &Request) -> Result<HttpResponse> {
    let logout = named_logout(request).await?;
    let waiting = logout.leavers.iter().any(|leaver| leaver.progress == Progress::Asked);
    Ok(web::json(StatusCode::OK, &json!({ "waiting": waiting })))
}

/// Leads from the summary page back to whoever asked for the logout.
async fn finish(request: &Request) -> Result<Response> {
    let logout = named_logout(request).await?;
    match answer_initiator(request, &logout).await? {
        Some(answer) => Ok(answer.into()),
        None => Ok(Step::ResumeLogout(logout).into()),
    }
}

/// How far the first stage got with one service.
struct Notice {
    position: usize,
    progress: Progress,
    needs_frame: bool,
}

async fn tell_service(request: &Request, logout: &Logout, position: usize, leaver: &Leaver) -> Notice {
    let has_browser = logout.has_browser;
    // A Fedlet portal has no session but ours.
    if request
        .trust()
        .find(&leaver.partner)
        .is_some_and(|service| matches!(service.role, ServiceRole::Fedlet(_)))
    {
        return Notice { position, progress: Progress::SignedOut, needs_frame: false };
    }
    if let Ok(peer) = Peer::find(request, Side::Service, &leaver.partner).await {
        if has_browser && peer.browser_endpoint().is_some() {
            return Notice { position, progress: Progress::Asked, needs_frame: true };
        }
        let outcome = by_soap(request, logout, position).await;
        let progress = settle(request, logout, position, outcome);
        return Notice { position, progress, needs_frame: false };
    }
    let front = oidc::logout::client_frame(request, leaver);
    let told = oidc::logout::tell_client(request, leaver).await;
    let outcome = match (told, &front) {
        (Ok(true), _) => Ok(Progress::SignedOut),
        (Ok(false), None) => Ok(Progress::Unsupported),
        // The front channel has no answer; that the server is there is all that we can know.
        (Ok(false), Some((address, _))) if has_browser => {
            require_up(request, address, AddressPolicy::Anywhere).await.map(|()| Progress::SignedOut)
        }
        (Ok(false), Some(_)) => Err(needs_browser()),
        (Err(refusal), _) => Err(refusal),
    };
    let progress = outcome.unwrap_or_else(|refusal| unreached(request, leaver, refusal));
    Notice { position, progress, needs_frame: has_browser && front.is_some() }
}

/// What one frame loads: the logout request to one partner.
async fn frame(request: &Request) -> Result<HttpResponse> {
    let logout = named_logout(request).await?;
    let position = request.params()?.require("n")?.parse().unwrap_or(usize::MAX);
    let leaver = logout.leaver(position)?;
    match oidc::logout::client_frame(request, leaver).filter(|_| leaver.side == Side::Service) {
        Some((_, address)) => Ok(web::redirect(&address)),
        None => Peer::find(request, leaver.side, &leaver.partner).await?.ask_through_browser(
            request,
            leaver,
            &logout.ticket(request, position)?,
        ),
    }
}

/// Sends the whole browser, since a provider needs its cookies. A provider that does not answer us is
/// skipped: the person would be stranded there.
async fn send_to_provider(
    request: &Request,
    logout: &Logout,
    position: usize,
) -> Result<Option<HttpResponse>> {
    let leaver = logout.leaver(position)?;
    let ticket = logout.ticket(request, position)?;
    if leaver.progress == Progress::Declined {
        return Ok(None);
    }
    if leaver.progress == Progress::Asked {
        return Err(Refusal::invalid("logout", "the browser came back without an answer"));
    }
    let provider: Arc<Provider> = request.member(&leaver.partner).await?;
    let (address, response) = if provider.oidc().is_some() {
        let Some((address, personal)) =
            oidc::logout::provider_address(request, &provider, leaver, &ticket).await?
        else {
            return Ok(None);
        };
        (address, web::redirect(&personal))
    } else {
        let peer = Peer::find(request, Side::Provider, &provider.id).await?;
        let Some(endpoint) = peer.browser_endpoint() else { return Ok(None) };
        (endpoint.location.clone(), peer.ask_through_browser(request, leaver, &ticket)?)
    };
    if !logout.has_browser {
        return Err(needs_browser());
    }
    require_up(request, &address, provider.listing.address_policy).await.map(|()| Some(response))
}

async fn by_soap(request: &Request, logout: &Logout, position: usize) -> Result<Progress> {
    let leaver = logout.leaver(position)?;
    let Ok(peer) = Peer::find(request, leaver.side, &leaver.partner).await else {
        return Ok(Progress::Unsupported);
    };
    match (peer.soap_endpoint(), peer.browser_endpoint()) {
        (Some(_), _) => peer
            .ask_by_soap(request, leaver, &logout.ticket(request, position)?)
            .await
            .map(|()| Progress::SignedOut),
        (None, Some(_)) if leaver.progress == Progress::Asked => {
            Err(Refusal::invalid("logout", "no LogoutResponse came in time"))
        }
        (None, Some(_)) if leaver.progress == Progress::Declined => Ok(Progress::Unreached),
        (None, Some(_)) => Err(needs_browser()),
        (None, None) => Ok(Progress::Unsupported),
    }
}

/// `None` if the logout ends on our own page.
async fn answer_initiator(request: &Request, logout: &Logout) -> Result<Option<HttpResponse>> {
    match &logout.initiator {
        Initiator::Saml { side, partner, .. } => {
            Peer::find(request, *side, partner).await?.answer(request, logout)
        }
        Initiator::OidcClient { client, redirect_uri: Some(uri), state } => {
            oidc::logout::return_address(request, client, uri, state.as_deref())
                .map(|address| Some(web::redirect(&address)))
        }
        Initiator::OidcProvider { by_browser: false, .. } => Ok(Some(oidc::logout::acknowledge())),
        Initiator::Person | Initiator::OidcClient { .. } | Initiator::OidcProvider { .. } => Ok(None),
    }
}

async fn require_up(request: &Request, address: &str, address_policy: AddressPolicy) -> Result<()> {
    if request.gateway.http_client.is_up(address, address_policy, request.now).await {
        return Ok(());
    }
    Err(Refusal::unavailable("outbound", format_args!("{address} does not answer, or may not be called")))
}

/// A failure is logged, and leaves the partner unreached.
fn settle(request: &Request, logout: &Logout, position: usize, outcome: Result<Progress>) -> Progress {
    match (outcome, logout.leaver(position)) {
        (Ok(progress), _) => progress,
        (Err(refusal), Ok(leaver)) => unreached(request, leaver, refusal),
        (Err(_), Err(_)) => Progress::Unreached,
    }
}

fn unreached(request: &Request, leaver: &Leaver, refusal: Refusal) -> Progress {
    refusal.by(&leaver.partner).log(&request.network.name);
    Progress::Unreached
}

fn needs_browser() -> Refusal {
    Refusal::invalid(
        "logout",
        "this partner can be told only through the browser, and the logout came without one",
    )
}
