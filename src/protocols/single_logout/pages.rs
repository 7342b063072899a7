//! The pages of a logout.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use askama::Template;

use crate::base::error::{Refusal, Result};
use crate::base::secret::same;
use crate::broker::{Initiator, Leaver, Logout, Progress, Session, Side, Step};
use crate::trust::{ProviderRole, ServiceRole};
use crate::web::{self, Frame, Framing, Request, Response};

/// `/logout`: a GET asks, and the POST of that page signs out.
pub async fn own_page(request: &Request) -> Result<Response> {
    if !request.is_post() {
        return Ok(Step::ConfirmLogout(Initiator::Person).into());
    }
    let params = request.params()?;
    let session = Session::of_browser(request).await?;
    if session
        .as_ref()
        .is_some_and(|session| !same(&session.form_token(), params.get("token").unwrap_or_default()))
    {
        return Err(Refusal::invalid("csrf", "the form did not come from our sign-out page"));
    }
    let initiator = params
        .get("initiator")
        .and_then(|sealed| request.unseal(&[INITIATOR], sealed))
        .unwrap_or(Initiator::Person);
    let ids: Vec<_> = session.map(|session| session.id).into_iter().collect();
    Ok(Step::Logout(Logout::begin(request, &ids, initiator).await?).into())
}

/// Asks the person, if there is a session to end.
pub async fn confirm(request: &Request, initiator: Initiator) -> Result<HttpResponse> {
    #[derive(Template)]
    #[template(path = "logout_confirm.html")]
    struct ConfirmPage {
        frame: Frame,
        token: String,
        initiator: String,
        way_back: Option<(String, String)>,
    }
    let Some(session) = Session::of_browser(request).await? else {
        return super::start(request, Logout::begin(request, &[], initiator).await?).await;
    };
    if let Some((Side::Service, service)) = initiator.partner() {
        request.note_service(service);
    }
    let initiator = request.seal(&[INITIATOR], &initiator)?;
    let page = ConfirmPage {
        frame: Frame::new(request),
        token: session.form_token(),
        initiator,
        way_back: request.way_back(),
    };
    web::render(StatusCode::OK, &page)
}

pub fn frames(request: &Request, logout: &Logout, positions: &[usize]) -> Result<HttpResponse> {
    #[derive(Template)]
    #[template(path = "logout_frames.html")]
    struct FramesPage<'a> {
        frame: Frame,
        id: &'a str,
        frames: Vec<(usize, String)>,
    }
    let frames = positions
        .iter()
        .map(|&position| Ok((position, name(request, logout.leaver(position)?))))
        .collect::<Result<_>>()?;
    web::render_framed(
        StatusCode::OK,
        &FramesPage { frame: Frame::new(request), id: &logout.id, frames },
        Framing::Allowed,
    )
}

pub fn summary(request: &Request, logout: &Logout, leads_on: bool) -> Result<HttpResponse> {
    #[derive(Template)]
    #[template(path = "logout_done.html")]
    struct SummaryPage<'a> {
        frame: Frame,
        /// A heading, whether it warns, and the partners under it.
        groups: Vec<(&'static str, bool, Vec<String>)>,
        onward: Option<&'a str>,
        way_back: Option<(String, String)>,
    }
    let group = |(heading, progress)| {
        let leavers = logout.leavers.iter().filter(|leaver| {
            leaver.progress == progress && (progress == Progress::SignedOut || !logout.is_initiator(leaver))
        });
        let names: std::collections::BTreeSet<_> = leavers.map(|leaver| name(request, leaver)).collect();
        (!names.is_empty()).then(|| (heading, progress != Progress::SignedOut, names.into_iter().collect()))
    };
    let groups = [
        ("logout_unreached", Progress::Unreached),
        ("logout_unsupported", Progress::Unsupported),
        ("logout_reached", Progress::SignedOut),
    ];
    let page = SummaryPage {
        frame: Frame::new(request),
        groups: groups.into_iter().filter_map(group).collect(),
        way_back: request.way_back(),
        onward: leads_on.then_some(&logout.id),
    };
    web::render_framed(StatusCode::OK, &page, Framing::Allowed)
}

fn name(request: &Request, leaver: &Leaver) -> String {
    let trust = request.trust();
    let language = request.words().language;
    let known = match leaver.side {
        Side::Service => trust.find::<ServiceRole>(&leaver.partner).map(|service| service.name(language)),
        Side::Provider => trust.find::<ProviderRole>(&leaver.partner).map(|provider| provider.name(language)),
    };
    known.unwrap_or(&leaver.partner).into()
}

const INITIATOR: &str = "logout-initiator";
