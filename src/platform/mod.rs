//! The outside world: calls to partners, mail, metrics, limits on callers, and recent logins.
//!
//! Uses `storage` and what is above it.

pub mod http_client;
pub mod login_history;
pub mod mail;
pub mod memory;
pub mod metrics;
pub mod rate_limit;
