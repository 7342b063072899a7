//! `/console`: pages for administrators. Every change goes through `admin` or `registry`, whose role
//! checks are those of the API.

mod attention;
mod audit;
mod circles;
mod entities;
mod groups;
mod logins;
mod organisations;
mod partners;
mod paste;
mod picture;
mod quotas;
mod snapshots;
mod trial;
mod users;

pub use self::trial::show as show_trial;
use crate::accounts::management::Reach;
use crate::base::error::{Refusal, Result};
use crate::broker::Step;
use crate::web::forms::{Desk, Next, unknown_action};
use crate::web::{self, Sheet, Visit};

/// Who a part of the console is for.
#[derive(Clone, Copy)]
enum Audience {
    Domain,
    Centres,
    Registry,
}

/// Each part's name, audience and pages; the menu leads to the first.
const PARTS: [(&str, Audience, &[&str]); 7] = [
    ("circles", Audience::Domain, &["/console"]),
    (
        "partners",
        Audience::Domain,
        &["/console/partners", "/console/partner", "/console/feed", "/console/add"],
    ),
    ("logins", Audience::Domain, &["/console/logins"]),
    ("users", Audience::Centres, &["/console/users", "/console/user", "/console/new-user"]),
    (
        "centres",
        Audience::Centres,
        &["/console/centres", "/console/centre", "/console/group", "/console/quotas", "/console/quota"],
    ),
    (
        "registry",
        Audience::Registry,
        &["/console/registry", "/console/organisation", "/console/entities", "/console/entity"],
    ),
    ("audit", Audience::Centres, &["/console/audit"]),
];

pub async fn route(visit: &Visit) -> Result<Step> {
    let path = visit.own_path().trim_end_matches('/');
    let Some(desk) = open(visit, path).await? else { return Desk::sign_in(visit).await };
    match desk.menu.first() {
        _ if desk.menu.iter().any(|(_, _, is_current)| *is_current) => {
            desk.serve(
                async || Box::pin(show(&desk, path)).await,
                async |action| Box::pin(act(&desk, path, action)).await,
            )
            .await
        }
        Some((_, first, _)) if path == "/console" && !visit.is_post() => {
            Ok(web::redirect(&desk.at(first, &[])).into())
        }
        _ if PARTS.iter().any(|(_, _, pages)| pages.contains(&path)) => Err(forbidden(&desk)),
        _ => Err(Refusal::not_found("such page")),
    }
}

/// `None` if no one is signed in. The menu holds only the parts that the administrator may use.
async fn open<'a>(visit: &'a Visit, path: &str) -> Result<Option<Desk<'a>>> {
    let Some(mut desk) = Desk::open(visit).await? else { return Ok(None) };
    if !desk.rights.is_administrator() {
        return Err(forbidden(&desk));
    }
    desk.visitor.session.sign_in.require_fit_to_administer(visit)?;
    let parts = PARTS.iter().filter(|(_, audience, _)| match audience {
        Audience::Domain => desk.rights.accounts.manages == Reach::Domain,
        Audience::Centres => desk.rights.accounts.manages != Reach::Nothing,
        Audience::Registry => desk.rights.registry.is_some(),
    });
    desk.menu =
        parts.filter_map(|(name, _, pages)| Some((*name, *pages.first()?, pages.contains(&path)))).collect();
    Ok(Some(desk))
}

async fn show(desk: &Desk<'_>, path: &str) -> Result<Sheet> {
    match path.trim_start_matches("/console") {
        "" => circles::show(desk).await,
        "/partners" => partners::list(desk).await,
        "/partner" => partners::one(desk),
        "/feed" => partners::feed(desk),
        "/add" => Ok(paste::form(desk)),
        "/logins" => logins::show(desk).await,
        "/users" => users::list(desk).await,
        "/user" => users::one(desk).await,
        "/new-user" => users::blank(desk).await,
        "/centres" => groups::centres(desk).await,
        "/centre" => groups::centre(desk).await,
        "/group" => groups::group(desk).await,
        "/quotas" => quotas::list(desk).await,
        "/quota" => quotas::one(desk).await,
        "/registry" => organisations::list(desk).await,
        "/organisation" => organisations::one(desk).await,
        "/entities" => entities::list(desk).await,
        "/entity" => entities::one(desk).await,
        "/audit" => audit::list(desk).await,
        _ => Err(Refusal::not_found("such page")),
    }
}

async fn act(desk: &Desk<'_>, path: &str, action: &str) -> Result<Next> {
    match path.trim_start_matches("/console") {
        "/partner" if action == "test_provider" => trial::begin(desk).await,
        "/add" => paste::check(desk).map(Next::Sheet),
        "/user" => users::change(desk, action).await,
        "/new-user" => users::create(desk).await,
        "/centres" | "/centre" | "/group" => groups::change(desk, action).await,
        "/quota" => quotas::change(desk, action).await,
        "/organisation" => organisations::change(desk, action).await,
        "/entity" => entities::change(desk, action).await,
        _ => Err(unknown_action()),
    }
}

fn forbidden(desk: &Desk<'_>) -> Refusal {
    Refusal::forbidden("this part of the console is not for this person").by(&desk.rights.accounts.name)
}
