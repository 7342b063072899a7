//! Organisations' services as clients, and their own providers, in the registry's circle.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::model::*;
use super::{Registry, invalid};
use crate::base::error::{Kind, Refusal, Result};
use crate::base::secret::short_digest;
use crate::base::text::to_base64;
use crate::config::{Localised, SecureUrl, is_plain_name};
use crate::crypto::keys::Certificate;
use crate::platform::http_client::{self, AddressPolicy};
use crate::trust::{
    Binding, Endpoint, Listing, Metadata, OidcClient, OidcProvider, Owner, Party, Provider, ProviderRole,
    SamlIdp, SamlRole, Settings,
};

/// Kept sealed, since the attributes hold a client secret.
#[derive(Default, Deserialize, Serialize)]
struct OwnProvider {
    attributes: Vec<Attribute>,
    /// As it was when the organisation was last saved.
    saml: Option<SamlFacts>,
}

#[derive(Deserialize, Serialize)]
struct SamlFacts {
    issuer: String,
    sign_on: String,
    by_post: bool,
    wants_signed_requests: bool,
    certificates: Vec<String>,
}

/// The id of an organisation's provider, which stands in its callback address.
pub fn provider_id(short_name: &str) -> String {
    Some(format!("org-{}", short_name.to_lowercase()))
        .filter(|id| is_plain_name(id))
        .unwrap_or_else(|| format!("org_{}", short_digest(&[&short_name.to_lowercase()])))
}

