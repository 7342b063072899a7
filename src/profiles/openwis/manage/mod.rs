//! Quotas and dissemination favourites.

pub mod favourites;
pub mod quotas;
