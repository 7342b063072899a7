//! A person's dissemination favourites.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::error::{Refusal, Result};
use crate::base::secret::short_digest;
use crate::profiles::openwis::favourites::{EmailFavourite, Favourites, FtpFavourite, Tool};
use crate::web::forms::{GraveAction, Next, PageContext, unknown_action};
use crate::web::{Cell, Form, Input, Page};

pub async fn list(context: &PageContext<'_>) -> Result<Page> {
    let Favourites { emails, ftps } = stored(context).await?;
    let email_row = |email: EmailFavourite| {
        let address = context.at("/account/email", &[("id", &content_id(context, &email))]);
        [Cell::link(&email.address, address), email.subject.into(), tool(context, email.tool)]
    };
    let ftp_row = |ftp: FtpFavourite| {
        let address = context.at("/account/ftp", &[("id", &content_id(context, &ftp))]);
        [Cell::link(&ftp.host, address), ftp.path.into(), ftp.user.into(), tool(context, ftp.tool)]
    };
    let mut page = context.page("favourites");
    page.text("favourites_note");
    page.heading("by_email")
        .table("by_email", ["email", "subject", "tool"], emails.into_iter().map(email_row))
        .link("add_email", context.at("/account/email", &[]));
    page.heading("by_ftp")
        .table("by_ftp", ["host", "path", "username", "tool"], ftps.into_iter().map(ftp_row))
        .link("add_ftp", context.at("/account/ftp", &[]));
    Ok(page)
}

pub async fn email(context: &PageContext<'_>) -> Result<Page> {
    let all = stored(context).await?;
    let email = chosen(context, &all.emails)?.map(|(_, email)| email).unwrap_or_default();
    Ok(editor(context, "email_favourite", email_form(context, email)))
}

pub async fn change_email(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let mut all = stored(context).await?;
    put(context, &mut all.emails, replacement(context, action, typed_email)?)?;
    save(context, all).await
}

pub async fn ftp(context: &PageContext<'_>) -> Result<Page> {
    let all = stored(context).await?;
    let ftp = chosen(context, &all.ftps)?.map(|(_, ftp)| ftp).unwrap_or_default();
    Ok(editor(context, "ftp_favourite", ftp_form(context, ftp)))
}

pub async fn change_ftp(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let mut all = stored(context).await?;
    put(context, &mut all.ftps, replacement(context, action, typed_ftp)?)?;
    save(context, all).await
}

/// The page of the favourite that `id` names, or without `id` of a new one.
fn editor(context: &PageContext<'_>, title: &'static str, form: Form) -> Page {
    let mut page = context.page(title);
    page.form(form);
    if context.query.get("id").is_some() {
        page.form(Form::post("delete_favourite").grave());
    }
    page
}

