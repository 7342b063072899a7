//! Centres, their groups, and their members.

use crate::accounts::{DEFAULT_GROUP, User};
use crate::base::error::Result;
use crate::storage::directory::GLOBAL;
use crate::web::forms::{Desk, Next, unknown_action};
use crate::web::{ACTIONS, Cell, Form, Sheet};

pub async fn centres(desk: &Desk<'_>) -> Result<Sheet> {
    let (mut sheet, admin) = (desk.sheet("centres"), desk.admin());
    let own = admin.centres().await?.into_iter().filter(|centre| admin.manages(Some(centre)));
    desk.list(
        &mut sheet,
        "centres",
        ["centre", ACTIONS],
        desk.paging().among(own, String::clone),
        |centre| {
            let quotas = (centre != GLOBAL).then(|| {
                Cell::link(desk.words.get("quotas"), desk.at("/console/quotas", &[("centre", &centre)]))
            });
            [Cell::link(&centre, desk.at("/console/centre", &[("centre", &centre)])), quotas.into()]
        },
    );
    if admin.manages(None) {
        sheet.heading("new_centre").form(Form::post("create_centre").blank("name").required());
    }
    Ok(sheet)
}

pub async fn centre(desk: &Desk<'_>) -> Result<Sheet> {
    let (admin, centre) = (desk.admin(), desk.query.require("centre")?);
    admin.require_centre(centre)?;
    let (mut sheet, groups) = (Sheet::named(desk.words, centre), admin.groups(centre).await?);
    if centre != GLOBAL {
        sheet.link("quotas", desk.at("/console/quotas", &[("centre", centre)]));
    }
    desk.list(
        sheet.heading("groups"),
        "groups",
        ["group", ACTIONS],
        desk.paging().among(groups, String::clone),
        |group| {
            let delete = (group != DEFAULT_GROUP).then(|| Cell::button("delete_group", &group));
            [
                Cell::link(&group, desk.at("/console/group", &[("centre", centre), ("group", &group)])),
                delete.into(),
            ]
        },
    );
    sheet.heading("new_group").form(Form::post("create_group").blank("name").required());
    if admin.manages(None) && centre != GLOBAL {
        sheet.form(Form::post("delete_centre").grave());
    }
    Ok(sheet)
}

pub async fn group(desk: &Desk<'_>) -> Result<Sheet> {
    let (centre, group) = (desk.query.require("centre")?, desk.query.require("group")?);
    let members = desk.admin().members(centre, group, &desk.search()).await?;
    let mut sheet = Sheet::named(desk.words, format!("{centre}/{group}"));
    let links = desk.links();
    let row = move |user: User| {
        [
            super::users::link(&links, &user.username),
            user.full_name().into(),
            user.centre.into(),
            Cell::button("remove_member", user.username),
        ]
    };
    let columns = ["username", "display_name", "centre", ACTIONS];
    desk.stored_list(sheet.heading("members"), "members", columns, members, row).await?;
    sheet.heading("new_member").form(Form::post("add_member").blank("username").required());
    Ok(sheet)
}

pub async fn change(desk: &Desk<'_>, action: &str) -> Result<Next> {
    let (admin, name, target) = (desk.admin(), desk.typed("name"), desk.typed("target"));
    let (centre, group) = (desk.query.require("centre"), desk.query.require("group"));
    match action {
        "create_centre" => admin.create_centre(name.trim()).await?,
        "delete_centre" => {
            return admin.delete_centre(centre?).await.map(|()| Next::Page(desk.at("/console/centres", &[])));
        }
        "create_group" => admin.create_group(centre?, name.trim()).await?,
        "delete_group" => admin.delete_group(centre?, &target).await?,
        "add_member" => admin.set_member(centre?, group?, &desk.typed("username"), true).await?,
        "remove_member" => admin.set_member(centre?, group?, &target, false).await?,
        _ => return Err(unknown_action()),
    }
    Ok(Next::SamePage)
}
