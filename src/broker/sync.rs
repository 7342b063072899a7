//! The account of someone whom a provider has vouched for.

use super::Context;
use crate::accounts::Account;
use crate::base::error::Result;
use crate::policy::Mapped;
use crate::trust::Provider;

pub(super) async fn account(
    context: &Context,
    provider: &Provider,
    authority: &str,
    mapped: Mapped,
) -> Result<Account> {
    if !mapped.withheld.is_empty() {
        tracing::debug!(provider = provider.id, attributes = ?mapped.withheld, "values outside scopes or may_assert dropped");
    }
    let accounts = &context.gateway.accounts;
    let Some(owner) = &provider.listing.owner else {
        return accounts.sync(authority, &mapped.subject, mapped.attributes).await;
    };

    // An organisation names its provider's issuer freely, so its people are kept apart by its id.
    let authority = format!("registry:{}:{authority}", owner.id);
    let mut account = accounts.sync(&authority, &mapped.subject, mapped.attributes.clone()).await?;
    for profile in &context.gateway.profiles {
        profile.enrol(context, provider, &mapped, &mut account).await?;
    }
    Ok(account)
}
