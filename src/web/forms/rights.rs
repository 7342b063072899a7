//! What a person may administer.

use crate::accounts::Account;
use crate::accounts::management::{self, AdminScope};
use crate::base::error::Result;
use crate::broker::Context;
use crate::profiles::maritime::{login, registry};

pub struct Rights {
    pub accounts: management::Caller,
    /// Present for a registry user with more than the role that all of them have.
    pub registry: Option<registry::Principal>,
}

impl Rights {
    pub async fn of(context: &Context, account: &Account) -> Result<Self> {
        let registry = login::administrator(context, account).await?;
        Ok(Self { accounts: management::Caller::person(account), registry })
    }

    pub fn is_administrator(&self) -> bool {
        self.accounts.manages != AdminScope::Nothing || self.registry.is_some()
    }
}
