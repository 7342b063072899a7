//! Partners and feeds. Trust stays in files, so these pages only read.

use std::collections::BTreeSet;

use super::attention::{Attention, Finding};
use super::snapshots::{Listed, Side, Snapshots};
use crate::accounts::management::Page;
use crate::base::error::{Refusal, Result};
use crate::base::memo::blocking;
use crate::crypto::keys::Certificate;
use crate::trust::{
    Endpoint, OWN_PAGES, Party, Provider, ProviderRole, Role, SamlRole, Service, ServiceRole,
};
use crate::web::forms::Desk;
use crate::web::{Block, Cell, Form, Sheet};

/// One line of the list.
struct Row {
    id: String,
    name: String,
    side: &'static str,
    protocol: &'static str,
    circles: Cell,
}

pub async fn list(desk: &Desk<'_>) -> Result<Sheet> {
    let (mut sheet, words, circle) = (desk.sheet("partners"), desk.words, desk.query.get("circle"));
    if let Some(circle) = circle {
        sheet.title = words.with("circle_named", circle);
    } else if !desk.is_export() && desk.query.get("q").is_none() && desk.query.get("offset").is_none() {
        overview(desk, &mut sheet).await?;
    }
    let snapshots = Snapshots::current(desk);
    let roster = snapshots.roster(desk, circle).await?;
    let paging = desk.paging();
    let most_circles = if desk.is_export() { usize::MAX } else { MAX_CIRCLES };
    let page = blocking(move || {
        let row = |listed: &Listed| match listed.side {
            Side::Provider => Row::of::<ProviderRole>(&snapshots, &listed.id, words.language, most_circles),
            Side::Service => Row::of::<ServiceRole>(&snapshots, &listed.id, words.language, most_circles),
        };
        let text = |listed: &&Listed| {
            let name = match listed.side {
                Side::Provider => {
                    snapshots.find::<ProviderRole>(&listed.id).map(|one| one.name(words.language))
                }
                Side::Service => {
                    snapshots.find::<ServiceRole>(&listed.id).map(|one| one.name(words.language))
                }
            };
            format!("{} {}", listed.id, name.unwrap_or_default())
        };
        let page = paging.among(&roster.value, text);
        let items = page.items.into_iter().filter_map(row).collect();
        Page { items, next_offset: page.next_offset }
    })
    .await?;
    let columns = ["display_name", "side", "protocol", "identifier", "circles"];
    desk.list(&mut sheet, "partners", columns, page, |row: Row| {
        [
            Cell::link(row.name, address(desk, &row.id)),
            words.get(row.side).into(),
            words.get(row.protocol).into(),
            Cell::code(row.id),
            row.circles,
        ]
    });
    Ok(sheet)
}

impl Row {
    fn of<R: Role>(snapshots: &Snapshots, id: &str, language: &str, most_circles: usize) -> Option<Self> {
        let party = snapshots.find::<R>(id)?;
        let circles =
            snapshots.trusts.iter().filter_map(|trust| Some(trust.circles_of(trust.find::<R>(id)?)));
        let names: BTreeSet<_> =
            circles.flatten().take(most_circles.saturating_add(1)).map(|circle| &circle.name).collect();
        Some(Self {
            id: id.into(),
            name: party.name(language).into(),
            side: R::NAME,
            protocol: party.role.protocol(),
            circles: abridged(names, most_circles),
        })
    }
}

/// The first `most` names, and a mark if there are more.
pub fn abridged(names: impl IntoIterator<Item = impl Into<String>>, most: usize) -> Cell {
    let mut names = names.into_iter();
    let mut shown: Vec<String> = names.by_ref().take(most).map(Into::into).collect();
    if names.next().is_some() {
        shown.push("…".into());
    }
    Cell::list(shown)
}

async fn overview(desk: &Desk<'_>, sheet: &mut Sheet) -> Result<()> {
    let words = desk.words;
    let attention = Attention::current(desk).await?;
    sheet.heading("attention");
    let row = |finding: &Finding| {
        let state = if finding.is_fault {
            Cell::badge(words.get("fault"), false)
        } else {
            Cell::warning(words.get("warning"))
        };
        [state, finding.text.as_str().into()]
    };
    if attention.shown.is_empty() {
        sheet.text("attention_none");
    } else {
        sheet.table("attention", ["state", "detail"], attention.shown.iter().map(row));
    }
    if attention.count > attention.shown.len() {
        sheet.add(Block::Text(words.with("attention_more", attention.count - attention.shown.len())));
    }
    let feeds = desk.visit.gateway.federation.feeds();
    let rows = feeds.iter().map(|feed| {
        let state = feed.state();
        let health = Cell::badge(
            words.get(if state.last_error.is_some() { "failing" } else { "good" }),
            state.last_error.is_none(),
        );
        let name = Cell::link(feed.name(), desk.at("/console/feed", &[("name", feed.name())]));
        [
            name,
            health,
            Cell::number(state.entities()),
            Cell::number(state.skipped.len()),
            state.refreshed.into(),
            state.valid_until.into(),
        ]
    });
    sheet.heading("feeds").table(
        "feeds",
        ["feed", "state", "entities", "skipped", "refreshed", "valid_until"],
        rows,
    );
    sheet.heading("providers_and_services").link("add_partner", desk.at("/console/add", &[]));
    Ok(())
}

