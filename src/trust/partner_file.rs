//! Checks the tables of `metadata/*.toml` and enters them in the catalogue.

use std::path::PathBuf;
use std::sync::Arc;

use url::Url;

use super::catalogue::{Catalogue, FeedSource};
use super::partner::*;
use super::party::{Listing, Party, ProviderRole, ServiceRole};
use super::reserved::is_reserved;
use crate::base::files;
use crate::config::{
    Config, Findings, PLAIN_NAME_REMEDY, Source, is_loopback, is_plain_name, suggestion, web_address,
};
use crate::crypto::keys::Certificate;
use crate::identity::SubjectKind;

pub fn load(catalogue: &mut Catalogue, paths: &[PathBuf], config: &Config, findings: &mut Findings) {
    let mut entities = Vec::new();
    for path in paths {
        let read = Source::read(path, findings)
            .and_then(|mut source| Some((source.extract::<PartnerFile>(&config.home, findings)?, source)));
        catalogue.has_gaps |= !read.as_ref().is_some_and(|(_, source)| source.is_whole());
        let Some((file, source)) = read else { continue };
        let mut table = Table { source: &source, kind: "", position: 0, catalogue, config, findings };
        table.each("oidc_client", file.oidc_client, Table::add_client);
        table.each("oidc_provider", file.oidc_provider, Table::add_provider);
        table.each("fedlet", file.fedlet, Table::add_fedlet);
        table.each("feed", file.feed, Table::add_feed);
        entities.push((source, file.entity));
    }
    // Last, since they refer to partners and feeds of any file.
    for (source, settings) in entities {
        let mut table = Table { source: &source, kind: "", position: 0, catalogue, config, findings };
        table.each("entity", settings, Table::add_entity);
    }
}

/// The table being checked.
struct Table<'a> {
    source: &'a Source,
    kind: &'static str,
    position: usize,
    catalogue: &'a mut Catalogue,
    config: &'a Config,
    findings: &'a mut Findings,
}

