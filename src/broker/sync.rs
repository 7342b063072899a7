//! The account of someone whom a provider has vouched for.

use crate::accounts::Account;
use crate::base::error::Result;
use crate::profiles::maritime::registry::Registry;
use crate::trust::{Mapped, Provider};
use crate::web::Request;

pub(super) async fn account(
    context: &Request,
    provider: &Provider,
    authority: &str,
    mapped: Mapped,
) -> Result<Account> {
    let (accounts, Mapped { subject, attributes, withheld }) = (&context.gateway.accounts, mapped);
    if !withheld.is_empty() {
        tracing::debug!(provider = provider.id, attributes = ?withheld, "values outside scopes or may_assert dropped");
    }
    let Some(owner) = &provider.listing.owner else {
        return accounts.sync(authority, &subject, attributes).await;
    };

    // An organisation names its provider's issuer freely, so its people are kept apart by its id.
    let mut account =
        accounts.sync(&format!("registry:{}:{authority}", owner.id), &subject, attributes.clone()).await?;
    let is_named = provider.oidc().is_some()
        || context.trust().provider_settings(&provider.id).attribute_names.contains_key("username");
    let username =
        attributes.get("username").and_then(|names| names.first()).filter(|_| is_named).unwrap_or(&subject);
    let registry = Registry::new(&context.gateway, Default::default(), context.now)?;
    Box::pin(registry.enrol(&owner.mrn, &mut account, username, &attributes)).await?;
    Ok(account)
}
