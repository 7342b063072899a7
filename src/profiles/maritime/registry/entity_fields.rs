//! Checks the fields that a caller gives for an entity.

use super::model::{EntityFields, EntityKind};
use super::{Faults, SHIP_ATTRIBUTES};
use crate::base::error::Result;
use crate::config::web_address;

/// The fields that this kind has, tidied, or all that is wrong with them.
pub(super) fn checked_fields(kind: EntityKind, given: EntityFields) -> Result<EntityFields> {
    let mut faults = Faults::default();
    faults.check(
        given.instance_version.is_none(),
        "instanceVersion",
        "is no longer used; put the version in the MRN",
    );
    let EntityFields { mrn, mrn_subsidiary, home_mms_url, permissions, name, .. } = given.clone();
    let common =
        EntityFields { mrn, mrn_subsidiary, home_mms_url, permissions, name, ..EntityFields::default() };
    let mut fields = match kind {
        EntityKind::User => EntityFields {
            name: None,
            first_name: given.first_name,
            last_name: given.last_name,
            email: given.email,
            ..common
        },
        EntityKind::Vessel => {
            EntityFields { attributes: Some(given.attributes.unwrap_or_default()), ..common }
        }
        EntityKind::Service => {
            let EntityFields { cert_domain_name, vessel, oidc_access_type, oidc_redirect_uri, .. } = given;
            EntityFields { cert_domain_name, vessel, oidc_access_type, oidc_redirect_uri, ..common }
        }
        EntityKind::Device => common,
        EntityKind::Mms => EntityFields { url: given.url, ..common },
    };
    let is_user = kind == EntityKind::User;
    faults.required("mrn", &mut fields.mrn);
    faults.links(&mut fields.mrn_subsidiary, &mut fields.home_mms_url);
    faults.text("oidcAccessType", &mut fields.oidc_access_type, false);
    let access = fields.oidc_access_type.as_deref();
    for (field, value, required) in [
        ("name", &mut fields.name, !is_user),
        ("firstName", &mut fields.first_name, is_user),
        ("lastName", &mut fields.last_name, is_user),
        ("email", &mut fields.email, is_user),
        ("url", &mut fields.url, kind == EntityKind::Mms),
        ("permissions", &mut fields.permissions, false),
        ("certDomainName", &mut fields.cert_domain_name, false),
        ("oidcRedirectUri", &mut fields.oidc_redirect_uri, matches!(access, Some("public" | "confidential"))),
    ] {
        faults.text(field, value, required);
    }
    faults.check(
        matches!(access, None | Some("public" | "confidential" | "bearer-only")),
        "oidcAccessType",
        "is not public, confidential or bearer-only",
    );
    faults.check(
        fields.email.iter().all(|email| crate::base::text::is_mail_address(email)),
        "email",
        "is not an e-mail address",
    );
    faults.check(
        fields.url.iter().all(|url| {
            web_address(&url.strip_prefix("ws").map_or(url.clone(), |rest| format!("http{rest}"))).is_some()
        }),
        "url",
        "is not a web address",
    );
    let is_exact = |uri: &String| crate::trust::is_redirect_uri(uri, false);
    faults.check(
        fields.oidc_redirect_uri.iter().all(is_exact),
        "oidcRedirectUri",
        "must be one whole https address without `*`",
    );
    let is_domains = |names: &String| names.chars().all(|c| c.is_ascii_alphanumeric() || "-.*, ".contains(c));
    faults.check(
        fields.cert_domain_name.iter().all(is_domains),
        "certDomainName",
        "is not a list of domain names",
    );
    faults.check(
        fields.attributes.iter().all(|attributes| attributes.len() <= 100),
        "attributes",
        "are more than 100",
    );
    for attribute in fields.attributes.iter_mut().flatten().take(100) {
        attribute.attribute_name.make_ascii_lowercase();
        faults.check(
            SHIP_ATTRIBUTES.iter().any(|(name, _)| *name == attribute.attribute_name),
            "attributeName",
            "is not a ship attribute",
        );
        faults.required("attributeValue", &mut attribute.attribute_value);
    }
    faults.into_result().map(|()| fields)
}
