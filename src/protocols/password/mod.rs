//! The `local` provider: the domain's own password page.

pub mod factor;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use askama::Template;

use crate::base::error::{Kind, Refusal, Result, require_equal};
use crate::broker::{self, Event, Login, credentials};
use crate::identity::Decline;
use crate::trust::{LOCAL, Service};
use crate::web::{self, Frame, Request, Response, with_query};

/// `None` if the address is not the password page.
pub async fn route(request: &Request, method: &str, segments: &[&str]) -> Result<Option<Response>> {
    let response = match (method, segments) {
        ("GET" | "POST", ["login"]) => Box::pin(password_page(request)).await?,
        _ => return Ok(None),
    };
    Ok(Some(response))
}

pub fn request_authentication(request: &Request, login: &Login) -> HttpResponse {
    web::redirect(&with_query(&request.network.url("/login"), &[("login", Some(&login.id))]))
}

/// The login's id, which works only with its browser's cookie, is also the form's CSRF token.
pub async fn password_page(request: &Request) -> Result<Response> {
    let params = request.params()?;
    let login = Login::resume(request, params.require("login")?).await?;
    require_equal("provider", &login.attempt()?.provider, Some(LOCAL))?;
    let pair = request.meet(&login.request.service, LOCAL).await?;
    if !request.is_post() {
        let hint = login.request.login_hint.as_deref().unwrap_or_default();
        return page(request, &login, pair.service(), hint, None);
    }
    let event = if let Some(token) = params.get("passed") {
        Event::GaveCode { token, code: params.get("code").unwrap_or_default() }
    } else if params.get("password").is_none() && params.get("cancel").is_some() {
        Event::GaveUp(Decline::Cancelled, Refusal::invalid("status", "the person cancelled").by(LOCAL))
    } else {
        let username = params.get("username").unwrap_or_default();
        let password = params.get("password").unwrap_or_default();
        match credentials::check_password(request, username, password).await {
            Ok(account) => Event::GavePassword(account),
            Err(refusal) if refusal.kind == Kind::Unavailable => return Err(refusal.by(LOCAL)),
            Err(refusal) => return page(request, &login, pair.service(), username, Some(refusal.by(LOCAL))),
        }
    };
    broker::advance(request, login, event).await.map(Response::from)
}

fn page(
    request: &Request,
    login: &Login,
    service: &Arc<Service>,
    username: &str,
    failure: Option<Refusal>,
) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "password.html")]
    struct PasswordPage<'a> {
        frame: Frame,
        login: &'a str,
        service: &'a str,
        username: &'a str,
        /// A sentence and its reference.
        notice: Option<(String, String)>,
        has_choice: bool,
        offers_reset: bool,
    }
    let frame = Frame::new(request).translatable("/login", &[("login", Some(&login.id))]);
    let mut status = StatusCode::OK;
    let notice = if let Some(refusal) = &failure {
        status = if refusal.kind == Kind::Throttled {
            StatusCode::TOO_MANY_REQUESTS
        } else {
            StatusCode::FORBIDDEN
        };
        let text = match refusal.kind {
            Kind::Throttled => "error_throttled",
            Kind::AccountUnusable => "error_account",
            _ => "password_wrong",
        };
        let reference = request.log(refusal);
        request.count_refusal(refusal);
        Some((frame.words.get(text).to_owned(), reference))
    } else {
        web::unusable_session_notice(request, login)
    };
    let page = PasswordPage {
        login: &login.id,
        service: service.name(frame.words.language),
        username,
        notice,
        offers_reset: request.gateway.config.offers_password_reset(),
        has_choice: broker::only_provider(request, service)?.is_none(),
        frame,
    };
    web::render(status, &page).map(Response::from)
}
