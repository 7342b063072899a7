//! The protocols, each with its routes. They meet only in the broker and never import each other;
//! `single_logout`, which carries one logout across them, may.
//!
//! Uses `web` and what is above it.

pub mod discovery;
pub mod fedlet;
pub mod oidc;
pub mod password;
pub mod saml;
pub mod single_logout;
