//! Checks the tables of `metadata/*.toml` and enters them in the catalogue.

use std::path::PathBuf;

use serde::Deserialize;

use super::catalogue::{Catalogue, FeedSource};
use super::partner::{Fedlet, FeedSettings, OidcClient, OidcProvider, Origin, Partner, SamlEntity};
use super::table::Table;
use crate::base::files;
use crate::config::{Config, Findings, PLAIN_NAME_REMEDY, Source, is_plain_name, suggestion, web_address};
use crate::crypto::keys::Certificate;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct PartnerFile {
    entity: Vec<Table<SamlEntity>>,
    oidc_client: Vec<Table<OidcClient>>,
    oidc_provider: Vec<Table<OidcProvider>>,
    feed: Vec<FeedSettings>,
    fedlet: Vec<Table<Fedlet>>,
}

pub fn load(catalogue: &mut Catalogue, paths: &[PathBuf], config: &Config, findings: &mut Findings) {
    let mut entities = Vec::new();
    for path in paths {
        let Some(mut source) = Source::read(path, findings) else {
            catalogue.has_gaps = true;
            continue;
        };
        let Some(file) = source.extract::<PartnerFile>(&config.home, findings) else {
            catalogue.has_gaps = true;
            continue;
        };
        catalogue.has_gaps |= !source.is_whole();
        let mut loader = Loader { source: &source, kind: "", position: 0, catalogue, config, findings };
        loader.each("oidc_client", file.oidc_client.into_iter().map(Partner::OidcClient), Loader::add);
        loader.each("oidc_provider", file.oidc_provider.into_iter().map(Partner::OidcProvider), Loader::add);
        loader.each("fedlet", file.fedlet.into_iter().map(Partner::Fedlet), Loader::add);
        loader.each("feed", file.feed, Loader::add_feed);
        entities.push((source, file.entity));
    }
    // Last, since they refer to partners and feeds of any file.
    for (source, tables) in entities {
        let mut loader = Loader { source: &source, kind: "", position: 0, catalogue, config, findings };
        loader.each("entity", tables, Loader::add_entity);
    }
}

/// Enters the tables of one file. `kind` and `position` say which is at hand, for the line of a fault.
struct Loader<'a> {
    source: &'a Source,
    kind: &'static str,
    position: usize,
    catalogue: &'a mut Catalogue,
    config: &'a Config,
    findings: &'a mut Findings,
}

impl Loader<'_> {
    fn each<T>(&mut self, kind: &'static str, tables: impl IntoIterator<Item = T>, add: fn(&mut Self, T)) {
        self.kind = kind;
        for (position, table) in tables.into_iter().enumerate() {
            self.position = position;
            add(self, table);
        }
    }

    fn add(&mut self, mut partner: Partner) {
        for fault in partner.validate(&Origin::File, self.catalogue, self.config) {
            self.fault(fault.key, fault.problem, fault.remedy);
        }
        self.catalogue.add(partner);
    }

    fn add_feed(&mut self, settings: FeedSettings) {
        if !is_plain_name(&settings.name) {
            self.fault("name", format!("`{}` cannot name a feed", settings.name), PLAIN_NAME_REMEDY);
        } else if self.catalogue.feeds.iter().any(|feed| feed.settings.name == settings.name) {
            self.fault("name", format!("there are two feeds named `{}`", settings.name), "rename one");
        }
        let locations = [settings.url.is_some(), settings.file.is_some(), settings.mdq.is_some()];
        if locations.into_iter().filter(|&is_set| is_set).count() != 1 {
            self.fault("url", "a feed has exactly one of `url`, `file` and `mdq`", "set one");
        }
        if settings.url.iter().chain(&settings.mdq).any(|url| web_address(url.as_str()).is_none()) {
            self.fault("url", "not an http or https address", "use `file` for a path");
        }
        let canonical = |path: &PathBuf| path.canonicalize().ok();
        let in_metadata = |file: &PathBuf| {
            let file = self.config.home.join(file);
            let listed = files::list(&self.config.home.join("metadata"), "xml").unwrap_or_default();
            canonical(&file)
                .is_some_and(|file| listed.iter().any(|path| canonical(path).as_ref() == Some(&file)))
        };
        if settings.file.as_ref().is_some_and(in_metadata) {
            self.fault(
                "file",
                "every metadata/*.xml is trusted as it is, signed or not",
                "keep a feed's file in another folder",
            );
        }
        let mut certificates = Vec::new();
        for path in &settings.certs {
            match Certificate::read_all(&self.config.home.join(path)) {
                Ok(found) => certificates.extend(found),
                Err(problem) => self.fault(
                    "certs",
                    problem,
                    "give the feed's signing certificate; paths start at fedgate.toml",
                ),
            }
        }
        if settings.certs.is_empty() {
            self.fault("certs", "no certificate is pinned", "add the feed's signing certificate");
        }
        let place = self.source.place(&[self.kind, &self.position.to_string()]);
        self.catalogue.feeds.push(FeedSource { settings, certificates, place });
    }

    fn add_entity(&mut self, table: Table<SamlEntity>) {
        let id = table.description.id.clone();
        let members = &self.catalogue.members;
        let is_saml = members.providers.get(&id).is_some_and(|provider| provider.saml().is_some())
            || members.services.get(&id).is_some_and(|service| service.saml().is_some());
        let could_come_later = !members.knows(&id)
            && (self.catalogue.has_gaps
                || self.catalogue.skipped.contains(&id)
                || !self.catalogue.feeds.is_empty());
        if id.is_empty() || !(is_saml || could_come_later) {
            let known = members.providers.keys().chain(members.services.keys()).map(String::as_str);
            let remedy = suggestion(
                &id,
                known.filter(|known| *known != id),
                "set `id` to the entity ID of a SAML partner",
            );
            return self.fault("id", format!("no SAML metadata has the entity ID `{id}`"), remedy);
        }
        self.add(Partner::Entity(table));
    }

    fn fault(&mut self, key: &str, problem: impl std::fmt::Display, remedy: impl std::fmt::Display) {
        self.findings.fault(
            &self.source.place(&[self.kind, &self.position.to_string(), key]),
            problem,
            remedy,
        );
    }
}
