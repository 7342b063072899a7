//! The registry's organisations: applications, role mappings, and their own certificates.

use super::entities::{certificates, change_certificates};
use crate::accounts::management::Paging;
use crate::base::error::{Refusal, Result};
use crate::profiles::maritime::registry::model::{EntityKind, Organisation, RoleFields};
use crate::profiles::maritime::registry::{Order, Registry, Role};
use crate::storage::directory::{List, place_of_time};
use crate::web::forms::{Desk, Next};
use crate::web::{ACTIONS, Block, Cell, Form, Sheet};

pub fn registry<'a>(desk: &Desk<'a>) -> Result<Registry<'a>> {
    Registry::new(&desk.visit.gateway, desk.rights.registry.clone().unwrap_or_default(), desk.visit.now)
}

pub async fn list(desk: &Desk<'_>) -> Result<Sheet> {
    const COLUMNS: [&str; 4] = ["organisation", "mrn", "country", "since"];
    let registry = registry(desk)?;
    let mut sheet = desk.sheet("registry");
    let by_age = || Order::new("age", |other: &Organisation| place_of_time(other.stamp.created_at));
    if desk.query.get("waiting").is_some() {
        let waiting = found(desk, false, by_age())?;
        desk.stored_list(sheet.heading("applications"), "applications", COLUMNS, waiting, row(desk)).await?;
        return Ok(sheet);
    }
    if registry.caller.has(Role::ApproveOrg) && !desk.is_export() {
        let first = Paging { offset: None, ..desk.paging() }.of(found(desk, false, by_age())?).await?;
        sheet.heading("applications").table("applications", COLUMNS, first.items.into_iter().map(row(desk)));
        if first.next_offset.is_some() {
            sheet.link("all_applications", desk.at("/console/registry", &[("waiting", "1")]));
        }
    }
    let own = registry.caller.organisation;
    let own_first = Order::new(format!("name, after {own:?}"), move |other: &Organisation| {
        format!("{}{}", u8::from(own != Some(other.stamp.id)), other.fields.name)
    });
    let approved = found(desk, true, own_first)?;
    desk.stored_list(sheet.heading("organisations"), "organisations", COLUMNS, approved, row(desk)).await?;
    Ok(sheet)
}

fn found(desk: &Desk<'_>, approved: bool, order: Order<Organisation>) -> Result<List<Organisation>> {
    let registry = registry(desk)?;
    let text = |other: &Organisation| format!("{} {}", other.fields.name, other.fields.mrn);
    Ok(registry.list(desk.search().narrow(registry.organisations(approved, order)?, text)))
}

fn row(desk: &Desk<'_>) -> impl Fn(Organisation) -> [Cell; 4] + use<> {
    let links = desk.links();
    move |Organisation { stamp, fields, .. }| {
        [
            Cell::link(fields.name, links.to("/console/organisation", &[("org", &fields.mrn)])),
            Cell::code(fields.mrn),
            fields.country.into(),
            stamp.created_at.into(),
        ]
    }
}

pub async fn one(desk: &Desk<'_>) -> Result<Sheet> {
    let (registry, org) = (registry(desk)?, desk.query.require("org")?);
    let organisation = match registry.approved(org).await {
        Err(_) if registry.caller.has(Role::ApproveOrg) => registry.applicant(org).await?,
        other => other?,
    };
    let (roles, is_approved) = (registry.roles_in(&organisation).await?, organisation.approved);
    let view = registry.organisation_view(organisation).await?;
    let (mut sheet, fields) = (Sheet::named(desk.words, view.fields.name.clone()), view.fields);
    // An approver must see where an applicant's provider would send people.
    let provider = fields
        .identity_provider_attributes
        .iter()
        .flatten()
        .filter(|one| !one.attribute_name.to_lowercase().contains("secret"));
    sheet.facts([
        ("mrn", Cell::code(fields.mrn)),
        ("email", fields.email.into()),
        ("website", fields.url.into()),
        ("address", fields.address.into()),
        ("country", fields.country.into()),
        (
            "provider",
            Cell::list(provider.map(|one| format!("{} = {}", one.attribute_name, one.attribute_value))),
        ),
    ]);
    if !is_approved {
        sheet
            .form(Form::post("approve"))
            .blocks
            .extend(roles.contains(&Role::SiteAdmin).then(|| Block::Form(Form::post("reject").grave())));
        return Ok(sheet);
    }
    let page = |path, kind: EntityKind| desk.at(path, &[("org", org), ("kind", kind.name())]);
    if roles.is_empty() {
        if registry.caller.has(Role::ApproveOrg) {
            sheet.link("first_user", page("/console/entity", EntityKind::User));
        }
        return Ok(sheet);
    }
    let kinds = EntityKind::ALL
        .map(|kind| Cell::link(desk.words.get(kind.plural()), page("/console/entities", kind)));
    sheet.heading("entities").add(Block::Links(kinds.into()));
    let is_admin = roles.contains(&Role::OrgAdmin);
    let mappings = registry.role_mappings(org).await?.into_iter().map(|mapping| {
        let delete = is_admin.then(|| Cell::button("delete_mapping", mapping.fields.describe()));
        [mapping.fields.permission.into(), Cell::code(mapping.fields.role_name.name()), delete.into()]
    });
    sheet.heading("mappings").table("mappings", ["permission", "role", ACTIONS], mappings);
    if is_admin {
        let grantable = Role::ALL
            .into_iter()
            .rev()
            .filter(|role| *role >= Role::OrgAdmin || roles.contains(&Role::SiteAdmin));
        sheet.form(Form::post("add_mapping").blank("permission").required().select(
            "role",
            grantable.map(Role::name),
            None,
        ));
    }
    certificates(desk, &mut sheet, view.certificates, is_admin);
    if roles.contains(&Role::SiteAdmin) {
        sheet.heading("removal").form(Form::post("delete_organisation").grave());
    }
    Ok(sheet)
}

pub async fn change(desk: &Desk<'_>, action: &str) -> Result<Next> {
    let (registry, org) = (registry(desk)?, desk.query.require("org")?);
    match action {
        "approve" => drop(registry.approve(org).await?),
        "reject" | "delete_organisation" => {
            if action == "reject" {
                registry.applicant(org).await?;
            }
            return registry
                .delete_organisation(org)
                .await
                .map(|()| Next::Page(desk.at("/console/registry", &[])));
        }
        "add_mapping" => {
            let role_name = Role::ALL
                .into_iter()
                .find(|role| role.name() == desk.typed("role"))
                .ok_or_else(|| Refusal::not_found("such role"))?;
            registry
                .save_role(org, None, RoleFields { role_name, permission: desk.typed("permission") })
                .await?;
        }
        "delete_mapping" => {
            for mapping in registry.role_mappings(org).await? {
                if mapping.fields.describe() == desk.typed("target") {
                    registry.delete_role(org, &mapping.stamp.id.to_string()).await?;
                }
            }
        }
        _ => return change_certificates(desk, action, org, None).await,
    }
    Ok(Next::SamePage)
}
