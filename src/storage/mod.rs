//! The two ports, each with one conformance suite: short-lived state, and lasting entries.
//!
//! Uses `base`, `crypto` and `config`.

pub mod directory;
pub mod sqlite;
pub mod state;
