//! The tables of `metadata/*.toml`. `docs/configuration.md` describes each key.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;

use super::endpoint::Binding;
use crate::base::secret::Secret;
use crate::config::{Localised, SecureUrl, Span};
use crate::identity::{SubjectKind, openwis};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct PartnerFile {
    pub entity: Vec<Settings>,
    pub oidc_client: Vec<OidcClient>,
    pub oidc_provider: Vec<OidcProvider>,
    pub feed: Vec<FeedSettings>,
    pub fedlet: Vec<Fedlet>,
}

/// A portal behind a proxy that asks us about each request.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fedlet {
    pub id: String,
    #[serde(default)]
    pub name: Localised,
    pub url: SecureUrl,
    pub centre: Option<String>,
    pub release: Option<Vec<String>>,
    #[serde(default)]
    pub require_context: Vec<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum EntityPreset {
    Openwis,
}

/// How one partner is treated: an `[[entity]]` table, or the like part of an OIDC partner's.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    #[serde(alias = "entity_id")]
    pub id: String,
    /// The partner's own name for some of our attributes.
    pub attribute_names: BTreeMap<String, String>,
    pub preset: Option<EntityPreset>,
    pub allow_sha1: bool,
    pub clock_skew: Option<Span>,
    pub name_id_format: Option<SubjectKind>,

    // As a provider.
    pub identifier: Option<String>,
    pub fold_case: bool,
    pub scopes: Vec<String>,
    pub may_assert: BTreeMap<String, Vec<String>>,
    pub request_context: Vec<String>,
    pub default_context: Option<String>,
    pub sign_requests: bool,
    pub request_binding: Option<Binding>,
    pub send_scoping: bool,
    pub require_signed: Option<SignedParts>,
    pub require_encryption: bool,
    /// The service that an unsolicited Response leads to.
    pub unsolicited_to: Option<String>,

    // As a service.
    pub centre: Option<String>,
    pub release: Option<Vec<String>>,
    pub require_context: Vec<String>,
    pub login_url: Option<SecureUrl>,
    pub sign: Option<SignedParts>,
    pub encrypt: Option<bool>,
    pub require_signed_requests: bool,
    pub idp_initiated: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum SignedParts {
    Assertion,
    Response,
    Both,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OidcClient {
    pub id: String,
    #[serde(default)]
    pub name: Localised,
    pub secret: Option<Secret>,
    /// For `private_key_jwt`: an address, or a file whose keys are put in `keys` on loading.
    pub jwks_uri: Option<SecureUrl>,
    pub jwks: Option<PathBuf>,
    #[serde(skip)]
    pub keys: Option<openidconnect::core::CoreJsonWebKeySet>,
    #[serde(default)]
    pub redirect_uris: Vec<String>,
    pub grant_types: Option<Vec<GrantType>>,
    /// The scopes that client credentials may ask for.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// The registry's `cert2oidc`: no PKCE, and any `http://localhost:9…` address.
    #[serde(skip)]
    pub is_certificate_client: bool,
    #[serde(default)]
    pub native: bool,
    #[serde(default)]
    pub pairwise: bool,
    #[serde(default)]
    pub jwt_access_tokens: bool,
    #[serde(default)]
    pub audiences: Vec<String>,
    /// The audiences whose tokens this client may introspect, beside its own id.
    #[serde(default)]
    pub serves: Vec<String>,
    #[serde(default)]
    pub signing_algorithm: TokenAlgorithm,
    #[serde(default)]
    pub allowed_origins: Vec<SecureUrl>,
    #[serde(default)]
    pub post_logout_redirect_uris: Vec<String>,
    pub backchannel_logout_uri: Option<SecureUrl>,
    pub frontchannel_logout_uri: Option<SecureUrl>,
    pub centre: Option<String>,
    pub release: Option<Vec<String>>,
    #[serde(default)]
    pub attribute_names: BTreeMap<String, String>,
    #[serde(default)]
    pub require_context: Vec<String>,
    pub login_url: Option<SecureUrl>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum GrantType {
    AuthorizationCode,
    RefreshToken,
    ClientCredentials,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
pub enum TokenAlgorithm {
    #[default]
    RS256,
    ES256,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OidcProvider {
    pub id: String,
    #[serde(default)]
    pub name: Localised,
    pub preset: Option<Preset>,
    pub issuer: SecureUrl,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub auth_method: Option<AuthMethod>,
    pub request_scopes: Option<Vec<String>>,
    pub userinfo: Option<bool>,
    #[serde(skip)]
    pub address_policy: crate::platform::http_client::AddressPolicy,
    /// Entra ID's multi-tenant mode: the tenant ids that may sign in.
    #[serde(default)]
    pub tenants: Vec<String>,
    /// Claims that the ID token must hold, each with one of these values.
    #[serde(default)]
    pub require_claims: BTreeMap<String, Vec<String>>,
    pub identifier: Option<String>,
    #[serde(default)]
    pub fold_case: bool,
    #[serde(default)]
    pub scopes: Vec<String>,
    #[serde(default)]
    pub may_assert: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    pub attribute_names: BTreeMap<String, String>,
    #[serde(default)]
    pub request_context: Vec<String>,
    pub default_context: Option<String>,
    pub clock_skew: Option<Span>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    Entra,
    Google,
    Okta,
    Keycloak,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum AuthMethod {
    ClientSecretBasic,
    ClientSecretPost,
    PrivateKeyJwt,
    None,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct FeedSettings {
    #[serde(alias = "id")]
    pub name: String,
    pub url: Option<url::Url>,
    pub file: Option<PathBuf>,
    pub mdq: Option<url::Url>,
    pub certs: Vec<PathBuf>,
    pub refresh: Option<Span>,
    #[serde(default)]
    pub allow_sha1: bool,
    #[serde(default)]
    pub allow_private_addresses: bool,
}

pub type ServicePolicy = Settings;

impl Settings {
    /// Whether this attribute reaches a SAML service as eduPersonTargetedID, whose value is a NameID.
    pub fn is_targeted_id(&self, attribute: &str) -> bool {
        attribute == "id" && !self.attribute_names.contains_key(attribute)
    }

    pub fn is_openwis(&self) -> bool {
        self.preset == Some(EntityPreset::Openwis)
    }

    /// Fills in what the preset knows and the operator left open.
    pub(super) fn with_preset(mut self) -> Self {
        if self.is_openwis() {
            self.release
                .get_or_insert_with(|| openwis::NAMES.iter().map(|(ours, _)| (*ours).into()).collect());
            // OpenAM's NameID is transient, and `cn` is the login.
            self.identifier.get_or_insert("username".into());
            for (ours, theirs) in openwis::NAMES {
                self.attribute_names.entry(ours.into()).or_insert(theirs.into());
            }
        }
        self
    }
}

impl Fedlet {
    pub(super) fn settings(&self) -> Settings {
        let Self { centre, release, require_context, url, .. } = self.clone();
        Settings { centre, release, require_context, login_url: Some(url), ..Settings::default() }
    }
}

impl SignedParts {
    pub fn assertion(self) -> bool {
        self != Self::Response
    }

    pub fn response(self) -> bool {
        self != Self::Assertion
    }
}

impl OidcClient {
    pub fn is_public(&self) -> bool {
        self.secret.is_none() && self.jwks_uri.is_none() && self.jwks.is_none()
    }

    pub fn needs_pkce(&self) -> bool {
        self.is_public() && !self.is_certificate_client
    }

    pub fn may_use(&self, grant: GrantType) -> bool {
        self.grant_types
            .as_ref()
            .map_or(grant != GrantType::ClientCredentials, |types| types.contains(&grant))
    }

    /// Whether every login brings a refresh token, not only one that asks for `offline_access`.
    pub fn always_refreshes(&self) -> bool {
        self.grant_types.is_some() && self.may_use(GrantType::RefreshToken)
    }

    pub(super) fn settings(&self) -> Settings {
        Settings {
            centre: self.centre.clone(),
            release: self.release.clone(),
            attribute_names: self.attribute_names.clone(),
            require_context: self.require_context.clone(),
            login_url: self.login_url.clone(),
            ..Settings::default()
        }
    }
}

impl OidcProvider {
    /// Fills in what the preset knows and the operator left open.
    pub(super) fn with_preset(mut self) -> Self {
        let Some(preset) = self.preset else { return self };
        let (name, scopes, method, renames): (_, _, _, &[(&str, &str)]) = match preset {
            Preset::Entra => {
                ("Microsoft Entra ID", "openid profile email", AuthMethod::ClientSecretPost, &[])
            }
            Preset::Google => {
                ("Google", "openid profile email", AuthMethod::ClientSecretPost, &[("organisation", "hd")])
            }
            Preset::Okta => ("Okta", "openid profile email groups", AuthMethod::ClientSecretBasic, &[]),
            Preset::Keycloak => (
                "Keycloak",
                "openid profile email",
                AuthMethod::ClientSecretBasic,
                &[("permissions", "realm_access.roles")],
            ),
        };
        if self.name.is_empty() {
            self.name = Localised::plain(name);
        }
        self.request_scopes.get_or_insert_with(|| scopes.split(' ').map(Into::into).collect());
        if self.client_secret.is_some() {
            self.auth_method.get_or_insert(method);
        }
        for (ours, theirs) in renames {
            self.attribute_names.entry((*ours).into()).or_insert((*theirs).into());
        }
        self
    }

    pub(super) fn settings(&self) -> Settings {
        Settings {
            identifier: self.identifier.clone(),
            fold_case: self.fold_case,
            scopes: self.scopes.clone(),
            may_assert: self.may_assert.clone(),
            attribute_names: self.attribute_names.clone(),
            request_context: self.request_context.clone(),
            default_context: self.default_context.clone(),
            clock_skew: self.clock_skew,
            ..Settings::default()
        }
    }
}
