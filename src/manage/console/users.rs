//! Users: the list, a new one, and one user's page.

use std::collections::HashSet;

use crate::accounts::{Address, User, UserFields};
use crate::base::error::Result;
use crate::storage::directory::GLOBAL;
use crate::web::forms::{GraveAction, Links, Next, PageContext, unknown_action};
use crate::web::{ACTIONS, Block, Cell, Form, Page, Words};

pub async fn list(context: &PageContext<'_>) -> Result<Page> {
    let users = context.admin().users(&context.search())?;
    let mut page = context.page("users");
    page.link("new_user", context.at("/console/new-user", &[]));
    let links = context.links();
    let words = context.words;
    let row = move |user: User| {
        [
            link(&links, &user.username),
            user.full_name().into(),
            user.email.as_deref().into(),
            user.centre.as_deref().into(),
            user.profile.as_deref().into(),
            state(words, &user),
        ]
    };
    let columns = ["username", "display_name", "email", "centre", "profile", "state"];
    context.stored_list(&mut page, "users", columns, users, row).await?;
    Ok(page)
}

pub async fn blank(context: &PageContext<'_>) -> Result<Page> {
    let mut page = context.page("new_user");
    let form = Form::post("create_user").blank("username").required().password("password");
    if context.request.gateway.config.offers_password_reset() {
        page.text("new_user_note");
    }
    page.form(fields(context, form, &User::of(&context.admin().accounts.new_entry("new"))).await?);
    Ok(page)
}

pub async fn create(context: &PageContext<'_>) -> Result<Next> {
    let fields = UserFields { password: context.form.owned("password"), ..typed(context, None) };
    let user = context.admin().create_user(context.typed("username").trim(), fields).await?;
    Ok(Next::Redirect(context.at("/console/user", &[("name", &user.username)])))
}

pub async fn one(context: &PageContext<'_>) -> Result<Page> {
    let (admin, words) = (context.admin(), context.words);
    let user = admin.user(context.query.require("name")?).await?;
    let (mut page, may_manage) =
        (Page::named(words, &user.username), admin.managed_entry(&user.username).await.is_ok());
    let factor = (user.provider == "local" || user.second_factor)
        .then(|| words.get(if user.second_factor { "on" } else { "off" }));
    page.facts([
        ("display_name", user.full_name().into()),
        ("email", user.email.as_deref().into()),
        ("provider", user.provider.as_str().into()),
        ("state", state(words, &user)),
        ("second_factor", factor.into()),
    ]);
    if may_manage {
        page.heading("details").form(fields(context, Form::post("save"), &user).await?);
    }
    let may_change = |centre: &str| if centre == GLOBAL { may_manage } else { admin.manages(Some(centre)) };
    let button = |group: &String| {
        group
            .split_once('/')
            .filter(|(centre, _)| may_change(centre))
            .map(|_| Cell::button("leave_group", group))
    };
    let rows = user.groups.iter().map(|group| [group.as_str().into(), button(group).into()]);
    let synced =
        user.synced_groups.iter().map(|group| [group.as_str().into(), words.get("from_source").into()]);
    page.heading("groups").table("groups", ["group", ACTIONS], rows.chain(synced));
    let joined: HashSet<_> = user.groups.iter().collect();
    let mut others = Vec::new();
    for centre in admin.centres().await?.into_iter().filter(|centre| may_change(centre)) {
        others.extend(
            admin
                .groups(&centre)
                .await?
                .iter()
                .map(|name| format!("{centre}/{name}"))
                .filter(|group| !joined.contains(group)),
        );
    }
    page.blocks.extend(
        (!others.is_empty()).then(|| Block::Form(Form::post("join_group").select("group", others, None))),
    );
    if may_manage {
        page.heading("access");
        let forms = [
            (user.provider == "local")
                .then(|| Form::post("set_password").password("new_password").required()),
            user.second_factor.then(|| Form::post("reset_factor").grave()),
            Some(if user.locked { Form::post("unlock") } else { Form::post("lock").grave() }),
            Some(Form::post("delete_user").grave()),
        ];
        page.blocks.extend(forms.into_iter().flatten().map(Block::Form));
    }
    Ok(page)
}

