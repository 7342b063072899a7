//! The step after the password: a code, or setting up the second factor where one is required.

use actix_web::http::StatusCode;
use askama::Template;
use chrono::TimeDelta;
use qrcodegen::{QrCode, QrCodeEcc};
use serde::{Deserialize, Serialize};

use super::throttle::{Guessed, throttled};
use crate::accounts::management::Caller;
use crate::accounts::{Account, Factor, Person, SECOND_FACTOR};
use crate::base::clock::Time;
use crate::base::error::{Kind, Refusal, Result};
use crate::broker::{Login, Rights, Step};
use crate::identity::{MFA_CONTEXT, PASSWORD_CONTEXT};
use crate::web::{self, Block, Form, Frame, Input, Page, Params, Request, Surround, with_query};

/// Proof of the right password, for one login. It travels sealed in the form.
#[derive(Deserialize, Serialize)]
struct Passed {
    person: Person,
    next: Next,
    expires: Time,
}

#[derive(Deserialize, Serialize)]
enum Next {
    Code,
    Enrol(Factor),
    /// The recovery codes have been shown.
    Finish,
}

pub async fn after_password(request: &Request, login: Box<Login>, account: Account) -> Result<Step> {
    let next = if account.entry.first(SECOND_FACTOR).is_some() {
        Next::Code
    } else if is_required(request, &account).await? {
        Next::Enrol(Factor::random())
    } else {
        return super::finish(request, login, account, PASSWORD_CONTEXT).await;
    };
    request.follow(|trace| trace.login = Some(account.person.login.clone()));
    page(request, &login, &Passed { person: account.person, next, expires: request.now + TIME }, &[], None)
}

pub async fn answer(request: &Request, login: Box<Login>, sealed: &str, params: &Params) -> Result<Step> {
    let passed =
        request.unseal::<Passed>(&[PASSED, &login.id], sealed).filter(|passed| request.now < passed.expires);
    let passed = passed.ok_or_else(|| {
        Refusal::new(
            Kind::Expired,
            "second-factor",
            "the password was given too long ago, or for another login",
        )
    })?;
    request.follow(|trace| trace.login = Some(passed.person.login.clone()));
    let (account, code) =
        (request.gateway.accounts.current(&passed.person).await?, params.get("code").unwrap_or_default());
    let outcome = match &passed.next {
        Next::Finish => Ok(()),
        Next::Code => require_code(request, &account, code).await,
        Next::Enrol(factor) => match enrol(request, &account, factor.clone(), code).await {
            Ok((person, codes)) => {
                return page(
                    request,
                    &login,
                    &Passed { person, next: Next::Finish, expires: request.now + TIME },
                    &codes,
                    None,
                );
            }
            Err(refusal) => Err(refusal),
        },
    };
    match outcome {
        Ok(()) => super::finish(request, login, account, MFA_CONTEXT).await,
        Err(refusal) if refusal.kind == Kind::Unavailable => Err(refusal),
        Err(refusal) => page(request, &login, &passed, &[], Some(refusal)),
    }
}

async fn is_required(request: &Request, account: &Account) -> Result<bool> {
    Ok(request.gateway.config.passwords.second_factor_for_administrators
        && Rights::of(request, account).await?.is_administrator())
}

pub async fn require_code(request: &Request, account: &Account, code: &str) -> Result<()> {
    let guess = async {
        Ok(request.gateway.accounts.spend_code(&account.entry, code, request.now).await?.then_some(()))
    };
    // By factor, so that a new password, which a mailbox can give, buys no more guesses.
    let mark = request.gateway.accounts.factor(&account.entry)?.ok_or_else(wrong_code)?.mark();
    throttled(request, Guessed::Code, &mark, guess).await?.ok_or_else(wrong_code)
}

/// Gives the person as they are from now on, and the recovery codes.
pub async fn enrol(
    request: &Request,
    account: &Account,
    mut factor: Factor,
    code: &str,
) -> Result<(Person, Vec<String>)> {
    if !factor.spend(code, request.now) {
        return Err(wrong_code());
    }
    let enrolled = request.gateway.accounts.add_factor(account, factor).await?;
    request
        .admin(Caller::person(account))
        .record_own_change(account, "second_factor=true")
        .await
        .map(|()| enrolled)
}

pub fn show_key(request: &Request, page: &mut Page, factor: &Factor, person: &Person) -> Result<()> {
    #[derive(Template)]
    #[template(path = "drawings/qr.html")]
    struct Qr {
        label: &'static str,
        size: i32,
        dark: Vec<(i32, i32)>,
    }
    let (key, address) = factor.for_app(&Frame::new(request).site, &person.login)?;
    let code = QrCode::encode_text(&address, QrCodeEcc::Medium)
        .map_err(|error| Refusal::unavailable("page", error))?;
    let modules = (0..code.size()).flat_map(|y| (0..code.size()).map(move |x| (x, y)));
    let qr = Qr {
        label: page.words.get("factor_qr"),
        size: code.size(),
        dark: modules.filter(|&(x, y)| code.get_module(x, y)).collect(),
    };
    let in_fours: Vec<_> = key.as_bytes().chunks(4).map(String::from_utf8_lossy).collect();
    page.text("factor_scan").drawing(&qr)?.add(Block::Code(in_fours.join(" ")));
    Ok(())
}

pub fn with_code_field(form: Form) -> Form {
    form.field("code", Input::Line("text", "one-time-code"), "").required()
}

fn page(
    request: &Request,
    login: &Login,
    passed: &Passed,
    codes: &[String],
    failure: Option<Refusal>,
) -> Result<Step> {
    let mut page = Page::new(request.words(), "second_factor");
    let form = Form::post("continue")
        .hidden("login", &login.id)
        .hidden("passed", request.seal(&[PASSED, &login.id], passed)?);
    match &passed.next {
        Next::Code => page.text("factor_ask").form(with_code_field(form)),
        Next::Enrol(factor) => {
            show_key(request, page.text("factor_required"), factor, &passed.person)?;
            page.form(with_code_field(form))
        }
        Next::Finish => page.text("factor_recovery").add(Block::Code(codes.join("\n"))).form(form),
    };
    if codes.is_empty() {
        page.link("start_again", with_query(&request.network.url("/login"), &[("login", Some(&login.id))]));
    }
    let status = failure.as_ref().map_or(StatusCode::OK, |refusal| web::status_of(refusal.kind));
    let surround = Surround {
        fault: failure.as_ref().map(|refusal| web::form_fault(request, refusal)),
        ..Surround::default()
    };
    failure.iter().for_each(|refusal| request.count_refusal(refusal));
    page.render(status, Frame::new(request), &surround).map(Step::from)
}

fn wrong_code() -> Refusal {
    Refusal::new(Kind::Forbidden, "second-factor", "the code is wrong or was used before")
}

const PASSED: &str = "password-passed";
const TIME: TimeDelta = TimeDelta::minutes(10);
