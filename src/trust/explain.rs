//! What a meeting releases, for `fedgate explain` and the console.

use super::{LOCAL, PartyRole, Trust, TrustedPair};

pub struct Released<'a> {
    pub name: &'a str,
    pub wire_name: &'a str,
    /// What an OIDC client must ask for.
    pub scope: Option<&'a str>,
    pub assertable: Assertable<'a>,
    /// Left out beside a persistent NameID, which is the same identifier.
    pub yields_to_name_id: bool,
}

/// Which of the provider's values count.
pub enum Assertable<'a> {
    Any,
    Fitting(&'a [String]),
    None,
}

impl Trust {
    pub fn released(&self, pair: &TrustedPair) -> Vec<Released<'_>> {
        let (is_saml, provider) = (pair.service.saml().is_some(), &pair.provider.id);
        let settings = self.service_settings(&pair.service.id);
        let released = self.attributes().iter().filter(|(name, _)| pair.release.contains(*name)).filter_map(
            |(name, definition)| {
                let usual = if is_saml { definition.saml.first() } else { definition.oidc.first() };
                let assertable = match self.provider_settings(provider).may_assert.get(name) {
                    Some(patterns) => Assertable::Fitting(patterns),
                    None if definition.grants_rights && provider != LOCAL => Assertable::None,
                    None => Assertable::Any,
                };
                Some(Released {
                    name,
                    wire_name: settings.attribute_names.get(name).or(usual)?,
                    scope: (!is_saml).then_some(definition.scope.as_str()),
                    assertable,
                    yields_to_name_id: is_saml && settings.is_targeted_id(name),
                })
            },
        );
        released.collect()
    }

    /// The feed whose description of this partner counts.
    pub fn feed_of<R: PartyRole>(&self, id: &str) -> Option<&str> {
        self.feeds
            .iter()
            .find(|feed| !self.is_local(id) && R::among(feed.members()).contains_key(id))
            .map(|feed| feed.name.as_str())
    }
}
