//! The IDs that the gateway keeps for itself.

/// The provider that is this domain's own password page.
pub const LOCAL: &str = "local";

/// The provider that is a client certificate.
pub const CERTIFICATE: &str = "certificate";

/// The service that is the console and the account pages. It is in every circle, and in no list of one.
pub const OWN_PAGES: &str = "fedgate:pages";

/// Words that mean something else in a circle's lists.
pub fn is_reserved(id: &str) -> bool {
    [LOCAL, CERTIFICATE, OWN_PAGES].contains(&id) || id.starts_with("feed:")
}
