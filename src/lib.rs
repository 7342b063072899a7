//! A SAML and OpenID Connect federation gateway.
//!
//! The product is the `fedgate` command. The library offers that command ([`run`]) and a gateway to
//! embed in tests ([`Server`], [`Clock`]). `docs/architecture.md` describes the inside.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

mod accounts;
mod admin;
mod api;
mod backup;
mod brand;
mod broker;
mod certificate;
mod checkup;
mod cli;
mod clock;
mod config;
mod console;
mod demo;
mod desk;
mod directory;
mod discovery;
mod dn;
mod fedlet;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gateway;
mod identity;
mod import;
mod journal;
mod keys;
mod limits;
mod local;
mod logout;
mod mail;
mod memo;
mod metrics;
mod oidc;
mod openam;
mod outbound;
mod pki;
mod refusal;
mod registry;
mod saml;
mod secret;
mod self_service;
mod server;
mod sqlite;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod tls;
mod trust;
mod web;
mod xml;

pub use cli::run;
pub use clock::Clock;
pub use server::Server;
