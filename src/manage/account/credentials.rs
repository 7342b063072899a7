//! A local account's password and second factor.

use crate::accounts::{Factor, is_own};
use crate::base::error::{Refusal, Result};
use crate::protocols::password::{self, factor};
use crate::web::forms::{Desk, Next, unknown_action};
use crate::web::{Block, Form, Params, Sheet};

pub async fn show(desk: &Desk<'_>) -> Result<Sheet> {
    let (mut sheet, account) = (desk.sheet("security"), &desk.visitor.account);
    if let Some(offered) = offered(desk) {
        return enrolment(desk, &offered);
    }
    let with_password = |action| Form::post(action).password("current_password").required();
    match is_own(&account.entry) {
        true => sheet
            .heading("password")
            .text("password_note")
            .form(with_new_password(with_password("change_password"))),
        false => sheet.heading("password").text("password_elsewhere"),
    };
    sheet.heading("second_factor");
    match desk.visit.gateway.accounts.factor(&account.entry)? {
        None => sheet.text("factor_off").form(with_password("set_up_factor")),
        Some(present) => sheet
            .add(Block::Text(desk.words.with("factor_on", present.recovery_codes_left())))
            .form(factor::with_code_field(with_password("remove_factor").grave())),
    };
    Ok(sheet)
}

pub async fn act(desk: &Desk<'_>, action: &str) -> Result<Next> {
    let (visit, account) = (desk.visit, &desk.visitor.account);
    // A session that was left open must not be enough to take the account over.
    let confirm =
        async || password::authenticate(visit, &account.person.login, &desk.typed("current_password")).await;
    let mut farewell = desk.sheet("security");
    match action {
        "change_password" => {
            let password = new_password(&desk.form)?;
            desk.admin().change_own_password(&confirm().await?, password).await?;
            farewell.text("password_changed");
        }
        "set_up_factor" => {
            return confirm().await.and_then(|_| enrolment(desk, &Factor::random())).map(Next::Sheet);
        }
        "turn_on" => {
            let offered = offered(desk).ok_or_else(|| {
                Refusal::invalid("second-factor", "this key was not offered to this session")
            })?;
            let (_, codes) = factor::enrol(visit, account, offered, &desk.typed("code")).await?;
            farewell.text("factor_recovery").add(Block::Code(codes.join("\n")));
        }
        "remove_factor" => {
            confirm().await?;
            factor::require_code(visit, account, &desk.typed("code")).await?;
            desk.admin().remove_own_factor(account).await?;
            farewell.text("factor_removed");
        }
        _ => return Err(unknown_action()),
    }
    farewell.link("sign_in", desk.at("/account", &[]));
    Ok(Next::Farewell(farewell))
}

pub fn with_new_password(form: Form) -> Form {
    form.password("new_password").required().password("new_password_again").required()
}

pub fn new_password(form: &Params) -> Result<&str> {
    let password = form.get("new_password").unwrap_or_default();
    crate::accounts::check_password(password)
        .map_err(|refusal| Refusal { check: "password-length", ..refusal })?;
    match form.get("new_password_again") == Some(password) {
        true => Ok(password),
        false => Err(Refusal::invalid("password-repeat", "the two passwords differ")),
    }
}

fn enrolment(desk: &Desk<'_>, offered: &Factor) -> Result<Sheet> {
    let mut sheet = desk.sheet("second_factor");
    factor::show_key(desk.visit, &mut sheet, offered, &desk.visitor.account.person)?;
    let sealed = desk.visit.seal(&[OFFER, &desk.visitor.session.form_token()], offered)?;
    sheet
        .form(factor::with_code_field(Form::post("turn_on").hidden("offered", sealed)))
        .link("cancel", desk.here(&[]));
    Ok(sheet)
}

fn offered(desk: &Desk<'_>) -> Option<Factor> {
    desk.visit.unseal(&[OFFER, &desk.visitor.session.form_token()], desk.form.get("offered")?)
}

const OFFER: &str = "factor-offer";
