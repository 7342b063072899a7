//! An organisation's users, vessels, services, devices and MMSes, and their certificates.

use super::registry;
use crate::base::error::{Refusal, Result};
use crate::profiles::maritime::pki::REASONS;
use crate::profiles::maritime::registry::model::{Attribute, Entity, EntityFields, EntityKind, VesselLink};
use crate::profiles::maritime::registry::{CertificateView, Order, Registry, Role, SHIP_ATTRIBUTES, Whose};
use crate::web::forms::{GraveAction, Links, Next, PageContext, unknown_action};
use crate::web::{Block, Cell, Form, Input, Page};

pub async fn list(context: &PageContext<'_>) -> Result<Page> {
    let (registry, (org, kind)) = (registry(context).await?, place(context)?);
    let by_mrn = Order::new("mrn", |entity: &Entity| entity.fields.mrn.clone());
    let (organisation, entities) = registry.entities(org, kind, by_mrn).await?;
    let mut page = context.page(kind.plural());
    page.facts([(
        "organisation",
        Cell::link(&organisation.fields.name, context.at("/console/organisation", &[("org", org)])),
    )]);
    if registry.roles_in(&organisation).await?.contains(&kind.admin()) {
        page.link("new_entity", context.at("/console/entity", &[("org", org), ("kind", kind.name())]));
    }
    let text = |entity: &Entity| format!("{} {}", entity.fields.display_name(), entity.fields.mrn);
    let entities = registry.list(context.search().narrow(entities, text));
    let links = context.links();
    let org = org.to_owned();
    let row = move |entity: Entity| {
        let name = Some(entity.fields.display_name())
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| entity.fields.mrn.clone());
        [
            Cell::link(name, address(&links, &org, kind, &entity.fields.mrn)),
            Cell::code(entity.fields.mrn),
            entity.fields.permissions.into(),
        ]
    };
    context
        .stored_list(&mut page, kind.plural(), ["display_name", "mrn", "permissions"], entities, row)
        .await?;
    Ok(page)
}

/// Without `mrn`, the form for a new one.
pub async fn one(context: &PageContext<'_>) -> Result<Page> {
    let (registry, (org, kind)) = (registry(context).await?, place(context)?);
    let Some(mrn) = context.query.get("mrn") else {
        let organisation = registry.approved(org).await?;
        let start =
            format!("urn:mrn:mcp:{}:{}:{}:", kind.name(), registry.settings.ipid, organisation.short_name);
        let mut page = Page::named(
            context.words,
            format!("{} · {}", context.words.get(kind.plural()), context.words.get("new_entity")),
        );
        page.facts([("organisation", organisation.fields.name.into())]);
        page.form(form(
            Form::post("register").text("mrn", Some(start)).required(),
            kind,
            &EntityFields::default(),
        ));
        return Ok(page);
    };
    let (organisation, entity) = registry.entity(org, kind, mrn, Role::User).await?;
    let is_admin = registry.roles_in(&organisation).await?.contains(&kind.admin());
    let view = registry.entity_view(&organisation, entity).await?;
    let mut page = Page::named(
        context.words,
        Some(view.fields.display_name()).filter(|name| !name.is_empty()).unwrap_or_else(|| mrn.into()),
    );
    page.facts([
        ("mrn", Cell::code(mrn)),
        (
            "organisation",
            Cell::link(&organisation.fields.name, context.at("/console/organisation", &[("org", org)])),
        ),
        ("permissions", view.fields.permissions.as_deref().into()),
        ("client_id", view.oidc_client_id.map(Cell::code).into()),
        ("client_secret", view.oidc_client_secret.map(Cell::code).into()),
    ]);
    if is_admin && !(kind == EntityKind::User && organisation.is_federated()) {
        page.heading("details").form(form(Form::post("save"), kind, &view.fields));
    }
    certificates(context, &mut page, view.certificates, is_admin);
    if is_admin {
        page.heading("removal").form(Form::post("delete_entity").grave());
    }
    Ok(page)
}

pub async fn change(context: &PageContext<'_>, action: &str) -> Result<Next> {
    let (registry, (org, kind), mrn) =
        (registry(context).await?, place(context)?, context.query.require("mrn"));
    match action {
        "register" => {
            let fields =
                typed(context, EntityFields { mrn: context.typed("mrn"), ..EntityFields::default() });
            let made = registry.create_entity(org, kind, fields, None).await?.fields.mrn;
            // An approver makes the first user of an organisation that they cannot look into.
            let may_see = registry.organisation_for(org, Role::User).await.is_ok();
            Ok(Next::Redirect(if may_see {
                address(&context.links(), org, kind, &made)
            } else {
                context.at("/console/registry", &[])
            }))
        }
        "save" => {
            let old = registry.entity(org, kind, mrn?, kind.admin()).await?.1.fields;
            registry
                .update_entity(org, kind, &old.mrn.clone(), typed(context, old))
                .await
                .map(|()| Next::SamePage)
        }
        "delete_entity" => {
            registry.delete_entity(org, kind, mrn?).await?;
            Ok(Next::Redirect(context.at("/console/entities", &[("org", org), ("kind", kind.name())])))
        }
        _ => change_certificates(context, &registry, action, org, Some((kind, mrn?))).await,
    }
}

