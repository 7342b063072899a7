//! What OpenWIS portals need.

pub mod openam;