impl Table<'_> {
    fn each<T>(&mut self, kind: &'static str, tables: Vec<T>, add: fn(&mut Self, T)) {
        for (position, table) in tables.into_iter().enumerate() {
            (self.kind, self.position) = (kind, position);
            add(self, table);
        }
    }

    fn add_client(&mut self, mut client: OidcClient) {
        if client.id.is_empty()
            || is_reserved(&client.id)
            || self.catalogue.members.services.contains_key(&client.id)
        {
            self.fault("id", format!("the id `{}` is empty, reserved or taken", client.id), "choose another");
        }
        if client.secret.as_ref().is_some_and(|secret| secret.expose().is_empty()) {
            self.fault(
                "secret",
                "the secret is empty",
                "make one with `openssl rand -hex 32`, or leave the key out",
            );
        }
        if [client.secret.is_some(), client.jwks.is_some(), client.jwks_uri.is_some()]
            .iter()
            .filter(|&&set| set)
            .count()
            > 1
        {
            self.fault("secret", "more than one of `secret`, `jwks` and `jwks_uri` is set", "keep one");
        }
        if client.is_public() && client.may_use(GrantType::ClientCredentials) {
            self.fault(
                "grant_types",
                "a client without credentials cannot use client_credentials",
                "give it a secret",
            );
        }
        if client.redirect_uris.is_empty() && client.may_use(GrantType::AuthorizationCode) {
            self.fault(
                "redirect_uris",
                "no redirect URI is given",
                "add one, or set `grant_types` for a backend",
            );
        }
        for (key, uris) in [
            ("redirect_uris", &client.redirect_uris),
            ("post_logout_redirect_uris", &client.post_logout_redirect_uris),
        ] {
            for uri in uris.iter().filter(|uri| !is_redirect_uri(uri, client.native)) {
                let remedy = "give a whole https address without `#` or `*` (http on loopback; com.example.app:/path with `native = true`)";
                self.fault(key, format!("{uri:?} cannot be a redirect URI"), remedy);
            }
        }
        if let Some(path) = &client.jwks {
            let text = files::read_text(&self.config.home.join(path), files::SMALL);
            match text.and_then(|text| serde_json::from_str(&text).map_err(|error| error.to_string())) {
                Ok(keys) => client.keys = Some(keys),
                Err(problem) => {
                    self.fault("jwks", format!("{}: {problem}", path.display()), "give a JSON Web Key Set")
                }
            }
        }
        let settings = self.checked(client.settings());
        self.catalogue.service_settings.insert(client.id.clone(), settings);
        let (id, listing) = (client.id.clone(), Listing { names: client.name.clone(), ..Listing::default() });
        let service = Party { id: id.clone(), listing, role: ServiceRole::Oidc(Arc::new(client)) };
        self.catalogue.members.services.insert(id, Arc::new(service));
    }

    fn add_fedlet(&mut self, fedlet: Fedlet) {
        let id = fedlet.id.clone();
        if !is_plain_name(&id) || is_reserved(&id) || self.catalogue.members.services.contains_key(&id) {
            self.fault("id", format!("the id `{id}` is unusable, reserved or taken"), PLAIN_NAME_REMEDY);
        }
        let settings = self.checked(fedlet.settings());
        self.catalogue.service_settings.insert(id.clone(), settings);
        let listing = Listing { names: fedlet.name.clone(), ..Listing::default() };
        let service = Party { id: id.clone(), listing, role: ServiceRole::Fedlet(Arc::new(fedlet)) };
        self.catalogue.members.services.insert(id, Arc::new(service));
    }

    fn add_provider(&mut self, provider: OidcProvider) {
        let provider = provider.with_preset();
        let id = provider.id.clone();
        if !is_plain_name(&id) {
            self.fault("id", format!("`{id}` cannot be a provider's id"), PLAIN_NAME_REMEDY);
        } else if is_reserved(&id) || self.catalogue.members.providers.contains_key(&id) {
            self.fault("id", format!("the id `{id}` is reserved or taken"), "choose another");
        }
        if let Some(scope) =
            provider.scopes.iter().find(|scope| ["openid", "profile", "email"].contains(&scope.as_str()))
        {
            self.fault(
                "scopes",
                format!("`scopes` lists domains, and `{scope}` is none"),
                "did you mean `request_scopes`?",
            );
        }
        let needs_secret = matches!(
            provider.auth_method,
            Some(AuthMethod::ClientSecretBasic | AuthMethod::ClientSecretPost)
        );
        if needs_secret && provider.client_secret.is_none() {
            self.fault("auth_method", "this method needs `client_secret`", "add it");
        }
        let settings = self.checked(provider.settings());
        self.catalogue.provider_settings.insert(id.clone(), settings);
        let domains = provider.scopes.iter().map(|scope| scope.to_lowercase()).collect();
        let listing = Listing { names: provider.name.clone(), domains, ..Listing::default() }
            .searchable(std::slice::from_ref(&id));
        let party = Party { id: id.clone(), listing, role: ProviderRole::Oidc(Box::new(provider)) };
        self.catalogue.members.providers.insert(id, Arc::new(party));
    }

    fn add_feed(&mut self, settings: FeedSettings) {
        if !is_plain_name(&settings.name) {
            self.fault("name", format!("`{}` cannot name a feed", settings.name), PLAIN_NAME_REMEDY);
        } else if self.catalogue.feeds.iter().any(|feed| feed.settings.name == settings.name) {
            self.fault("name", format!("there are two feeds named `{}`", settings.name), "rename one");
        }
        if [settings.url.is_some(), settings.file.is_some(), settings.mdq.is_some()]
            .iter()
            .filter(|&&set| set)
            .count()
            != 1
        {
            self.fault("url", "a feed has exactly one of `url`, `file` and `mdq`", "set one");
        }
        if settings.url.iter().chain(&settings.mdq).any(|url| web_address(url.as_str()).is_none()) {
            self.fault("url", "not an http or https address", "use `file` for a path");
        }
        let folder = |path: &PathBuf| path.canonicalize().ok();
        let in_metadata = |file: &PathBuf| {
            let file = self.config.home.join(file);
            let listed = files::list(&self.config.home.join("metadata"), "xml").unwrap_or_default();
            folder(&file).is_some_and(|file| listed.iter().any(|path| folder(path).as_ref() == Some(&file)))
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

    fn add_entity(&mut self, settings: Settings) {
        let (id, members) = (settings.id.clone(), &self.catalogue.members);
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
        if self.catalogue.provider_settings.get(&id).is_some_and(|earlier| earlier.id == id) {
            self.fault("id", format!("`{id}` has two [[entity]] tables"), "merge them");
        }
        if settings.name_id_format == Some(SubjectKind::Public) {
            self.fault("name_id_format", "SAML has no public format", "use persistent, transient or email");
        }
        let starts_logins = |service: &String| {
            self.catalogue.service_settings.get(service).is_some_and(|s| s.login_url.is_some())
        };
        if let Some(service) = settings.unsolicited_to.as_ref().filter(|service| !starts_logins(service)) {
            let remedy = "give that service a `login_url`, in a table that comes before this one";
            self.fault("unsolicited_to", format!("`{service}` has no address that starts a login"), remedy);
        }
        let settings = self.checked(settings.with_preset());
        self.catalogue.provider_settings.entry(id.clone()).or_insert_with(|| Arc::clone(&settings));
        self.catalogue.service_settings.entry(id).or_insert(settings);
    }

    fn checked(&mut self, settings: Settings) -> Arc<Settings> {
        if settings
            .centre
            .as_ref()
            .is_some_and(|centre| !is_plain_name(centre) || centre.eq_ignore_ascii_case("GLOBAL"))
        {
            self.fault("centre", "this cannot name a Centre", PLAIN_NAME_REMEDY);
        }
        let position = self.position.to_string();
        let lists: [(_, Vec<_>); 3] = [
            ("release", settings.release.iter().flatten().collect()),
            ("may_assert", settings.may_assert.keys().collect()),
            ("attribute_names", settings.attribute_names.keys().collect()),
        ];
        for (key, names) in lists {
            self.catalogue.check_attributes(
                names,
                || self.source.place(&[self.kind, &position, key]),
                self.findings,
            );
        }
        Arc::new(settings)
    }

    fn fault(&mut self, key: &str, problem: impl std::fmt::Display, remedy: impl std::fmt::Display) {
        self.findings.fault(
            &self.source.place(&[self.kind, &self.position.to_string(), key]),
            problem,
            remedy,
        );
    }
}

pub fn is_redirect_uri(text: &str, native: bool) -> bool {
    let secure = web_address(text).is_some_and(|url| url.scheme() == "https" || is_loopback(&url));
    // RFC 8252 7.1: a private scheme is a domain name in reverse, which `javascript:` is not.
    let private_scheme = native && Url::parse(text).is_ok_and(|url| url.scheme().contains('.'));
    (secure || private_scheme) && !text.contains(['#', '*']) && text.chars().all(|c| c.is_ascii_graphic())
}
