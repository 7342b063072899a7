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
use crate::web::{self, Block, Form, Frame, Input, Params, Sheet, Surround, Visit, with_query};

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

pub async fn after_password(visit: &Visit, login: Box<Login>, account: Account) -> Result<Step> {
    let next = if account.entry.first(SECOND_FACTOR).is_some() {
        Next::Code
    } else if is_required(visit, &account).await? {
        Next::Enrol(Factor::random())
    } else {
        return super::finish(visit, login, account, PASSWORD_CONTEXT).await;
    };
    visit.follow(|trail| trail.login = Some(account.person.login.clone()));
    page(visit, &login, &Passed { person: account.person, next, expires: visit.now + TIME }, &[], None)
}

pub async fn answer(visit: &Visit, login: Box<Login>, sealed: &str, params: &Params) -> Result<Step> {
    let passed =
        visit.unseal::<Passed>(&[PASSED, &login.id], sealed).filter(|passed| visit.now < passed.expires);
    let passed = passed.ok_or_else(|| {
        Refusal::new(
            Kind::Expired,
            "second-factor",
            "the password was given too long ago, or for another login",
        )
    })?;
    visit.follow(|trail| trail.login = Some(passed.person.login.clone()));
    let (account, code) =
        (visit.gateway.accounts.current(&passed.person).await?, params.get("code").unwrap_or_default());
    let outcome = match &passed.next {
        Next::Finish => Ok(()),
        Next::Code => require_code(visit, &account, code).await,
        Next::Enrol(factor) => match enrol(visit, &account, factor.clone(), code).await {
            Ok((person, codes)) => {
                return page(
                    visit,
                    &login,
                    &Passed { person, next: Next::Finish, expires: visit.now + TIME },
                    &codes,
                    None,
                );
            }
            Err(refusal) => Err(refusal),
        },
    };
    match outcome {
        Ok(()) => super::finish(visit, login, account, MFA_CONTEXT).await,
        Err(refusal) if refusal.kind == Kind::Unavailable => Err(refusal),
        Err(refusal) => page(visit, &login, &passed, &[], Some(refusal)),
    }
}

async fn is_required(visit: &Visit, account: &Account) -> Result<bool> {
    Ok(visit.gateway.config.passwords.second_factor_for_administrators
        && Rights::of(visit, account).await?.is_administrator())
}

pub async fn require_code(visit: &Visit, account: &Account, code: &str) -> Result<()> {
    let guess =
        async { Ok(visit.gateway.accounts.spend_code(&account.entry, code, visit.now).await?.then_some(())) };
    // By factor, so that a new password, which a mailbox can give, buys no more guesses.
    let mark = visit.gateway.accounts.factor(&account.entry)?.ok_or_else(wrong_code)?.mark();
    throttled(visit, Guessed::Code, &mark, guess).await?.ok_or_else(wrong_code)
}

/// Gives the person as they are from now on, and the recovery codes.
pub async fn enrol(
    visit: &Visit,
    account: &Account,
    mut factor: Factor,
    code: &str,
) -> Result<(Person, Vec<String>)> {
    if !factor.spend(code, visit.now) {
        return Err(wrong_code());
    }
    let enrolled = visit.gateway.accounts.add_factor(account, factor).await?;
    visit
        .admin(Caller::person(account))
        .record_own_change(account, "second_factor=true")
        .await
        .map(|()| enrolled)
}

pub fn show_key(visit: &Visit, sheet: &mut Sheet, factor: &Factor, person: &Person) -> Result<()> {
    #[derive(Template)]
    #[template(path = "drawings/qr.html")]
    struct Qr {
        label: &'static str,
        size: i32,
        dark: Vec<(i32, i32)>,
    }
    let (key, address) = factor.for_app(&Frame::new(visit).site, &person.login)?;
    let code = QrCode::encode_text(&address, QrCodeEcc::Medium)
        .map_err(|error| Refusal::unavailable("page", error))?;
    let modules = (0..code.size()).flat_map(|y| (0..code.size()).map(move |x| (x, y)));
    let qr = Qr {
        label: sheet.words.get("factor_qr"),
        size: code.size(),
        dark: modules.filter(|&(x, y)| code.get_module(x, y)).collect(),
    };
    let in_fours: Vec<_> = key.as_bytes().chunks(4).map(String::from_utf8_lossy).collect();
    sheet.text("factor_scan").drawing(&qr)?.add(Block::Code(in_fours.join(" ")));
    Ok(())
}

pub fn with_code_field(form: Form) -> Form {
    form.field("code", Input::Line("text", "one-time-code"), "").required()
}

fn page(
    visit: &Visit,
    login: &Login,
    passed: &Passed,
    codes: &[String],
    failure: Option<Refusal>,
) -> Result<Step> {
    let mut sheet = Sheet::new(visit.words(), "second_factor");
    let form = Form::post("continue")
        .hidden("login", &login.id)
        .hidden("passed", visit.seal(&[PASSED, &login.id], passed)?);
    match &passed.next {
        Next::Code => sheet.text("factor_ask").form(with_code_field(form)),
        Next::Enrol(factor) => {
            show_key(visit, sheet.text("factor_required"), factor, &passed.person)?;
            sheet.form(with_code_field(form))
        }
        Next::Finish => sheet.text("factor_recovery").add(Block::Code(codes.join("\n"))).form(form),
    };
    if codes.is_empty() {
        sheet.link("start_again", with_query(&visit.network.url("/login"), &[("login", Some(&login.id))]));
    }
    let status = failure.as_ref().map_or(StatusCode::OK, |refusal| web::status_of(refusal.kind));
    let surround = Surround {
        fault: failure.as_ref().map(|refusal| web::form_fault(visit, refusal)),
        ..Surround::default()
    };
    failure.iter().for_each(|refusal| visit.count_refusal(refusal));
    sheet.render(status, Frame::new(visit), &surround).map(Step::from)
}

fn wrong_code() -> Refusal {
    Refusal::new(Kind::Forbidden, "second-factor", "the code is wrong or was used before")
}

const PASSED: &str = "password-passed";
const TIME: TimeDelta = TimeDelta::minutes(10);
