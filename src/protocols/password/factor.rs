//! The page that asks for a code, or sets up the second factor.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use askama::Template;
use qrcodegen::{QrCode, QrCodeEcc};

use crate::accounts::{Factor, Person};
use crate::base::error::{Refusal, Result};
use crate::broker::{FactorPrompt, FactorTask};
use crate::web::{self, Block, Form, Frame, Input, Page, Request, Surround, with_query};

pub fn page(request: &Request, prompt: &FactorPrompt) -> Result<HttpResponse> {
    let challenge = &prompt.challenge;
    let mut page = Page::new(request.words(), "second_factor");
    let form = Form::post("continue").hidden("login", &prompt.login).hidden("passed", &challenge.token);
    match &challenge.task {
        FactorTask::GiveCode => page.text("factor_ask").form(with_code_field(form)),
        FactorTask::Enrol(factor) => {
            show_key(request, page.text("factor_required"), factor, &challenge.person)?;
            page.form(with_code_field(form))
        }
        FactorTask::Continue => {
            page.text("factor_recovery").add(Block::Code(prompt.recovery_codes.join("\n")));
            if prompt.failure.is_some() {
                page.link("sign_in", request.network.url("/account"))
            } else {
                page.form(form)
            }
        }
    };
    if prompt.recovery_codes.is_empty() {
        page.link(
            "start_again",
            with_query(&request.network.url("/login"), &[("login", Some(&prompt.login))]),
        );
    }
    let mut status = StatusCode::OK;
    let mut surround = Surround::default();
    if let Some(refusal) = &prompt.failure {
        status = web::status_of(refusal.kind);
        surround.fault = Some(web::form_fault(request, refusal));
        request.count_refusal(refusal);
    }
    page.render(status, Frame::new(request), &surround)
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
