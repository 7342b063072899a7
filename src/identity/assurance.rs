//! Authentication contexts (OIDC's `acr`), and whether one meets a service's demand.

use serde::{Deserialize, Serialize};

pub const PASSWORD_CONTEXT: &str = "urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport";
pub const MFA_CONTEXT: &str = "https://refeds.org/profile/mfa";
pub const UNSPECIFIED_CONTEXT: &str = "urn:oasis:names:tc:SAML:2.0:ac:classes:unspecified";

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct RequestedContext {
    pub contexts: Vec<String>,
    pub comparison: Comparison,
}

/// SAML Core 3.3.2.2.1.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Comparison {
    Exact,
    Minimum,
    Better,
    Maximum,
    /// Any one of these, or a stronger one. OIDC's `acr_values` and the `require_context` setting.
    AnyOrStronger,
}

/// The contexts that can be ranked, weakest first. Any other equals only itself.
#[derive(Debug, Deserialize)]
pub struct Levels(Vec<String>);

impl Levels {
    pub fn names(&self) -> &[String] {
        &self.0
    }

    pub fn meets(&self, context: Option<&str>, requested_context: &RequestedContext) -> bool {
        let context = context.unwrap_or(UNSPECIFIED_CONTEXT);
        let rank = |context: &str| self.0.iter().position(|level| level == context);
        let stronger = |a: &str, b: &str| rank(a).zip(rank(b)).is_some_and(|(a, b)| a > b);
        let mut wanted = requested_context.contexts.iter();
        match requested_context.comparison {
            Comparison::Exact => wanted.any(|wanted| wanted == context),
            Comparison::Minimum | Comparison::AnyOrStronger => {
                wanted.any(|wanted| wanted == context || stronger(context, wanted))
            }
            Comparison::Better => wanted.len() > 0 && wanted.all(|wanted| stronger(context, wanted)),
            Comparison::Maximum => wanted.any(|wanted| wanted == context || stronger(wanted, context)),
        }
    }

    /// Every context known to meet the demand, for a protocol that has no comparison.
    pub fn contexts_meeting<'a>(&'a self, requested_context: &'a RequestedContext) -> Vec<&'a str> {
        let others = self.0.iter().filter(|level| !requested_context.contexts.contains(level));
        let known = requested_context.contexts.iter().chain(others).map(String::as_str);
        known.filter(|context| self.meets(Some(context), requested_context)).collect()
    }
}

impl Default for Levels {
    fn default() -> Self {
        let levels = [
            UNSPECIFIED_CONTEXT,
            "urn:oasis:names:tc:SAML:2.0:ac:classes:Password",
            PASSWORD_CONTEXT,
            MFA_CONTEXT,
        ];
        Self(levels.map(String::from).into())
    }
}

#[cfg(test)]
mod tests {
    use super::Comparison::*;
    use super::*;

    #[test]
    fn comparisons_follow_the_ranking() {
        let levels = Levels(["low", "mid", "high"].map(String::from).into());
        for (comparison, accepted) in [
            (Exact, "mid"),
            (Minimum, "mid high"),
            (AnyOrStronger, "mid high"),
            (Better, "high"),
            (Maximum, "low mid"),
        ] {
            let requested_context = RequestedContext { contexts: vec!["mid".into()], comparison };
            let met = ["low", "mid", "high", "other"]
                .into_iter()
                .filter(|c| levels.meets(Some(c), &requested_context));
            assert_eq!(met.collect::<Vec<_>>().join(" "), accepted);
            assert!(!levels.meets(None, &requested_context));
        }
    }
}
