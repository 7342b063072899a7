//! Users: the list, a new one, and one user's page.

use std::collections::HashSet;

use crate::accounts::{Address, User, UserFields};
use crate::base::error::Result;
use crate::identity::GLOBAL;
use crate::trust::LOCAL;
use crate::web::forms::{GraveAction, Links, Next, PageContext, unknown_action};
use crate::web::{ACTIONS, Cell, Form, Page, Words};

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
    let admin = context.admin();
    let words = context.words;
    let user = admin.user(context.query.require("name")?).await?;
    let mut page = Page::named(words, &user.username);
    let may_manage = admin.managed_entry(&user.username).await.is_ok();
    let factor = (is_local(&user) || user.second_factor)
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
    add_groups(context, &mut page, &user, may_manage).await?;
    if may_manage {
        page.heading("access");
        if is_local(&user) {
            page.form(Form::post("set_password").password("new_password").required());
        }
        if user.second_factor {
            page.form(Form::post("reset_factor").grave());
        }
        page.form(if user.locked { Form::post("unlock") } else { Form::post("lock").grave() });
        page.form(Form::post("delete_user").grave());
    }
    Ok(page)
}

/// The user's groups, and a form for the others to which this administrator may add them.
async fn add_groups(context: &PageContext<'_>, page: &mut Page, user: &User, may_manage: bool) -> Result<()> {
    let admin = context.admin();
    let may_change = |centre: &str| if centre == GLOBAL { may_manage } else { admin.manages(Some(centre)) };
    let button = |group: &String| {
        let (centre, _) = group.split_once('/')?;
        may_change(centre).then(|| Cell::button("leave_group", group))
    };
    let rows = user.groups.iter().map(|group| [group.as_str().into(), button(group).into()]);
    let synced = user
        .synced_groups
        .iter()
        .map(|group| [group.as_str().into(), context.words.get("from_source").into()]);
    page.heading("groups").table("groups", ["group", ACTIONS], rows.chain(synced));

    let joined: HashSet<_> = user.groups.iter().collect();
    let mut others = Vec::new();
    for centre in admin.centres().await?.into_iter().filter(|centre| may_change(centre)) {
        let names = admin.groups(&centre).await?;
        let groups = names.iter().map(|name| format!("{centre}/{name}"));
        others.extend(groups.filter(|group| !joined.contains(group)));
    }
    if !others.is_empty() {
        page.form(Form::post("join_group").select("group", others, None));
    }
    Ok(())
}

pub async fn change(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let admin = context.admin();
    let name = context.query.require("name")?;
    let unchanged = UserFields::default();
    let fields = match action {
        "save" => typed(context, Some(&admin.user(name).await?)),
        "set_password" => UserFields { password: Some(context.typed("new_password")), ..unchanged },
        "reset_factor" => UserFields { second_factor: Some(false), ..unchanged },
        "lock" => UserFields { locked: Some(true), ..unchanged },
        "unlock" => UserFields { locked: Some(false), ..unchanged },
        "delete_user" => {
            admin.remove_user(name).await?;
            return Ok(Next::Redirect(context.at("/console/users", &[])));
        }
        "join_group" => return set_member(context, &context.typed("group"), name, true).await,
        "leave_group" => return set_member(context, &context.typed("target"), name, false).await,
        _ => return Err(unknown_action()),
    };
    admin.update_user(name, fields).await?;
    Ok(Next::SamePage)
}

/// `group` has the form `CENTRE/NAME`.
async fn set_member(context: &PageContext<'_>, group: &str, username: &str, is_member: bool) -> Result<Next> {
    let (centre, group) = group.split_once('/').unwrap_or_default();
    context.admin().set_member(centre, group, username, is_member).await?;
    Ok(Next::SamePage)
}

fn is_local(user: &User) -> bool {
    user.provider == LOCAL
}

pub fn link(links: &Links, username: &str) -> Cell {
    Cell::link(username, links.to("/console/user", &[("name", username)]))
}

fn state(words: Words, user: &User) -> Cell {
    Cell::badge(words.get(if user.locked { "locked" } else { "active" }), !user.locked)
}

async fn fields(context: &PageContext<'_>, mut form: Form, user: &User) -> Result<Form> {
    let admin = context.admin();
    let address = &user.address;
    if is_local(user) {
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
    let text = |name| Some(context.typed(name));
    let is_domain = context.admin().manages(None);
    let own = |name| text(name).filter(|_| old.is_none_or(is_local));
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
