//! Centres, their groups, and their members.

use crate::accounts::{DEFAULT_GROUP, User};
use crate::base::error::Result;
use crate::storage::directory::GLOBAL;
use crate::web::forms::{Next, PageContext, unknown_action};
use crate::web::{ACTIONS, Cell, Form, Page};

pub async fn centres(context: &PageContext<'_>) -> Result<Page> {
    let (mut page, admin) = (context.page("centres"), context.admin());
    let own = admin.centres().await?.into_iter().filter(|centre| admin.manages(Some(centre)));
    context.list(
        &mut page,
        "centres",
        ["centre", ACTIONS],
        context.paging().among(own, String::clone),
        |centre| {
            let quotas = (centre != GLOBAL).then(|| {
                Cell::link(context.words.get("quotas"), context.at("/console/quotas", &[("centre", &centre)]))
            });
            [Cell::link(&centre, context.at("/console/centre", &[("centre", &centre)])), quotas.into()]
        },
    );
    if admin.manages(None) {
        page.heading("new_centre").form(Form::post("create_centre").blank("name").required());
    }
    Ok(page)
}

pub async fn centre(context: &PageContext<'_>) -> Result<Page> {
    let (admin, centre) = (context.admin(), context.query.require("centre")?);
    admin.require_centre(centre)?;
    let (mut page, groups) = (Page::named(context.words, centre), admin.groups(centre).await?);
    if centre != GLOBAL {
        page.link("quotas", context.at("/console/quotas", &[("centre", centre)]));
    }
    context.list(
        page.heading("groups"),
        "groups",
        ["group", ACTIONS],
        context.paging().among(groups, String::clone),
        |group| {
            let delete = (group != DEFAULT_GROUP).then(|| Cell::button("delete_group", &group));
            [
                Cell::link(&group, context.at("/console/group", &[("centre", centre), ("group", &group)])),
                delete.into(),
            ]
        },
    );
    page.heading("new_group").form(Form::post("create_group").blank("name").required());
    if admin.manages(None) && centre != GLOBAL {
        page.form(Form::post("delete_centre").grave());
    }
    Ok(page)
}

pub async fn group(context: &PageContext<'_>) -> Result<Page> {
    let (centre, group) = (context.query.require("centre")?, context.query.require("group")?);
    let members = context.admin().members(centre, group, &context.search()).await?;
    let mut page = Page::named(context.words, format!("{centre}/{group}"));
    let links = context.links();
    let row = move |user: User| {
        [
            super::users::link(&links, &user.username),
            user.full_name().into(),
            user.centre.into(),
            Cell::button("remove_member", user.username),
        ]
    };
    let columns = ["username", "display_name", "centre", ACTIONS];
    context.stored_list(page.heading("members"), "members", columns, members, row).await?;
    page.heading("new_member").form(Form::post("add_member").blank("username").required());
    Ok(page)
}

pub async fn change(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let (admin, name, target) = (context.admin(), context.typed("name"), context.typed("target"));
    let (centre, group) = (context.query.require("centre"), context.query.require("group"));
    match action {
        "create_centre" => admin.create_centre(name.trim()).await?,
        "delete_centre" => {
            return admin
                .delete_centre(centre?)
                .await
                .map(|()| Next::Redirect(context.at("/console/centres", &[])));
        }
        "create_group" => admin.create_group(centre?, name.trim()).await?,
        "delete_group" => admin.delete_group(centre?, &target).await?,
        "add_member" => admin.set_member(centre?, group?, &context.typed("username"), true).await?,
        "remove_member" => admin.set_member(centre?, group?, &target, false).await?,
        _ => return Err(unknown_action()),
    }
    Ok(Next::SamePage)
}
