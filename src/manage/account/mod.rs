//! `/account`: a person's own pages.

mod credentials;
pub mod reset;

use crate::accounts::{User, is_brokered};
use crate::base::error::{Refusal, Result};
use crate::broker::{Initiator, Logout, Session, Step};
use crate::profiles::openwis::manage::favourites;
use crate::trust::{OWN_PAGES, ProviderRole, ServiceRole};
use crate::web::forms::{Next, PageContext, unknown_action};
use crate::web::{ACTIONS, Block, Cell, Form, Page, Request, Response};

pub async fn route(request: &Request, page: &str) -> Result<Response> {
    let Some(mut context) = PageContext::open(request).await? else {
        return PageContext::sign_in(request).await;
    };
    let is_local = !is_brokered(&context.visitor.account.entry);
    let parts = [
        Some(("account", "/account", page.is_empty())),
        Some(("favourites", "/account/favourites", ["favourites", "email", "ftp"].contains(&page))),
        is_local.then_some(("security", "/account/security", page == "security")),
        (context.rights.is_administrator() && request.network.settings.console)
            .then_some(("console", "/console", false)),
    ];
    context.menu = parts.into_iter().flatten().collect();
    let context = &context;
    match page {
        "" => {
            context
                .serve(async || overview(context).await, async |action| end_sessions(context, action).await)
                .await
        }
        "favourites" | "email" | "ftp" => {
            context
                .serve(
                    async || favourites::show(context, page).await,
                    async |action| favourites::act(context, page, action).await,
                )
                .await
        }
        "security" if is_local => {
            context
                .serve(
                    async || credentials::show(context).await,
                    async |action| credentials::act(context, action).await,
                )
                .await
        }
        _ => Err(Refusal::not_found("such page")),
    }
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
