//! `/account`: a person's own pages.

mod credentials;
mod favourites;
pub mod reset;

use crate::accounts::{User, is_brokered};
use crate::base::error::{Refusal, Result};
use crate::broker::{Initiator, Logout, Session, Step};
use crate::trust::{OWN_PAGES, ProviderRole, ServiceRole};
use crate::web::forms::{Desk, Next, unknown_action};
use crate::web::{ACTIONS, Block, Cell, Form, Sheet, Visit};

pub async fn route(visit: &Visit, page: &str) -> Result<Step> {
    let Some(mut desk) = Desk::open(visit).await? else { return Desk::sign_in(visit).await };
    let is_local = !is_brokered(&desk.visitor.account.entry);
    let parts = [
        Some(("account", "/account", page.is_empty())),
        Some(("favourites", "/account/favourites", ["favourites", "email", "ftp"].contains(&page))),
        is_local.then_some(("security", "/account/security", page == "security")),
        (desk.rights.is_administrator() && visit.network.settings.console)
            .then_some(("console", "/console", false)),
    ];
    desk.menu = parts.into_iter().flatten().collect();
    let desk = &desk;
    match page {
        "" => {
            desk.serve(async || overview(desk).await, async |action| end_sessions(desk, action).await).await
        }
        "favourites" | "email" | "ftp" => {
            desk.serve(
                async || favourites::show(desk, page).await,
                async |action| favourites::act(desk, page, action).await,
            )
            .await
        }
        "security" if is_local => {
            desk.serve(
                async || credentials::show(desk).await,
                async |action| credentials::act(desk, action).await,
            )
            .await
        }
        _ => Err(Refusal::not_found("such page")),
    }
}

async fn overview(desk: &Desk<'_>) -> Result<Sheet> {
    let (account, trust, words) = (&desk.visitor.account, desk.visit.trust(), desk.words);
    let mut sheet = desk.sheet("account");
    let is_ours = |name: &str| !name.starts_with(crate::identity::MCP_PREFIX);
    let mut held: Vec<_> = account.attributes.iter().filter(|(_, values)| !values.is_empty()).collect();
    held.sort_by_key(|(name, _)| {
        (FIRST.iter().position(|first| first == name).unwrap_or(FIRST.len()), !is_ours(name))
    });
    let held = held.into_iter().map(|(name, values)| (words.attribute(name), Cell::list(values)));
    let home = User::of(&account.entry).centre.map(|centre| (words.get("centre").into(), centre.into()));
    sheet.heading("held").add(Block::Facts(held.chain(home).collect()));

    let sessions = Session::of_person(desk.visit, &account.person).await?;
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
    sheet.heading("told").text("told_note");
    sheet.table(
        "told",
        ["service", "released"],
        told.into_iter().map(|(id, names)| [service_name(id).into(), Cell::list(names)]),
    );

    let row = |session: &Session| {
        let provider = &session.sign_in.provider;
        let provider = trust
            .find::<ProviderRole>(provider)
            .map_or(provider.as_str(), |provider| provider.name(words.language));
        let end = match session.id == desk.visitor.session.id {
            true => Cell::link(words.get("end_this_session"), desk.at("/logout", &[])),
            false => Cell::button("end_session", session.handle()),
        };
        [session.sign_in.accepted.into(), session.last_used().into(), provider.into(), end]
    };
    sheet.heading("sessions").table(
        "sessions",
        ["signed_in", "last_used", "provider", ACTIONS],
        sessions.iter().rev().map(row),
    );
    sheet.form(Form::post("end_all_sessions").grave());
    Ok(sheet)
}

async fn end_sessions(desk: &Desk<'_>, action: &str) -> Result<Next> {
    let (visit, account) = (desk.visit, &desk.visitor.account);
    let sessions = Session::of_person(visit, &account.person).await?;
    match action {
        "end_session" => {
            let ids: Vec<_> = sessions
                .into_iter()
                .filter(|session| session.handle() == desk.typed("target"))
                .map(|session| session.id)
                .collect();
            // That browser is not here, so its partners are told over the back channel alone.
            crate::protocols::single_logout::start(
                visit,
                Logout::begin(visit, &ids, Initiator::Person).await?,
            )
            .await?;
            Ok(Next::SamePage)
        }
        "end_all_sessions" => {
            desk.admin().end_own_sessions(account).await?;
            let ids: Vec<_> = sessions
                .into_iter()
                .map(|session| session.id)
                .chain([desk.visitor.session.id.clone()])
                .collect();
            Ok(Next::Step(Step::Logout(Logout::begin(visit, &ids, Initiator::Person).await?)))
        }
        _ => Err(unknown_action()),
    }
}

const FIRST: [&str; 5] = ["display_name", "username", "email", "given_name", "surname"];
