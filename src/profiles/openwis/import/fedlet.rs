//! Turns a Fedlet folder (`*.cot` and metadata) into our circle and metadata files.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use crate::accounts::import::ImportReport;
use crate::base::clock::Time;
use crate::base::files::{self, Readers};
use crate::config::{Config, Findings, is_plain_name};
use crate::platform::http_client::AddressPolicy;
use crate::trust::{Catalogue, LOCAL, MAX_METADATA, Metadata, file_name_for};

pub fn import(
    folder: &Path,
    network: &str,
    config: &Config,
    dry_run: bool,
    now: Time,
) -> Result<ImportReport, String> {
    let list =
        |extension| files::list(folder, extension).map_err(|error| format!("{}: {error}", folder.display()));
    let known = Catalogue::load(config, None, now, &mut Findings::default());
    let own_idp = config
        .networks
        .get(network)
        .ok_or_else(|| format!("there is no network `{network}`"))?
        .idp_entity_id();
    let (mut outcome, mut planned) = (ImportReport::default(), Vec::new());
    // The lists that each entity belongs in, with its name there.
    let mut roles: BTreeMap<String, Vec<(&str, String)>> = BTreeMap::new();
    for path in
        list("xml")?.iter().filter(|path| !path.to_string_lossy().to_lowercase().ends_with("-extended.xml"))
    {
        let read = files::read_text(path, MAX_METADATA as u64);
        let loaded = read.and_then(|text| {
            Ok((
                Metadata::load(&text, None, AddressPolicy::Anywhere, now)
                    .map_err(|refusal| refusal.detail)?,
                text,
            ))
        });
        let (metadata, text) = match loaded {
            Ok(loaded) => loaded,
            Err(problem) => {
                outcome.faults.push(format!("{}: {problem}", path.display()));
                continue;
            }
        };
        outcome.faults.extend(
            metadata
                .skipped
                .iter()
                .map(|skipped| format!("{}: {}: {}", path.display(), skipped.entity_id, skipped.reason)),
        );
        for id in &metadata.entity_ids {
            let sides = [
                ("providers", metadata.members.providers.contains_key(id)),
                ("services", metadata.members.services.contains_key(id)),
            ];
            let name = if *id == own_idp { LOCAL } else { id };
            roles.insert(
                id.clone(),
                sides.into_iter().filter(|(_, has)| *has).map(|(side, _)| (side, name.into())).collect(),
            );
            let keys = metadata
                .members
                .providers
                .get(id)
                .and_then(|provider| provider.saml())
                .filter(|_| *id != own_idp);
            outcome.notes.extend(
                keys.into_iter()
                    .flat_map(|idp| &idp.common.signing)
                    .filter_map(|key| Some(format!("{id}: {}", key.weakness()?))),
            );
        }
        let Some(first) = metadata.entity_ids.first().filter(|first| **first != own_idp) else { continue };
        let target = config.home.join("metadata").join(file_name_for(first));
        if target.exists() || !known.members.knows(first) {
            let table = |id: &String| {
                format!(
                    "[[entity]]\nid = {}\npreset = \"openwis\"\n# centre = \"…\"\n",
                    toml::Value::from(id.as_str())
                )
            };
            planned.extend([
                (target.with_extension("toml"), metadata.entity_ids.iter().map(table).collect()),
                (target, text),
            ]);
        }
    }
    let circles = list("cot")?;
    if circles.is_empty() {
        outcome.faults.push(format!("{}: holds no *.cot file", folder.display()));
    }
    for path in circles {
        match circle(&path, network, &roles, &mut outcome.notes) {
            Ok(Some((line, name, _)))
                if planned.iter().any(|(target, _)| target.ends_with(format!("circles/{name}.toml"))) =>
            {
                outcome
                    .faults
                    .push(format!("{}:{line}: another file has the cot-name {name} too", path.display()));
            }
            Ok(Some((_, name, text))) => {
                planned.push((config.home.join("circles").join(format!("{name}.toml")), text))
            }
            Ok(None) => outcome.ignored += 1,
            Err(fault) => outcome.faults.push(fault),
        }
    }
    write(planned, dry_run, outcome)
}