pub fn one(desk: &Desk<'_>) -> Result<Sheet> {
    let id = desk.query.require("id")?;
    let snapshots = Snapshots::current(desk);
    let provider = snapshots.find::<ProviderRole>(id);
    let service = snapshots.find::<ServiceRole>(id);
    let name = provider
        .map(|provider| provider.name(desk.words.language))
        .or(service.map(|service| service.name(desk.words.language)));
    let mut sheet = Sheet::named(desk.words, name.ok_or_else(|| Refusal::not_found("such partner"))?);
    if let Some(provider) = provider {
        describe_provider(desk, sheet.heading("provider"), provider);
        match desk.visit.trust().meet(OWN_PAGES, id, desk.visit.now) {
            Ok(_) => sheet.text("test_note").form(Form::post("test_provider")),
            Err(_) => sheet.text("test_elsewhere"),
        };
    }
    if let Some(service) = service {
        describe_service(desk, sheet.heading("service"), service);
    }
    Ok(sheet)
}

pub fn feed(desk: &Desk<'_>) -> Result<Sheet> {
    let (name, feeds) = (desk.query.require("name")?, desk.visit.gateway.federation.feeds());
    let feed =
        feeds.iter().find(|feed| feed.name() == name).ok_or_else(|| Refusal::not_found("such feed"))?;
    let (mut sheet, state, settings) =
        (Sheet::named(desk.words, desk.words.with("feed_named", name)), feed.state(), &feed.source.settings);
    let address = settings
        .url
        .as_ref()
        .or(settings.mdq.as_ref())
        .map(|url| format!("{}{}", url.origin().ascii_serialization(), url.path()));
    sheet.blocks.extend(state.last_error.clone().map(Block::Warning));
    let facts = [
        (
            "source",
            Cell::code(
                address.or_else(|| Some(settings.file.as_ref()?.display().to_string())).unwrap_or_default(),
            ),
        ),
        ("entities", Cell::number(state.entities())),
        ("refreshed", state.refreshed.into()),
        ("valid_until", state.valid_until.into()),
    ];
    sheet.facts(
        facts
            .into_iter()
            .chain(feed.source.certificates.iter().map(|key| ("signing_key", fingerprint(desk, key)))),
    );
    let skipped =
        desk.paging().among(&state.skipped, |skipped| format!("{} {}", skipped.entity_id, skipped.reason));
    desk.list(sheet.heading("skipped"), "skipped", ["identifier", "cause"], skipped, |skipped| {
        [Cell::code(&skipped.entity_id), skipped.reason.as_str().into()]
    });
    Ok(sheet)
}

pub fn describe_provider(desk: &Desk<'_>, sheet: &mut Sheet, provider: &Provider) {
    let mut facts = common(desk, provider);
    facts.extend(provider.oidc().into_iter().flat_map(|oidc| {
        [("issuer", Cell::code(oidc.issuer.as_str())), ("client_id", Cell::code(&oidc.client_id))]
    }));
    facts.extend(provider.saml().into_iter().flat_map(|idp| saml_facts(desk, &idp.sign_on, &idp.common)));
    sheet.facts(facts);
}

pub fn describe_service(desk: &Desk<'_>, sheet: &mut Sheet, service: &Service) {
    let mut facts = common(desk, service);
    match service.saml() {
        Some(sp) => facts.extend(saml_facts(desk, &sp.consumers, &sp.common)),
        None => facts
            .extend(service.addresses().into_iter().map(|address| ("login_endpoint", Cell::code(address)))),
    }
    sheet.facts(facts);
}

fn common<R: Role>(desk: &Desk<'_>, party: &Party<R>) -> Vec<(&'static str, Cell)> {
    let trusts = Snapshots::current(desk).trusts;
    let circles = trusts.iter().flat_map(|trust| {
        trust.circles_of(party).map(|circle| format!("{} ({})", circle.name, trust.network))
    });
    vec![
        ("identifier", Cell::code(&party.id)),
        ("protocol", desk.words.get(party.role.protocol()).into()),
        ("feed", trusts.iter().find_map(|trust| trust.feed_of::<R>(&party.id)).into()),
        ("circles", abridged(circles, MAX_CIRCLES_OF_ONE)),
        ("domains", Cell::list(&party.listing.domains)),
        ("valid_until", party.listing.valid_until.into()),
    ]
}

fn saml_facts(desk: &Desk<'_>, login: &[Endpoint], role: &SamlRole) -> Vec<(&'static str, Cell)> {
    let endpoint = |name, endpoint: &Endpoint| {
        (name, Cell::code(format!("{} ({:?})", endpoint.location, endpoint.binding)))
    };
    let endpoints = login
        .iter()
        .map(|one| endpoint("login_endpoint", one))
        .chain(role.logout.iter().map(|one| endpoint("logout_endpoint", one)));
    let keys = role
        .signing
        .iter()
        .map(|key| ("signing_key", key))
        .chain(role.encryption.iter().map(|(key, _)| ("encryption_key", key)));
    endpoints.chain(keys.map(|(name, key)| (name, fingerprint(desk, key)))).collect()
}

fn fingerprint(desk: &Desk<'_>, key: &Certificate) -> Cell {
    let trouble =
        key.weakness().or_else(|| key.expiry_warning(desk.visit.now)).map(|trouble| format!("; {trouble}"));
    Cell::code(format!(
        "SHA-256 {}, {}{}",
        key.fingerprint(),
        desk.words.with("until_day", key.not_after.date_naive()),
        trouble.unwrap_or_default()
    ))
}

pub fn address(desk: &Desk<'_>, id: &str) -> String {
    desk.at("/console/partner", &[("id", id)])
}

/// How many circles a row names.
const MAX_CIRCLES: usize = 10;
/// How many a page about one partner or meeting names.
pub const MAX_CIRCLES_OF_ONE: usize = 100;
