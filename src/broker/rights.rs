//! What a person may administer.

use super::SignIn;
use crate::accounts::management::{self, AdminScope};
use crate::accounts::{Account, MRN};
use crate::base::error::{Kind, Refusal, Result};
use crate::identity::{Comparison, MFA_CONTEXT, RequestedContext};
use crate::profiles::maritime::registry::login::Channel;
use crate::profiles::maritime::registry::{self, Registry};
use crate::web::Request;

pub struct Rights {
    pub accounts: management::Caller,
    /// Present for a registry user with more than the role that all of them have.
    pub registry: Option<registry::Caller>,
}

impl Rights {
    pub async fn of(context: &Request, account: &Account) -> Result<Self> {
        let mut rights = Self { accounts: management::Caller::person(account), registry: None };
        if account.entry.first(MRN).is_some() && context.has_registry() {
            let registry = Registry::new(&context.gateway, Default::default(), context.now)?;
            if let Some(member) = registry.member_behind(account).await? {
                let caller = registry.caller_for(&member, Channel::Token).await?;
                rights.registry = Some(caller).filter(registry::Caller::is_administrator);
            }
        }
        Ok(rights)
    }

    pub fn is_administrator(&self) -> bool {
        self.accounts.manages != AdminScope::Nothing || self.registry.is_some()
    }
}

impl SignIn {
    /// For an administrator: they may have signed in before they became one, or at another provider.
    pub fn require_fit_to_administer(&self, context: &Request) -> Result<()> {
        let (config, class_ref) = (&context.gateway.config, self.authentication.context.as_deref());
        let requested_context =
            RequestedContext { contexts: vec![MFA_CONTEXT.into()], comparison: Comparison::AnyOrStronger };
        let has_certificate = self.authentication.certificate.is_some();
        match !config.passwords.second_factor_for_administrators
            || has_certificate
            || config.assurance_levels.meets(class_ref, &requested_context)
        {
            true => Ok(()),
            false => Err(Refusal::new(
                Kind::Forbidden,
                "second-factor",
                format_args!(
                    "{} is an administrator, and signed in without a second factor",
                    self.person.login
                ),
            )),
        }
    }
}
