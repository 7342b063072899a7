//! Checks a partner's pasted metadata, and says what to add to the files. Writes nothing.

use super::partners::{describe_provider, describe_service};
use crate::base::error::{Refusal, Result};
use crate::platform::http_client::AddressPolicy;
use crate::trust::{Metadata, file_name_for};
use crate::web::forms::PageContext;
use crate::web::{Block, Form, Input, Page};

pub fn form(context: &PageContext<'_>) -> Page {
    let mut page = context.page("add_partner");
    let catalogue = context.request.gateway.federation.catalogue();
    let circles =
        catalogue.circles.iter().filter(|circle| circle.has_file).map(|circle| circle.name.as_str());
    let form =
        Form::post("check_metadata").field("metadata", Input::Area, context.typed("metadata")).required();
    let form = if catalogue.circles.len() <= MAX_CHOICES {
        form.select("circle", circles, context.form.get("circle"))
    } else {
        form.text("circle", context.form.get("circle")).required()
    };
    page.text("paste_note").form(form);
    page
}

pub fn check(context: &PageContext<'_>) -> Result<Page> {
    let gateway = &context.request.gateway;
    let words = context.words;
    let now = context.request.now;
    let text = context.typed("metadata");
    let mut metadata =
        Metadata::load(text.trim_start_matches('\u{feff}').trim(), None, AddressPolicy::Anywhere, now)?
            .require_current(now)?;
    metadata.skip_own(&gateway.config.own_entity_ids());
    if metadata.entity_ids.len() + metadata.skipped.len() > MAX_ENTITIES {
        return Err(Refusal::invalid("metadata", words.with("paste_too_many", MAX_ENTITIES)));
    }
    let mut page = context.page("add_partner");
    for skipped in &metadata.skipped {
        page.add(Block::Warning(format!("{}: {}", skipped.entity_id, skipped.reason)));
    }
    let mut providers = Vec::new();
    let mut services = Vec::new();
    let known = gateway.federation.catalogue();
    for id in &metadata.entity_ids {
        if known.members.knows(id) {
            page.add(Block::Warning(words.with("paste_known", id)));
        }
        if let Some(provider) = metadata.members.providers.get(id) {
            page.add(Block::Heading(format!(
                "{} · {}",
                words.get("provider"),
                provider.name(words.language)
            )));
            describe_provider(context, &mut page, provider);
            providers.push(id);
        }
        if let Some(service) = metadata.members.services.get(id) {
            page.add(Block::Heading(format!("{} · {}", words.get("service"), service.name(words.language))));
            describe_service(context, &mut page, service);
            services.push(id);
        }
    }
    if let Some(first) = metadata.entity_ids.first() {
        page.heading("paste_steps");
        let is_its_file = |path: &std::path::PathBuf| path.ends_with(file_name_for(first));
        if !metadata.entity_ids.iter().any(|id| known.members.knows(id))
            || known.stamps.keys().any(is_its_file)
        {
            page.text("paste_file").add(Block::Code(format!("metadata/{}", file_name_for(first))));
        }
        let file = format!("circles/{}.toml", context.form.get("circle").unwrap_or("NAME"));
        for (key, ids) in
            [("providers", providers), ("services", services)].into_iter().filter(|(_, ids)| !ids.is_empty())
        {
            let lines: Vec<_> =
                ids.into_iter().map(|id| format!("{},", toml::Value::from(id.as_str()))).collect();
            page.add(Block::Text(words.with("paste_line", format!("{file}, {key} = […]"))))
                .add(Block::Code(lines.join("\n")));
        }
    }
    page.heading("paste_again").blocks.extend(form(context).blocks);
    Ok(page)
}

/// Among more circles, the name is typed.
const MAX_CHOICES: usize = 300;
const MAX_ENTITIES: usize = 20;