pub async fn change(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let (admin, name, nothing) = (context.admin(), context.query.require("name")?, UserFields::default());
    let fields = match action {
        "save" => typed(context, Some(&admin.user(name).await?)),
        "set_password" => UserFields { password: Some(context.typed("new_password")), ..nothing },
        "reset_factor" => UserFields { second_factor: Some(false), ..nothing },
        "lock" | "unlock" => UserFields { locked: Some(action == "lock"), ..nothing },
        "delete_user" => {
            return admin.remove_user(name).await.map(|()| Next::Redirect(context.at("/console/users", &[])));
        }
        "join_group" | "leave_group" => {
            let group = context.typed(if action == "join_group" { "group" } else { "target" });
            let (centre, group) = group.split_once('/').unwrap_or_default();
            return admin
                .set_member(centre, group, name, action == "join_group")
                .await
                .map(|()| Next::SamePage);
        }
        _ => return Err(unknown_action()),
    };
    admin.update_user(name, fields).await.map(|_| Next::SamePage)
}

pub fn link(links: &Links, username: &str) -> Cell {
    Cell::link(username, links.to("/console/user", &[("name", username)]))
}

fn state(words: Words, user: &User) -> Cell {
    Cell::badge(words.get(if user.locked { "locked" } else { "active" }), !user.locked)
}

async fn fields(context: &PageContext<'_>, mut form: Form, user: &User) -> Result<Form> {
    let (admin, address) = (context.admin(), &user.address);
    if user.provider == "local" {
        form = form
            .text("given_name", user.name.as_ref())
            .text("surname", user.surname.as_ref())
            .text("email", user.email.as_ref());
    }
    if admin.manages(None) {
        let centres = admin.centres().await?.into_iter().filter(|centre| centre != GLOBAL);
        form = form.select("centre", std::iter::once(String::new()).chain(centres), user.centre.as_deref());
    }
    let form = form
        .select("profile", [""].into_iter().chain(User::PROFILES), user.profile.as_deref())
        .select("class_of_service", [""].into_iter().chain(User::CLASSES), user.class_of_service.as_deref())
        .text("backups", Some(user.backups.join(", ")))
        .text("street", address.street.as_ref())
        .text("zip", address.zip.as_ref())
        .text("city", address.city.as_ref())
        .text("region", address.state.as_ref())
        .text("country", address.country.as_ref())
        .check("need_user_account", user.need_user_account);
    Ok(if admin.manages(None) { form.check("domain_admin", user.domain_admin) } else { form })
}

/// The fields that [`fields`] shows to this administrator.
fn typed(context: &PageContext<'_>, old: Option<&User>) -> UserFields {
    let (text, is_domain) = (|name| Some(context.typed(name)), context.admin().manages(None));
    let own = |name| text(name).filter(|_| old.is_none_or(|old| old.provider == "local"));
    UserFields {
        name: own("given_name"),
        surname: own("surname"),
        email: own("email"),
        address: Address {
            street: text("street"),
            zip: text("zip"),
            state: text("region"),
            city: text("city"),
            country: text("country"),
        },
        // A box left as it was must not overrule what a provider asserts.
        need_user_account: Some(context.is_checked("need_user_account"))
            .filter(|need| *need != old.is_some_and(|old| old.need_user_account)),
        profile: text("profile"),
        class_of_service: text("class_of_service"),
        backups: Some(context.typed("backups").split(',').map(Into::into).collect()),
        centre: text("centre").filter(|_| is_domain),
        domain_admin: is_domain.then(|| context.is_checked("domain_admin")),
        ..UserFields::default()
    }
}

pub const GRAVE_ACTIONS: &[GraveAction] = &[
    GraveAction::new("lock", "ask_lock"),
    GraveAction::new("delete_user", "ask_delete_user"),
    GraveAction::new("reset_factor", "ask_reset_factor"),
    GraveAction::new("leave_group", "ask_leave_group"),
];
