//! `/console`: pages for administrators. Every change goes through `admin` or `registry`, whose role
//! checks are those of the API.

mod attention;
mod audit;
mod circles;
mod groups;
mod logins;
mod partners;
mod paste;
mod picture;
mod snapshots;
mod trial;
mod users;

pub use self::trial::show as show_trial;
use crate::accounts::management::AdminScope;
use crate::base::error::{Refusal, Result};
use crate::profiles::maritime::console::{entities, organisations};
use crate::profiles::openwis::manage::quotas;
use crate::web::forms::{Next, PageContext, unknown_action};
use crate::web::{self, Page, Request, Response};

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

pub async fn route(request: &Request) -> Result<Response> {
    let path = request.own_path().trim_end_matches('/');
    let Some(context) = open(request, path).await? else { return PageContext::sign_in(request).await };
    match context.menu.first() {
        _ if context.menu.iter().any(|(_, _, is_current)| *is_current) => {
            context
                .serve(
                    async || Box::pin(show(&context, path)).await,
                    async |action| Box::pin(act(&context, path, action)).await,
                )
                .await
        }
        Some((_, first, _)) if path == "/console" && !request.is_post() => {
            Ok(web::redirect(&context.at(first, &[])).into())
        }
        _ if PARTS.iter().any(|(_, _, pages)| pages.contains(&path)) => Err(forbidden(&context)),
        _ => Err(Refusal::not_found("such page")),
    }
}

/// `None` if no one is signed in. The menu holds only the parts that the administrator may use.
async fn open<'a>(request: &'a Request, path: &str) -> Result<Option<PageContext<'a>>> {
    let Some(mut context) = PageContext::open(request).await? else { return Ok(None) };
    if !context.rights.is_administrator() {
        return Err(forbidden(&context));
    }
    context.visitor.session.sign_in.require_fit_to_administer(request)?;
    let parts = PARTS.iter().filter(|(_, audience, _)| match audience {
        Audience::Domain => context.rights.accounts.manages == AdminScope::Domain,
        Audience::Centres => context.rights.accounts.manages != AdminScope::Nothing,
        Audience::Registry => context.rights.registry.is_some(),
    });
    context.menu =
        parts.filter_map(|(name, _, pages)| Some((*name, *pages.first()?, pages.contains(&path)))).collect();
    Ok(Some(context))
}

async fn show(context: &PageContext<'_>, path: &str) -> Result<Page> {
    match path.trim_start_matches("/console") {
        "" => circles::show(context).await,
        "/partners" => partners::list(context).await,
        "/partner" => partners::one(context),
        "/feed" => partners::feed(context),
        "/add" => Ok(paste::form(context)),
        "/logins" => logins::show(context).await,
        "/users" => users::list(context).await,
        "/user" => users::one(context).await,
        "/new-user" => users::blank(context).await,
        "/centres" => groups::centres(context).await,
        "/centre" => groups::centre(context).await,
        "/group" => groups::group(context).await,
        "/quotas" => quotas::list(context).await,
        "/quota" => quotas::one(context).await,
        "/registry" => organisations::list(context).await,
        "/organisation" => organisations::one(context).await,
        "/entities" => entities::list(context).await,
        "/entity" => entities::one(context).await,
        "/audit" => audit::list(context).await,
        _ => Err(Refusal::not_found("such page")),
    }
}

async fn act(context: &PageContext<'_>, path: &str, action: &str) -> Result<Next> {
    match path.trim_start_matches("/console") {
        "/partner" if action == "test_provider" => trial::begin(context).await,
        "/add" => paste::check(context).map(Next::Page),
        "/user" => users::change(context, action).await,
        "/new-user" => users::create(context).await,
        "/centres" | "/centre" | "/group" => groups::change(context, action).await,
        "/quota" => quotas::change(context, action).await,
        "/organisation" => organisations::change(context, action).await,
        "/entity" => entities::change(context, action).await,
        _ => Err(unknown_action()),
    }
}

fn forbidden(context: &PageContext<'_>) -> Refusal {
    Refusal::forbidden("this part of the console is not for this person").by(&context.rights.accounts.name)
}
