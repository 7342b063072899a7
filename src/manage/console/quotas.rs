//! A Centre's quotas and blacklist.

use crate::accounts::management::Quota;
use crate::base::error::Result;
use crate::config::QuotaLimits;
use crate::web::forms::{Desk, Next, unknown_action};
use crate::web::{Cell, Form, Sheet, Words};

pub async fn list(desk: &Desk<'_>) -> Result<Sheet> {
    let centre = desk.query.require("centre")?;
    let quotas = desk.admin().quotas(centre, &desk.search()).await?;
    let words = desk.words;
    let links = desk.links();
    let mut sheet = Sheet::named(words, words.with("quotas_of", centre));
    let row = move |quota: Quota| {
        let address = links.to("/console/quota", &[("centre", &quota.centre), ("username", &quota.username)]);
        [
            Cell::link(&quota.username, address),
            Cell::number(quota.files),
            Cell::number(quota.bytes),
            state(words, &quota),
        ]
    };
    let columns = ["username", "files_today", "bytes_today", "state"];
    desk.stored_list(sheet.text("quotas_note"), "quotas", columns, quotas, row).await?;
    let form = Form { address: Some(desk.at("/console/quota", &[])), ..Form::get("open") };
    sheet.heading("another_user").form(form.hidden("centre", centre).blank("username").required());
    Ok(sheet)
}

pub async fn one(desk: &Desk<'_>) -> Result<Sheet> {
    let (admin, centre) = (desk.admin(), desk.query.require("centre")?);
    admin.require_centre(centre)?;
    let quota = admin.quota(centre, desk.query.require("username")?).await?;
    let (mut sheet, limits) =
        (Sheet::named(desk.words, desk.words.with("quotas_of", &quota.username)), quota.limits);
    sheet.facts([
        ("centre", Cell::link(centre, desk.at("/console/quotas", &[("centre", centre)]))),
        ("state", state(desk.words, &quota)),
        ("since", quota.blacklisted_since.into()),
        ("cause", quota.reason.as_deref().map(|reason| desk.words.find(&format!("by_{reason}"))).into()),
        ("files_today", Cell::number(quota.files)),
        ("bytes_today", Cell::number(quota.bytes)),
    ]);
    sheet.form(if quota.blacklisted { Form::post("lift") } else { Form::post("blacklist").grave() });
    let thresholds = [
        ("warn_files", limits.warn_files),
        ("block_files", limits.block_files),
        ("warn_bytes", limits.warn_bytes),
        ("block_bytes", limits.block_bytes),
    ];
    sheet.heading("thresholds").form(
        thresholds
            .into_iter()
            .fold(Form::post("save"), |form, (name, value)| form.number(name, Some(value)).required()),
    );
    if limits != admin.config.quotas {
        sheet.form(Form::post("usual_thresholds"));
    }
    Ok(sheet)
}

pub async fn change(desk: &Desk<'_>, action: &str) -> Result<Next> {
    let (admin, centre, username) =
        (desk.admin(), desk.query.require("centre")?, desk.query.require("username")?);
    match action {
        "blacklist" | "lift" => admin.set_blacklisted(centre, username, action == "blacklist").await?,
        "usual_thresholds" => admin.set_limits(centre, username, None).await?,
        "save" => {
            let limits = QuotaLimits {
                warn_files: desk.number("warn_files")?,
                block_files: desk.number("block_files")?,
                warn_bytes: desk.number("warn_bytes")?,
                block_bytes: desk.number("block_bytes")?,
            };
            admin.set_limits(centre, username, Some(limits)).await?
        }
        _ => return Err(unknown_action()),
    };
    Ok(Next::SamePage)
}

fn state(words: Words, quota: &Quota) -> Cell {
    match (quota.blacklisted, quota.warned) {
        (true, _) => Cell::badge(words.get("blacklisted"), false),
        (false, true) => Cell::warning(words.get("warned")),
        (false, false) => Cell::badge(words.get("active"), true),
    }
}
