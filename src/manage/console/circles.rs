//! The console's first page: the circles, and whether a service and a provider meet.

use std::sync::Arc;

use super::attention::Attention;
use super::partners::{MAX_CIRCLES_OF_ONE, abridged};
use super::picture::{Layout, Picture};
use super::snapshots::{Roster, Side, Snapshots};
use crate::base::error::Result;
use crate::base::memo::blocking;
use crate::trust::{Assertable, Meeting, ProviderRole, Role, ServiceRole, Trust};
use crate::web::forms::Desk;
use crate::web::{Block, Cell, Form, Input, Sheet};

/// Which circles of each network are drawn.
#[derive(PartialEq)]
struct Selection {
    /// Part of a name, in lower case.
    query: String,
    offset: usize,
}

/// One network's share of a [`Selection`].
struct Drawn {
    matching: usize,
    layout: Layout,
}

pub async fn show(desk: &Desk<'_>) -> Result<Sheet> {
    let mut sheet = desk.sheet("circles");
    let snapshots = Snapshots::current(desk);
    let roster = snapshots.roster(desk, None).await?;
    let form = Form::get("do_they_meet")
        .field(
            "service",
            suggestions::<ServiceRole>(desk, &snapshots, &roster.value),
            desk.query.get("service").unwrap_or_default(),
        )
        .field(
            "provider",
            suggestions::<ProviderRole>(desk, &snapshots, &roster.value),
            desk.query.get("provider").unwrap_or_default(),
        );
    if let Some((service, provider)) = desk.query.get("service").zip(desk.query.get("provider")) {
        sheet.form(form);
        for trust in &snapshots.trusts {
            let service = id_of::<ServiceRole>(desk, trust, service).await?;
            let provider = id_of::<ProviderRole>(desk, trust, provider).await?;
            explain(desk, &mut sheet, trust, &service, &provider);
        }
        sheet.link("all_circles", desk.at("/console", &[]));
        return Ok(sheet);
    }
    if let count @ 1.. = Attention::current(desk).await?.count {
        sheet
            .add(Block::Warning(desk.words.with("attention_count", count)))
            .link("see_attention", desk.at("/console/partners", &[]));
    }
    sheet.text("circles_note");
    pictures(desk, &mut sheet, &snapshots).await?;
    sheet.heading("meeting").form(form);
    Ok(sheet)
}

async fn pictures(desk: &Desk<'_>, sheet: &mut Sheet, snapshots: &Snapshots) -> Result<()> {
    let words = desk.words;
    let query = desk.query.get("q").unwrap_or_default();
    let offset: usize = desk.query.get("offset").and_then(|offset| offset.parse().ok()).unwrap_or(0);
    if snapshots.trusts.iter().any(|trust| trust.circles().len() > PAGE) {
        sheet.form(Form::get("search").field("q", Input::Line("search", "off"), query));
    }
    let selection = Selection { query: query.trim().to_lowercase(), offset };
    let drawn = snapshots.derive(desk, "pictures", selection, draw).await?;
    for (trust, Drawn { matching, layout }) in snapshots.trusts.iter().zip(&drawn.value) {
        sheet.add(Block::Heading(words.with("network_named", &trust.network)));
        if layout.circles.is_empty() {
            sheet.text("nothing");
            continue;
        }
        if *matching > layout.circles.len() {
            let range = format!("{}–{} / {matching}", offset + 1, offset + layout.circles.len());
            sheet.add(Block::Text(words.with("circles_shown", range)));
        }
        sheet.drawing(&Picture::of(desk, trust, layout))?;
    }
    let from =
        |key, offset: usize| Cell::link(words.get(key), desk.here(&[("offset", Some(&offset.to_string()))]));
    let mut links = Vec::new();
    if offset > 0 {
        links.push(from("previous", offset.saturating_sub(PAGE)));
    }
    if drawn.value.iter().any(|drawn| drawn.matching.saturating_sub(offset) > PAGE) {
        links.push(from("next", offset + PAGE));
    }
    if !links.is_empty() {
        sheet.add(Block::Links(links));
    }
    Ok(())
}

fn draw(snapshots: &Snapshots, selection: &Selection) -> Vec<Drawn> {
    let network = |trust: &Arc<Trust>| {
        let matching: Vec<_> =
            trust.circles().filter(|circle| circle.name.to_lowercase().contains(&selection.query)).collect();
        let page: Vec<_> = matching.iter().copied().skip(selection.offset).take(PAGE).collect();
        Drawn { matching: matching.len(), layout: Layout::of(trust, &page) }
    };
    snapshots.trusts.iter().map(network).collect()
}

fn explain(desk: &Desk<'_>, sheet: &mut Sheet, trust: &Trust, service: &str, provider: &str) {
    let words = desk.words;
    sheet.add(Block::Heading(words.with("network_named", &trust.network)));
    let meeting: Meeting = match trust.meet(service, provider, desk.visit.now) {
        Ok(meeting) => meeting,
        Err(refusal) => {
            let cause = format!("{}: {}", refusal.partner.unwrap_or_default(), refusal.detail);
            sheet.facts([("outcome", Cell::badge(words.get("meet_no"), false)), ("cause", cause.into())]);
            return;
        }
    };
    let centre =
        trust.service_settings(service).centre.as_ref().map(|centre| words.with("admits_by_centre", centre));
    sheet.facts([
        ("outcome", Cell::badge(words.get("meet_yes"), true)),
        ("circles", abridged(&meeting.circles, MAX_CIRCLES_OF_ONE)),
        ("centre", centre.into()),
    ]);
    let rows = trust.released(&meeting).into_iter().map(|released| {
        let limit = match released.assertable {
            Assertable::Any => Cell::default(),
            Assertable::Fitting(patterns) => words.with("only_fitting", patterns.join(", ")).into(),
            Assertable::None => words.get("not_assertable").into(),
        };
        [Cell::code(released.name), Cell::code(released.wire_name), released.scope.into(), limit]
    });
    sheet.table("released", ["released", "sent_as", "scope", "limit"], rows);
}

/// The operator's own partners first; a feed's thousands can be typed.
fn suggestions<R: Role>(desk: &Desk<'_>, snapshots: &Snapshots, roster: &Roster) -> Input {
    let members = roster.iter().filter(|listed| listed.side == Side::of::<R>() && !listed.is_in_no_circle);
    let parties = members.filter_map(|listed| snapshots.find::<R>(&listed.id)).take(MAX_SUGGESTED);
    Input::Suggested(
        parties.map(|party| (party.id.clone(), party.name(desk.words.language).into())).collect(),
    )
}

/// What was typed may be an ID, or a name that only one partner has.
async fn id_of<R: Role + 'static>(desk: &Desk<'_>, trust: &Arc<Trust>, typed: &str) -> Result<String> {
    let typed = typed.trim().to_owned();
    if trust.find::<R>(&typed).is_some() {
        return Ok(typed);
    }
    let trust = Arc::clone(trust);
    let language = desk.words.language;
    blocking(move || {
        let wanted = typed.to_lowercase();
        let named: Vec<_> = trust
            .members::<R>()
            .filter(|party| party.name(language).to_lowercase() == wanted)
            .take(2)
            .collect();
        match named.as_slice() {
            [only] => only.id.clone(),
            _ => typed,
        }
    })
    .await
}

/// Circles in one picture.
const PAGE: usize = 12;
const MAX_SUGGESTED: usize = 200;