pub fn certificates(context: &PageContext<'_>, page: &mut Page, all: Vec<CertificateView>, is_admin: bool) {
    let (words, now) = (context.words, context.request.now);
    let is_open = |one: &&CertificateView| {
        now < one.end && one.revoke_reason.as_deref().is_none_or(|reason| reason == "certificatehold")
    };
    let revocable: Vec<_> = all
        .iter()
        .filter(is_open)
        .map(|one| (one.serial_number.clone(), one.serial_number.clone()))
        .collect();
    let rows = all.into_iter().map(|one| {
        let state = match one.revoke_reason {
            Some(reason) => Cell::badge(words.with("revoked_as", reason), false),
            None => Cell::badge(words.get(if now < one.end { "valid" } else { "expired" }), now < one.end),
        };
        [Cell::code(one.serial_number), one.start.into(), one.end.into(), state]
    });
    page.heading("certificates").table("certificates", ["serial", "since", "valid_until", "state"], rows);
    if is_admin {
        page.form(Form::post("issue").field("csr", Input::Area, "").required());
        let revoke = Form::post("revoke").grave().field("serial", Input::Select(revocable.clone()), "");
        page.blocks.extend(
            (!revocable.is_empty())
                .then(|| Block::Form(revoke.select("reason", REASONS.map(|(name, _)| name), None))),
        );
    }
}

pub async fn change_certificates(
    context: &PageContext<'_>,
    registry: &Registry<'_>,
    action: &str,
    org: &str,
    whose: Whose<'_>,
) -> Result<Next> {
    match action {
        "issue" => {
            let (serial, chain) = registry.issue(org, whose, context.typed("csr").as_bytes()).await?;
            let mut page = context.page("issued");
            page.facts([("serial", Cell::code(serial))])
                .text("issued_note")
                .add(Block::Code(chain))
                .link("back", context.here(&[]));
            Ok(Next::Page(page))
        }
        "revoke" => registry
            .revoke(org, whose, &context.typed("serial"), context.request.now, &context.typed("reason"))
            .await
            .map(|()| Next::SamePage),
        _ => Err(unknown_action()),
    }
}

fn place<'a>(context: &'a PageContext<'_>) -> Result<(&'a str, EntityKind)> {
    let kind = EntityKind::ALL.into_iter().find(|kind| context.query.get("kind") == Some(kind.name()));
    Ok((context.query.require("org")?, kind.ok_or_else(|| Refusal::not_found("such kind"))?))
}

fn address(links: &Links, org: &str, kind: EntityKind, mrn: &str) -> String {
    links.to("/console/entity", &[("org", org), ("kind", kind.name()), ("mrn", mrn)])
}

fn form(form: Form, kind: EntityKind, fields: &EntityFields) -> Form {
    let named = |form: Form| form.text("name", fields.name.as_ref()).required();
    let form = match kind {
        EntityKind::User => {
            let form = form
                .text("given_name", fields.first_name.as_ref())
                .required()
                .text("surname", fields.last_name.as_ref())
                .required();
            form.text("email", fields.email.as_ref()).required()
        }
        EntityKind::Vessel => SHIP_ATTRIBUTES.iter().fold(named(form), |form, (name, claim)| {
            form.text(
                claim,
                fields
                    .attributes
                    .iter()
                    .flatten()
                    .rfind(|one| one.attribute_name == *name)
                    .map(|one| &one.attribute_value),
            )
        }),
        EntityKind::Service => named(form)
            .text("domains", fields.cert_domain_name.as_ref())
            .text("aboard", fields.vessel.as_ref().map(|vessel| &vessel.mrn))
            .select(
                "access_type",
                ["", "confidential", "public", "bearer-only"],
                fields.oidc_access_type.as_deref(),
            )
            .text("redirect_uri", fields.oidc_redirect_uri.as_ref()),
        EntityKind::Device => named(form),
        EntityKind::Mms => named(form).text("website", fields.url.as_ref()).required(),
    };
    form.text("permissions", fields.permissions.as_ref())
}

/// What the form does not show stays as it was. The registry drops what the kind does not have.
fn typed(context: &PageContext<'_>, old: EntityFields) -> EntityFields {
    let (text, mut attributes) =
        (|name| context.form.owned(name), old.attributes.clone().unwrap_or_default());
    for (name, claim) in SHIP_ATTRIBUTES {
        let shown = attributes.iter().rposition(|one| one.attribute_name == name);
        let (start, end) = shown
            .map(|position| attributes.remove(position))
            .map_or((None, None), |one| (one.start, one.end));
        attributes.extend(text(claim).map(|attribute_value| Attribute {
            attribute_name: name.into(),
            attribute_value,
            start,
            end,
        }));
    }
    EntityFields {
        name: text("name"),
        first_name: text("given_name"),
        last_name: text("surname"),
        email: text("email"),
        url: text("website"),
        permissions: text("permissions"),
        cert_domain_name: text("domains"),
        vessel: text("aboard").map(|mrn| VesselLink { mrn }),
        oidc_access_type: text("access_type"),
        oidc_redirect_uri: text("redirect_uri"),
        attributes: Some(attributes),
        ..old
    }
}

pub const GRAVE_ACTIONS: &[GraveAction] = &[
    GraveAction::new("delete_entity", "ask_delete_entity"),
    GraveAction::new("revoke", "ask_revoke").about("serial"),
];