impl Registry<'_> {
    pub(super) fn provider_attributes(&self, organisation: &Organisation) -> Vec<Attribute> {
        self.own_provider(organisation).attributes
    }

    pub(super) fn seal_provider(&self, owner: u64, attributes: Vec<Attribute>) -> Result<Option<String>> {
        (!attributes.is_empty())
            .then(|| self.seal(owner, &OwnProvider { attributes, saml: None }))
            .transpose()
    }

    /// Reads a SAML provider's metadata, and makes sure that the attributes describe a usable provider.
    pub(super) async fn resolve_provider(&self, organisation: &mut Organisation) -> Result<()> {
        let mut own = self.own_provider(organisation);
        if own.attributes.is_empty() || !organisation.is_federated() {
            return Ok(());
        }
        if own.get("providerType") == Some("saml") {
            let as_input = |cause: Refusal| Refusal { kind: Kind::Invalid, ..cause };
            own.saml = Some(self.saml_facts(&own).await.map_err(as_input)?);
            organisation.sealed_provider = Some(self.seal(organisation.stamp.id, &own)?);
        }
        self.provider(organisation).map(drop)
    }

    async fn saml_facts(&self, own: &OwnProvider) -> Result<SamlFacts> {
        let Some(address) = own.get("importUrl") else {
            return Ok(SamlFacts {
                issuer: own.require("issuer")?.into(),
                sign_on: secure(own.require("singleSignOnServiceUrl")?)?.as_str().into(),
                by_post: own.get("postBindingAuthnRequest") == Some("true"),
                wants_signed_requests: own.get("wantAuthnRequestsSigned") == Some("true"),
                certificates: Certificate::from_pem(own.require("signingCertificate")?)
                    .map_err(invalid)?
                    .iter()
                    .map(|c| to_base64(c.der()))
                    .collect(),
            });
        };
        let answer = http_client::send(self.gateway.http_client.request(
            reqwest::Method::GET,
            secure(address)?.as_str(),
            self.address_policy(),
        )?)
        .await?;
        let metadata = Metadata::load(
            &crate::base::text::decode(answer.body).map_err(invalid)?,
            None,
            self.address_policy(),
            self.now,
        )?;
        let only =
            metadata.members.providers.values().next().filter(|_| metadata.members.providers.len() == 1);
        let (provider, idp) = only
            .and_then(|only| Some((only, only.saml()?)))
            .ok_or_else(|| invalid("importUrl does not describe exactly one IdP"))?;
        let endpoint = Endpoint::preferred(&idp.sign_on, &[Binding::Redirect, Binding::Post])
            .ok_or_else(|| invalid("the IdP has no sign-on address"))?;
        Ok(SamlFacts {
            issuer: provider.id.clone(),
            sign_on: endpoint.location.clone(),
            by_post: endpoint.binding == Binding::Post,
            wants_signed_requests: idp.wants_signed_requests,
            certificates: idp.common.signing.iter().map(|certificate| to_base64(certificate.der())).collect(),
        })
    }

    /// Under an id of our own: an organisation must not be able to pose as another provider.
    pub(super) fn provider(&self, organisation: &Organisation) -> Result<(Provider, Settings)> {
        let (own, id) = (self.own_provider(organisation), provider_id(&organisation.short_name));
        let role = match (own.require("providerType")?, &own.saml) {
            ("saml", Some(facts)) => {
                let signing = facts
                    .certificates
                    .iter()
                    .map(|text| Certificate::from_base64(text))
                    .collect::<Result<_, _>>()
                    .map_err(invalid)?;
                let binding = if facts.by_post { Binding::Post } else { Binding::Redirect };
                ProviderRole::Saml(SamlIdp {
                    issuer: Some(facts.issuer.clone()),
                    common: SamlRole {
                        signing,
                        encryption: None,
                        logout: Vec::new(),
                        name_id_formats: Vec::new(),
                    },
                    sign_on: vec![Endpoint {
                        binding,
                        location: facts.sign_on.clone(),
                        response_location: None,
                        index: None,
                        is_default: None,
                    }],
                    wants_signed_requests: facts.wants_signed_requests,
                    scopes: Vec::new(),
                })
            }
            ("oidc", _) => {
                let discovered =
                    own.get("importUrl").map(|url| url.trim_end_matches("/.well-known/openid-configuration"));
                let issuer = secure(
                    own.get("issuer")
                        .or(discovered)
                        .ok_or_else(|| invalid("an OIDC provider needs importUrl or issuer"))?,
                )?;
                let table = json!({ "id": id, "issuer": issuer.as_str(), "client_id": own.require("clientId")?, "client_secret": own.get("clientSecret") });
                ProviderRole::Oidc(Box::new(OidcProvider {
                    address_policy: self.address_policy(),
                    ..serde_json::from_value(table).map_err(invalid)?
                }))
            }
            _ => return Err(invalid("providerType must be oidc or saml")),
        };
        let overrides = [
            ("username", "usernameAttr"),
            ("email", "emailAttr"),
            ("given_name", "firstNameAttr"),
            ("surname", "lastNameAttr"),
            ("permissions", "permissionsAttr"),
        ];
        let settings = Settings {
            attribute_names: overrides
                .into_iter()
                .filter_map(|(ours, key)| Some((ours.into(), own.get(key)?.into())))
                .collect(),
            may_assert: [("permissions".into(), vec!["*".into()])].into(),
            ..Settings::default()
        };
        let owner = Owner { mrn: organisation.fields.mrn.clone(), id: organisation.stamp.id };
        let listing = Listing {
            names: Localised::plain(&organisation.fields.name),
            address_policy: self.address_policy(),
            owner: Some(owner),
            ..Listing::default()
        };
        Ok((
            Party { id, listing: listing.searchable(std::slice::from_ref(&organisation.short_name)), role },
            settings,
        ))
    }

    pub(super) fn client(&self, service: &Entity) -> Option<OidcClient> {
        let (fields, access) = (&service.fields, service.fields.oidc_access_type.as_deref()?);
        // A secret that does not open must not turn the client into a public one.
        let secret: Option<String> = if access == "public" {
            None
        } else {
            Some(self.unseal(service.stamp.id, service.sealed_secret.as_ref())?)
        };
        let (uris, grants) = match access {
            "bearer-only" => (None, [].as_slice()),
            _ => (fields.oidc_redirect_uri.as_ref(), ["authorization_code", "refresh_token"].as_slice()),
        };
        let uris = Vec::from_iter(uris);
        let table = json!({
            "id": fields.mrn, "name": fields.name, "secret": secret, "redirect_uris": uris,
            "post_logout_redirect_uris": uris, "grant_types": grants, "jwt_access_tokens": true,
        });
        serde_json::from_value(table).ok()
    }

    fn own_provider(&self, organisation: &Organisation) -> OwnProvider {
        self.unseal(organisation.stamp.id, organisation.sealed_provider.as_ref()).unwrap_or_default()
    }

    fn address_policy(&self) -> AddressPolicy {
        if self.settings.allow_private_addresses {
            AddressPolicy::Anywhere
        } else {
            AddressPolicy::PublicOnly
        }
    }
}

impl OwnProvider {
    fn get(&self, name: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|attribute| attribute.attribute_name == name);
        found.map(|attribute| attribute.attribute_value.trim()).filter(|value| !value.is_empty())
    }

    fn require(&self, name: &str) -> Result<&str> {
        self.get(name)
            .ok_or_else(|| invalid(format_args!("the identity provider attribute {name} is missing")))
    }
}

fn secure(address: &str) -> Result<SecureUrl> {
    SecureUrl::try_from(address.to_owned()).map_err(invalid)
}