/// A file that exists is the operator's, who may have edited it since.
fn write(
    planned: Vec<(PathBuf, String)>,
    dry_run: bool,
    mut outcome: ImportReport,
) -> Result<ImportReport, String> {
    let (existing, new): (Vec<_>, Vec<_>) = planned.into_iter().partition(|(path, _)| path.exists());
    let differs = |(path, text): &&(PathBuf, String)| {
        files::read_text(path, MAX_METADATA as u64).ok().as_ref() != Some(text)
    };
    outcome.notes.extend(
        existing
            .iter()
            .filter(differs)
            .map(|(path, _)| format!("{} differs and was left as it is", path.display())),
    );
    (outcome.added, outcome.unchanged) = (new.len(), existing.len());
    for (path, text) in new.iter().filter(|_| !dry_run && outcome.faults.is_empty()) {
        files::replace(path, text.as_bytes(), Readers::Anyone)
            .map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(outcome)
}

/// The line of the circle's name, that name, and its file, unless it is inactive.
fn circle(
    path: &Path,
    network: &str,
    roles: &BTreeMap<String, Vec<(&str, String)>>,
    notes: &mut Vec<String>,
) -> Result<Option<(usize, String, String)>, String> {
    let fault = |line: usize, problem: String| format!("{}:{line}: {problem}", path.display());
    let mut properties =
        properties(&files::read_text(path, files::SMALL).map_err(|problem| fault(1, problem))?);
    properties.retain(|key, (line, value)| {
        let is_placeholder = value.strip_prefix('@').and_then(|rest| rest.split_once('@')).is_some();
        notes.extend(
            is_placeholder
                .then(|| fault(*line, format!("`{key}` is an unfilled template and counts as not set"))),
        );
        !is_placeholder
    });
    if properties.get("sun-fm-cot-status").is_some_and(|(_, status)| !status.eq_ignore_ascii_case("active")) {
        return Ok(None);
    }
    let (name_line, name) = properties
        .remove("cot-name")
        .unwrap_or_else(|| (1, path.file_stem().unwrap_or_default().to_string_lossy().into()));
    let name = name.replace(' ', "-");
    if !is_plain_name(&name) {
        return Err(fault(name_line, format!("{name:?} cannot name a circle")));
    }
    let mut table = toml::Table::from_iter([("network".into(), network.into())]);
    let (line, trusted) = properties.remove("sun-fm-trusted-providers").unwrap_or_default();
    let ids = trusted
        .split(',')
        .map(|id| id.trim().trim_end_matches("|saml2").replace("%2C", ",").replace("%25", "%"));
    let mut members = Vec::new();
    for id in ids.filter(|id| !id.is_empty()) {
        members.extend(
            roles.get(&id).ok_or_else(|| fault(line, format!("the folder has no metadata for {id:?}")))?,
        );
    }
    for side in ["providers", "services"] {
        let names: Vec<_> =
            members.iter().filter(|(of, _)| *of == side).map(|(_, name)| name.clone()).collect();
        table.insert(side.into(), names.into());
    }
    Ok(Some((name_line, name, table.to_string())))
}

/// Java properties: each value with its line.
fn properties(text: &str) -> HashMap<String, (usize, String)> {
    let (mut all, mut pending) = (HashMap::new(), (0, String::new()));
    for (number, line) in text.replace("\r\n", "\n").split(['\n', '\r']).map(str::trim).enumerate() {
        if pending.1.is_empty() && line.starts_with(['#', '!']) {
            continue;
        }
        pending = (
            if pending.1.is_empty() { number + 1 } else { pending.0 },
            pending.1 + line.trim_end_matches('\\'),
        );
        if !line.ends_with('\\') {
            let (start, whole) = std::mem::take(&mut pending);
            all.extend(
                whole
                    .split_once(['=', ':'])
                    .map(|(key, value)| (key.trim().to_lowercase(), (start, value.trim().replace('\\', "")))),
            );
        }
    }
    all
}
