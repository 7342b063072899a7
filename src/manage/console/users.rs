//! Users: the list, a new one, and one user's page.

use std::collections::HashSet;

use crate::accounts::{Address, User, UserFields};
use crate::base::error::Result;
use crate::storage::directory::GLOBAL;
use crate::web::forms::{Desk, Links, Next, unknown_action};
use crate::web::{ACTIONS, Block, Cell, Form, Sheet, Words};

pub async fn list(desk: &Desk<'_>) -> Result<Sheet> {
    let users = desk.admin().users(&desk.search())?;
    let mut sheet = desk.sheet("users");
    sheet.link("new_user", desk.at("/console/new-user", &[]));
    let links = desk.links();
    let words = desk.words;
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
    desk.stored_list(&mut sheet, "users", columns, users, row).await?;
    Ok(sheet)
}

pub async fn blank(desk: &Desk<'_>) -> Result<Sheet> {
    let mut sheet = desk.sheet("new_user");
    let form = Form::post("create_user").blank("username").required().password("password");
    if desk.visit.gateway.config.offers_password_reset() {
        sheet.text("new_user_note");
    }
    sheet.form(fields(desk, form, &User::of(&desk.admin().accounts.new_entry("new"))).await?);
    Ok(sheet)
}

pub async fn create(desk: &Desk<'_>) -> Result<Next> {
    let fields = UserFields { password: desk.form.owned("password"), ..typed(desk, None) };
    let user = desk.admin().create_user(desk.typed("username").trim(), fields).await?;
    Ok(Next::Page(desk.at("/console/user", &[("name", &user.username)])))
}

pub async fn one(desk: &Desk<'_>) -> Result<Sheet> {
    let (admin, words) = (desk.admin(), desk.words);
    let user = admin.user(desk.query.require("name")?).await?;
    let (mut sheet, may_manage) =
        (Sheet::named(words, &user.username), admin.managed_entry(&user.username).await.is_ok());
    let factor = (user.provider == "local" || user.second_factor)
        .then(|| words.get(if user.second_factor { "on" } else { "off" }));
    sheet.facts([
        ("display_name", user.full_name().into()),
        ("email", user.email.as_deref().into()),
        ("provider", user.provider.as_str().into()),
        ("state", state(words, &user)),
        ("second_factor", factor.into()),
    ]);
    if may_manage {
        sheet.heading("details").form(fields(desk, Form::post("save"), &user).await?);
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
    sheet.heading("groups").table("groups", ["group", ACTIONS], rows.chain(synced));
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
    sheet.blocks.extend(
        (!others.is_empty()).then(|| Block::Form(Form::post("join_group").select("group", others, None))),
    );
    if may_manage {
        sheet.heading("access");
        let forms = [
            (user.provider == "local")
                .then(|| Form::post("set_password").password("new_password").required()),
            user.second_factor.then(|| Form::post("reset_factor").grave()),
            Some(if user.locked { Form::post("unlock") } else { Form::post("lock").grave() }),
            Some(Form::post("delete_user").grave()),
        ];
        sheet.blocks.extend(forms.into_iter().flatten().map(Block::Form));
    }
    Ok(sheet)
}

pub async fn change(desk: &Desk<'_>, action: &str) -> Result<Next> {
    let (admin, name, nothing) = (desk.admin(), desk.query.require("name")?, UserFields::default());
    let fields = match action {
        "save" => typed(desk, Some(&admin.user(name).await?)),
        "set_password" => UserFields { password: Some(desk.typed("new_password")), ..nothing },
        "reset_factor" => UserFields { second_factor: Some(false), ..nothing },
        "lock" | "unlock" => UserFields { locked: Some(action == "lock"), ..nothing },
        "delete_user" => {
            return admin.remove_user(name).await.map(|()| Next::Page(desk.at("/console/users", &[])));
        }
        "join_group" | "leave_group" => {
            let group = desk.typed(if action == "join_group" { "group" } else { "target" });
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

async fn fields(desk: &Desk<'_>, mut form: Form, user: &User) -> Result<Form> {
    let (admin, address) = (desk.admin(), &user.address);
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
fn typed(desk: &Desk<'_>, old: Option<&User>) -> UserFields {
    let (text, is_domain) = (|name| Some(desk.typed(name)), desk.admin().manages(None));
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
        need_user_account: Some(desk.is_checked("need_user_account"))
            .filter(|need| *need != old.is_some_and(|old| old.need_user_account)),
        profile: text("profile"),
        class_of_service: text("class_of_service"),
        backups: Some(desk.typed("backups").split(',').map(Into::into).collect()),
        centre: text("centre").filter(|_| is_domain),
        domain_admin: is_domain.then(|| desk.is_checked("domain_admin")),
        ..UserFields::default()
    }
}
