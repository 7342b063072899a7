//! Turns what a provider sent into what counts: one subject, and the attributes it may assert.

use super::{Provider, Settings, Trust};
use crate::base::error::{Refusal, Result};
use crate::base::text::fits;
use crate::identity::{Attributes, Identity, openwis};

pub struct Mapped {
    pub subject: String,
    pub attributes: Attributes,
    /// The attributes that lost a value because the provider may not assert it.
    pub withheld: Vec<String>,
}

impl Trust {
    pub fn map(&self, provider: &Provider, identity: &Identity) -> Result<Mapped> {
        let settings = self.provider_settings(&provider.id);
        let reads_groups = |ours: &String| {
            ours == "groups"
                || settings
                    .attribute_names
                    .get(ours)
                    .is_some_and(|theirs| self.attributes().name_of(theirs) == Some("groups"))
        };
        if settings.may_assert.keys().any(reads_groups)
            && GROUP_OVERAGE.iter().any(|marker| identity.attributes.contains_key(*marker))
        {
            let detail = "Entra ID sent its marker for too many groups instead of the groups; have it send only those assigned to the application";
            return Err(Refusal::invalid("group-overage", detail));
        }
        let mut attributes = self.attributes().translate(&identity.attributes, &settings.attribute_names);
        openwis::read_values(&mut attributes);
        let mut withheld = Vec::new();
        attributes.retain(|name, values| {
            let sent = values.len();
            values.retain(|value| self.may_assert(provider, name, value));
            if values.len() < sent {
                withheld.push(name.clone());
            }
            !values.is_empty()
        });
        let subject = self.subject(settings, identity, &attributes, &withheld)?;
        let addresses = attributes.get("email").map_or(0, Vec::len);
        attributes.retain(|name, values| {
            if !self.attributes().get(name).is_some_and(|definition| definition.multiple) {
                values.truncate(1);
            }
            // The provider's identifier is ours to key on, not to pass on.
            name != "id" && name != "session_token" && (name != "email_verified" || addresses == 1)
        });
        if attributes.values().flatten().map(String::len).sum::<usize>() > MAX_ATTRIBUTE_BYTES {
            return Err(Refusal::invalid(
                "attributes",
                format_args!("more than {MAX_ATTRIBUTE_BYTES} bytes of attributes"),
            ));
        }
        Ok(Mapped { subject, attributes, withheld })
    }

    fn subject(
        &self,
        settings: &Settings,
        identity: &Identity,
        attributes: &Attributes,
        withheld: &[String],
    ) -> Result<String> {
        let refuse = |detail: String| Err(Refusal::invalid("identifier", detail));
        let values = match (&settings.identifier, &identity.subject) {
            (Some(name), _) => {
                match self.attributes().get(name).map(|_| name.as_str()).or(self.attributes().name_of(name)) {
                    Some(ours) => attributes.get(ours),
                    None => identity.attributes.get(name),
                }
                .map(Vec::as_slice)
            }
            (None, Some(subject)) => Some(std::slice::from_ref(subject)),
            (None, None) => IDENTIFIERS.iter().find_map(|name| attributes.get(*name)).map(Vec::as_slice),
        };
        let by_address = settings
            .identifier
            .as_deref()
            .is_some_and(|name| name == "email" || self.attributes().name_of(name) == Some("email"));
        if by_address && attributes.get("email_verified").is_some_and(|verified| verified != &["true"]) {
            return refuse("the provider marks the identifying address as unverified".into());
        }
        let wanted = settings.identifier.as_deref().unwrap_or("a lasting NameID or identifying attribute");
        match values.unwrap_or_default() {
            [only] if only.trim().is_empty() => refuse(format!("expected {wanted}, got an empty value")),
            [only] if only.len() > MAX_SUBJECT || only.contains(char::is_control) => {
                refuse(format!("the identifier has control characters or more than {MAX_SUBJECT} bytes"))
            }
            [only] if settings.fold_case => Ok(only.to_lowercase()),
            [only] => Ok(only.clone()),
            [] => refuse(format!(
                "expected {wanted}, got the attributes {:?}, with {withheld:?} outside the provider's scopes or `may_assert`; see `identifier`",
                identity.attributes.keys().collect::<Vec<_>>()
            )),
            several => refuse(format!("expected one value of {wanted}, got {}", several.len())),
        }
    }

    pub fn may_assert(&self, provider: &Provider, name: &str, value: &str) -> bool {
        let (settings, Some(definition)) =
            (self.provider_settings(&provider.id), self.attributes().get(name))
        else {
            return false;
        };
        let allowed = match settings.may_assert.get(name) {
            Some(patterns) => patterns.iter().any(|pattern| fits(pattern, value)),
            None => !definition.grants_rights,
        };
        let in_scope = |(own, scope): (&str, &str)| {
            let mut published = provider.saml().into_iter().flat_map(|idp| &idp.scopes);
            let granted = settings.scopes.iter().any(|granted| granted.eq_ignore_ascii_case(scope));
            !own.is_empty() && !scope.contains('@') && (granted || published.any(|known| known.covers(scope)))
        };
        allowed && (!definition.scoped || value.split_once('@').is_some_and(in_scope))
    }
}

/// Where a provider gives no lasting NameID, the first of these identifies the person.
const IDENTIFIERS: [&str; 5] = ["subject_id", "pairwise_id", "unique_id", "id", "principal_name"];
const GROUP_OVERAGE: [&str; 3] =
    ["_claim_names.groups", "hasgroups", "http://schemas.microsoft.com/claims/groups.link"];
const MAX_SUBJECT: usize = 1024;
const MAX_ATTRIBUTE_BYTES: usize = 256 << 10;
