//! The Maritime Identity Registry: organisations, their certificates, its API and its pages.

pub mod api;
pub mod certificate;
pub mod pki;
pub mod registry;