/// What the action puts in the favourite's place.
fn replacement<T>(
    context: &PageContext<'_>,
    action: &str,
    typed: fn(&PageContext<'_>) -> Result<T>,
) -> Result<Option<T>> {
    match action {
        "save" => typed(context).map(Some),
        "delete_favourite" => Ok(None),
        _ => Err(unknown_action()),
    }
}

async fn save(context: &PageContext<'_>, all: Favourites) -> Result<Next> {
    context.admin().set_favourites(&context.visitor.account.person.login, all).await?;
    Ok(Next::Redirect(context.at("/account/favourites", &[])))
}

async fn stored(context: &PageContext<'_>) -> Result<Favourites> {
    context.admin().favourites(&context.visitor.account.person.login).await
}

/// Names a favourite by its content, so that a page that is out of date cannot change another.
fn content_id(context: &PageContext<'_>, favourite: &impl Serialize) -> String {
    let keyed =
        context.request.gateway.master.derive(&["favourite", &serde_json::json!(favourite).to_string()]);
    short_digest(&[&crate::base::text::to_hex(keyed.as_ref())])
}

/// The favourite that the query's `id` names, with its position. `None` without an `id`.
fn chosen<T: Clone + Serialize>(context: &PageContext<'_>, all: &[T]) -> Result<Option<(usize, T)>> {
    let Some(id) = context.query.get("id") else { return Ok(None) };
    let found = all.iter().cloned().enumerate().find(|(_, favourite)| content_id(context, favourite) == id);
    found.map(Some).ok_or_else(|| Refusal::not_found("such favourite"))
}

/// Replaces the chosen favourite with `new`, or appends `new` if none is chosen.
fn put<T: Clone + Serialize>(context: &PageContext<'_>, all: &mut Vec<T>, new: Option<T>) -> Result<()> {
    if let Some((position, _)) = chosen(context, all)? {
        all.splice(position..=position, new);
    } else {
        all.extend(new);
    }
    Ok(())
}

fn email_form(context: &PageContext<'_>, email: EmailFavourite) -> Form {
    Form::post("save")
        .text("email", Some(email.address))
        .required()
        .field("dispatch", options(context, &["to", "cc", "bcc"]), variant_name(email.dispatch))
        .text("subject", Some(email.subject))
        .text("header_line", Some(email.header_line))
        .field("attachment", options(context, &["attached", "embedded"]), variant_name(email.attachment))
        .text("file_name", Some(email.file_name))
        .field("tool", options(context, &TOOLS), variant_name(email.tool))
}

fn typed_email(context: &PageContext<'_>) -> Result<EmailFavourite> {
    Ok(EmailFavourite {
        address: context.typed("email"),
        header_line: context.typed("header_line"),
        dispatch: typed_variant(context, "dispatch")?,
        subject: context.typed("subject"),
        attachment: typed_variant(context, "attachment")?,
        file_name: context.typed("file_name"),
        tool: typed_variant(context, "tool")?,
    })
}

fn ftp_form(context: &PageContext<'_>, ftp: FtpFavourite) -> Form {
    Form::post("save")
        .text("host", Some(ftp.host))
        .required()
        .number("port", ftp.port)
        .text("path", Some(ftp.path))
        .text("file_name", Some(ftp.file_name))
        .text("username", Some(ftp.user))
        .password("ftp_password")
        .field("tool", options(context, &TOOLS), variant_name(ftp.tool))
        .check("passive", ftp.passive)
        .check("check_file_size", ftp.check_file_size)
        .check("encrypted", ftp.encrypted)
}

fn typed_ftp(context: &PageContext<'_>) -> Result<FtpFavourite> {
    Ok(FtpFavourite {
        host: context.typed("host"),
        path: context.typed("path"),
        user: context.typed("username"),
        password: context.form.owned("ftp_password"),
        port: context.form.get("port").map(|_| context.number("port")).transpose()?,
        passive: context.is_checked("passive"),
        check_file_size: context.is_checked("check_file_size"),
        file_name: context.typed("file_name"),
        encrypted: context.is_checked("encrypted"),
        tool: typed_variant(context, "tool")?,
    })
}

fn options(context: &PageContext<'_>, values: &[&'static str]) -> Input {
    Input::Select(values.iter().map(|&value| (value.into(), context.words.get(value).into())).collect())
}

fn tool(context: &PageContext<'_>, tool: Tool) -> Cell {
    context.words.find(&variant_name(tool)).into()
}

fn variant_name(choice: impl Serialize) -> String {
    serde_json::json!(choice).as_str().unwrap_or_default().into()
}

fn typed_variant<T: DeserializeOwned>(context: &PageContext<'_>, name: &str) -> Result<T> {
    serde_json::from_value(context.typed(name).into())
        .map_err(|_| Refusal::invalid("favourites", format_args!("`{name}` is none of the choices")))
}

const TOOLS: [&str; 2] = ["public", "rmdcn"];

pub const GRAVE_ACTIONS: &[GraveAction] = &[GraveAction::new("delete_favourite", "ask_delete_favourite")];
