//! The `local` provider: the domain's own password page.

pub mod factor;
mod throttle;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use askama::Template;

use crate::accounts::Account;
use crate::base::error::{Kind, Refusal, Result, require_equal};
use crate::base::text::ignoring_case;
use crate::broker::{self, Login, Proof, Step};
use crate::identity::{Authentication, Decline};
use crate::trust::{LOCAL, Service};
use crate::web::{self, Frame, Request, with_query};

pub fn request_authentication(request: &Request, login: &Login) -> HttpResponse {
    web::redirect(&with_query(&request.network.url("/login"), &[("login", Some(&login.id))]))
}

/// The login's id, which works only with its browser's cookie, is also the form's CSRF token.
pub async fn password_page(request: &Request) -> Result<Step> {
    let params = request.params()?;
    let login = Login::resume(request, params.require("login")?).await?;
    require_equal("provider", &login.attempt()?.provider, Some(LOCAL))?;
    let service = request.meet(&login.request.service, LOCAL).await?.service;
    if !request.is_post() {
        return page(
            request,
            &login,
            &service,
            login.request.login_hint.as_deref().unwrap_or_default(),
            None,
        );
    }
    if let Some(passed) = params.get("passed") {
        return Box::pin(factor::answer(request, login, passed, &params)).await;
    }
    if params.get("password").is_none() && params.get("cancel").is_some() {
        return broker::abandon(
            request,
            login,
            Decline::Cancelled,
            &Refusal::invalid("status", "the person cancelled").by(LOCAL),
        )
        .await;
    }
    let username = params.get("username").unwrap_or_default();
    match authenticate(request, username, params.get("password").unwrap_or_default()).await {
        Ok(account) => Box::pin(factor::after_password(request, login, account)).await,
        Err(refusal) if refusal.kind == Kind::Unavailable => Err(refusal.by(LOCAL)),
        Err(refusal) => page(request, &login, &service, username, Some(refusal.by(LOCAL))),
    }
}

/// What was typed as a name is not logged: it is often a password.
pub async fn authenticate(request: &Request, username: &str, password: &str) -> Result<Account> {
    let guess = request.gateway.accounts.verify_password(username, password);
    let guess = request.gateway.limits.password_checks.run(request.address_block(), guess);
    let account =
        throttle::throttled(request, throttle::Guessed::Password, &ignoring_case(username), guess).await?;
    account.ok_or_else(|| Refusal::invalid("password", "the name or password is wrong"))
}

async fn finish(request: &Request, login: Box<Login>, account: Account, context: &str) -> Result<Step> {
    let authentication =
        Authentication { at: Some(request.now), context: Some(context.into()), ..Authentication::default() };
    broker::finish(request, login, Proof::Local(account, authentication)).await
}

fn page(
    request: &Request,
    login: &Login,
    service: &Arc<Service>,
    username: &str,
    failure: Option<Refusal>,
) -> Result<Step> {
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
    let (status, text) = match failure.as_ref().map(|refusal| refusal.kind) {
        None => (StatusCode::OK, ""),
        Some(Kind::Throttled) => (StatusCode::TOO_MANY_REQUESTS, "error_throttled"),
        Some(Kind::AccountUnusable) => (StatusCode::FORBIDDEN, "error_account"),
        Some(_) => (StatusCode::FORBIDDEN, "password_wrong"),
    };
    let failed = failure.as_ref().map(|refusal| (frame.words.get(text).to_owned(), request.log(refusal)));
    failure.iter().for_each(|refusal| request.count_refusal(refusal));
    let page = PasswordPage {
        login: &login.id,
        service: service.name(frame.words.language),
        username,
        notice: failed.or_else(|| {
            login.unusable_session.as_ref().map(|unusable_session| {
                (unusable_session.explanation(request), unusable_session.reference.clone())
            })
        }),
        offers_reset: request.gateway.config.offers_password_reset(),
        has_choice: broker::only_provider(request, service)?.is_none(),
        frame,
    };
    web::render(status, &page).map(Step::from)
}
