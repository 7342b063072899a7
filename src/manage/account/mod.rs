//! `/account`: a person's own pages.

mod credentials;
pub mod reset;

use super::Extensions;
use super::pages::{self, Audience, Route, Section};
use crate::accounts::User;
use crate::accounts::management::AdminScope;
use crate::base::error::{Refusal, Result};
use crate::broker::{Initiator, Logout, Session, Step};
use crate::trust::{OWN_PAGES, ProviderRole, ServiceRole};
use crate::web::forms::{GraveAction, MenuEntry, Next, PageContext, unknown_action};
use crate::web::{ACTIONS, Block, Cell, Form, Page, Request, Response};

pub async fn route(request: &Request, page: &str) -> Result<Response> {
    let Some(mut context) = PageContext::open(request).await? else {
        return PageContext::sign_in(request).await;
    };
    let path = if page.is_empty() { "/account".into() } else { format!("/account/{page}") };
    let route = pages::navigate(&mut context, &sections(request), &path).await?;
    if is_administrator(&context).await? && request.network.settings.console {
        context.menu.push(MenuEntry { name: "console", path: "/console", is_current: false });
    }
    let route = route.ok_or_else(|| Refusal::not_found("such page"))?;
    route.serve(&context).await
}

/// In the order of the menu.
fn sections(request: &Request) -> Vec<Section> {
    let home = Route::new("/account", |context| Box::pin(overview(context)))
        .with_actions(|context, action| Box::pin(end_sessions(context, action)), GRAVE_ACTIONS);
    let security = Route::new("/account/security", |context| Box::pin(credentials::show(context)))
        .with_actions(|context, action| Box::pin(credentials::act(context, action)), &[]);
    let mut sections = vec![Section { name: "account", audience: Audience::Everyone, routes: vec![home] }];
    sections.extend_from_slice(&Extensions::of(&request.gateway).account_sections);
    sections.push(Section { name: "security", audience: Audience::LocalAccounts, routes: vec![security] });
    sections
}

async fn is_administrator(context: &PageContext<'_>) -> Result<bool> {
    for profile in &context.request.gateway.profiles {
        if profile.is_administrator(context.request, &context.visitor.account).await? {
            return Ok(true);
        }
    }
    Ok(context.caller.manages != AdminScope::Nothing)
}

async fn overview(context: &PageContext<'_>) -> Result<Page> {
    let (account, trust, words) = (&context.visitor.account, context.request.trust(), context.words);
    let mut page = context.page("account");
    let is_ours = |name: &str| !name.starts_with(crate::identity::PROFILE_CLAIM);
    let mut held: Vec<_> = account.attributes.iter().filter(|(_, values)| !values.is_empty()).collect();
    held.sort_by_key(|(name, _)| {
        (FIRST.iter().position(|first| first == name).unwrap_or(FIRST.len()), !is_ours(name))
    });
    let held = held.into_iter().map(|(name, values)| (words.attribute(name), Cell::list(values)));
    let home = User::of(&account.entry).centre.map(|centre| (words.get("centre").into(), centre.into()));
    page.heading("held").add(Block::Facts(held.chain(home).collect()));

    let sessions = Session::of_person(context.request, &account.person).await?;
    let participants = sessions
        .iter()
        .flat_map(|session| &session.participants)
        .filter(|participant| participant.service != OWN_PAGES);
    let mut told = std::collections::BTreeMap::<_, std::collections::BTreeSet<_>>::new();
    for (participant, names) in
        participants.filter_map(|participant| Some((participant, participant.told.as_ref()?)))
    {
        told.entry(&participant.service)
            .or_default()
            .extend(names.iter().map(String::as_str).chain(["id"]).map(|name| words.attribute(name)));
    }
    let service_name = |id: &str| {
        trust.find::<ServiceRole>(id).map_or(id, |service| service.name(words.language)).to_owned()
    };
    page.heading("told").text("told_note");
    page.table(
        "told",
        ["service", "released"],
        told.into_iter().map(|(id, names)| [service_name(id).into(), Cell::list(names)]),
    );

    let row = |session: &Session| {
        let provider = &session.sign_in.provider;
        let provider = trust
            .find::<ProviderRole>(provider)
            .map_or(provider.as_str(), |provider| provider.name(words.language));
        let end = match session.id == context.visitor.session.id {
            true => Cell::link(words.get("end_this_session"), context.at("/logout", &[])),
            false => Cell::button("end_session", session.handle()),
        };
        [session.sign_in.accepted.into(), session.last_used().into(), provider.into(), end]
    };
    page.heading("sessions").table(
        "sessions",
        ["signed_in", "last_used", "provider", ACTIONS],
        sessions.iter().rev().map(row),
    );
    page.form(Form::post("end_all_sessions").grave());
    Ok(page)
}

async fn end_sessions(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let (request, account) = (context.request, &context.visitor.account);
    let sessions = Session::of_person(request, &account.person).await?;
    match action {
        "end_session" => {
            let ids: Vec<_> = sessions
                .into_iter()
                .filter(|session| session.handle() == context.typed("target"))
                .map(|session| session.id)
                .collect();
            // That browser is not here, so its partners are told over the back channel alone.
            crate::protocols::single_logout::start(
                request,
                Logout::begin(request, &ids, Initiator::Person).await?,
            )
            .await?;
            Ok(Next::SamePage)
        }
        "end_all_sessions" => {
            context.admin().end_own_sessions(account).await?;
            let ids: Vec<_> = sessions
                .into_iter()
                .map(|session| session.id)
                .chain([context.visitor.session.id.clone()])
                .collect();
            Ok(Next::Step(Step::Logout(Logout::begin(request, &ids, Initiator::Person).await?)))
        }
        _ => Err(unknown_action()),
    }
}

const FIRST: [&str; 5] = ["display_name", "username", "email", "given_name", "surname"];

const GRAVE_ACTIONS: &[GraveAction] = &[
    GraveAction::new("end_session", "ask_end_session"),
    GraveAction::new("end_all_sessions", "ask_end_all_sessions"),
];
