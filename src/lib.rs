//! A SAML and OpenID Connect federation gateway.
//!
//! The product is the `fedgate` command. The library offers that command ([`run`]) and a gateway to
//! embed in tests ([`Server`], [`Clock`]). `docs/architecture.md` describes the inside.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

mod accounts;
mod app;
mod base;
mod broker;
mod config;
mod crypto;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod identity;
mod manage;
mod platform;
mod policy;
mod profiles;
mod protocols;
mod storage;
#[cfg(test)]
mod testing;
mod trust;
mod web;

pub use app::cli::run;
pub use app::server::Server;
pub use base::clock::Clock;
