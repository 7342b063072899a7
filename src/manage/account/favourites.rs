//! A person's dissemination favourites.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::accounts::{EmailFavourite, Favourites, FtpFavourite};
use crate::base::error::{Refusal, Result};
use crate::base::secret::short_digest;
use crate::web::forms::{Desk, Next, unknown_action};
use crate::web::{Block, Cell, Form, Input, Sheet};

/// `page` is `favourites` for the lists, or the kind of the one that is edited.
pub async fn show(desk: &Desk<'_>, page: &str) -> Result<Sheet> {
    let Favourites { emails, ftps } = stored(desk).await?;
    let (mut sheet, form) = match page {
        "email" => (
            desk.sheet("email_favourite"),
            email_form(desk, chosen(desk, &emails)?.map(|(_, email)| email).unwrap_or_default()),
        ),
        "ftp" => (
            desk.sheet("ftp_favourite"),
            ftp_form(desk, chosen(desk, &ftps)?.map(|(_, ftp)| ftp).unwrap_or_default()),
        ),
        _ => {
            let mut sheet = desk.sheet("favourites");
            let email = |email: EmailFavourite| {
                [
                    Cell::link(&email.address, desk.at("/account/email", &[("id", &mark(desk, &email))])),
                    email.subject.into(),
                    tool(desk, email.tool),
                ]
            };
            let ftp = |ftp: FtpFavourite| {
                [
                    Cell::link(&ftp.host, desk.at("/account/ftp", &[("id", &mark(desk, &ftp))])),
                    ftp.path.into(),
                    ftp.user.into(),
                    tool(desk, ftp.tool),
                ]
            };
            sheet.text("favourites_note").heading("by_email").table(
                "by_email",
                ["email", "subject", "tool"],
                emails.into_iter().map(email),
            );
            sheet.link("add_email", desk.at("/account/email", &[])).heading("by_ftp");
            sheet
                .table("by_ftp", ["host", "path", "username", "tool"], ftps.into_iter().map(ftp))
                .link("add_ftp", desk.at("/account/ftp", &[]));
            return Ok(sheet);
        }
    };
    sheet.form(form);
    sheet.blocks.extend(desk.query.get("id").map(|_| Block::Form(Form::post("delete_favourite").grave())));
    Ok(sheet)
}

pub async fn act(desk: &Desk<'_>, page: &str, action: &str) -> Result<Next> {
    let mut all = stored(desk).await?;
    match (page, action) {
        ("email", "save") => put(desk, &mut all.emails, Some(typed_email(desk)?))?,
        ("ftp", "save") => put(desk, &mut all.ftps, Some(typed_ftp(desk)?))?,
        ("email", "delete_favourite") => put(desk, &mut all.emails, None)?,
        ("ftp", "delete_favourite") => put(desk, &mut all.ftps, None)?,
        _ => return Err(unknown_action()),
    }
    desk.admin().set_favourites(&desk.visitor.account.person.login, all).await?;
    Ok(Next::Page(desk.at("/account/favourites", &[])))
}

async fn stored(desk: &Desk<'_>) -> Result<Favourites> {
    desk.admin().favourites(&desk.visitor.account.person.login).await
}

/// Names a favourite by its content, so that a page that is out of date cannot change another.
fn mark(desk: &Desk<'_>, favourite: &impl Serialize) -> String {
    let keyed = desk.visit.gateway.master.derive(&["favourite", &serde_json::json!(favourite).to_string()]);
    short_digest(&[&crate::base::text::to_hex(keyed.as_ref())])
}

fn chosen<T: Clone + Serialize>(desk: &Desk<'_>, all: &[T]) -> Result<Option<(usize, T)>> {
    let find = |id| {
        all.iter()
            .cloned()
            .enumerate()
            .find(|(_, one)| mark(desk, one) == id)
            .ok_or_else(|| Refusal::not_found("such favourite"))
    };
    desk.query.get("id").map(find).transpose()
}

fn put<T: Clone + Serialize>(desk: &Desk<'_>, all: &mut Vec<T>, new: Option<T>) -> Result<()> {
    let place = chosen(desk, all)?.map_or(all.len()..all.len(), |(position, _)| position..position + 1);
    all.splice(place, new);
    Ok(())
}

fn email_form(desk: &Desk<'_>, email: EmailFavourite) -> Form {
    Form::post("save")
        .text("email", Some(email.address))
        .required()
        .field("dispatch", options(desk, &["to", "cc", "bcc"]), spelled(email.dispatch))
        .text("subject", Some(email.subject))
        .text("header_line", Some(email.header_line))
        .field("attachment", options(desk, &["attached", "embedded"]), spelled(email.attachment))
        .text("file_name", Some(email.file_name))
        .field("tool", options(desk, &TOOLS), spelled(email.tool))
}

fn typed_email(desk: &Desk<'_>) -> Result<EmailFavourite> {
    Ok(EmailFavourite {
        address: desk.typed("email"),
        header_line: desk.typed("header_line"),
        dispatch: picked(desk, "dispatch")?,
        subject: desk.typed("subject"),
        attachment: picked(desk, "attachment")?,
        file_name: desk.typed("file_name"),
        tool: picked(desk, "tool")?,
    })
}

fn ftp_form(desk: &Desk<'_>, ftp: FtpFavourite) -> Form {
    Form::post("save")
        .text("host", Some(ftp.host))
        .required()
        .number("port", ftp.port)
        .text("path", Some(ftp.path))
        .text("file_name", Some(ftp.file_name))
        .text("username", Some(ftp.user))
        .password("ftp_password")
        .field("tool", options(desk, &TOOLS), spelled(ftp.tool))
        .check("passive", ftp.passive)
        .check("check_file_size", ftp.check_file_size)
        .check("encrypted", ftp.encrypted)
}

fn typed_ftp(desk: &Desk<'_>) -> Result<FtpFavourite> {
    Ok(FtpFavourite {
        host: desk.typed("host"),
        path: desk.typed("path"),
        user: desk.typed("username"),
        password: desk.form.owned("ftp_password"),
        port: desk.form.get("port").map(|_| desk.number("port")).transpose()?,
        passive: desk.is_checked("passive"),
        check_file_size: desk.is_checked("check_file_size"),
        file_name: desk.typed("file_name"),
        encrypted: desk.is_checked("encrypted"),
        tool: picked(desk, "tool")?,
    })
}

fn options(desk: &Desk<'_>, values: &[&'static str]) -> Input {
    Input::Select(values.iter().map(|&value| (value.into(), desk.words.get(value).into())).collect())
}

fn tool(desk: &Desk<'_>, tool: crate::accounts::Tool) -> Cell {
    desk.words.find(&spelled(tool)).into()
}

fn spelled(choice: impl Serialize) -> String {
    serde_json::json!(choice).as_str().unwrap_or_default().into()
}

fn picked<T: DeserializeOwned>(desk: &Desk<'_>, name: &str) -> Result<T> {
    serde_json::from_value(desk.typed(name).into())
        .map_err(|_| Refusal::invalid("favourites", format_args!("`{name}` is none of the choices")))
}

const TOOLS: [&str; 2] = ["public", "rmdcn"];
