//! What OpenWIS portals need.

pub mod favourites;
pub mod manage;
pub mod openam;
pub mod quotas;
mod rule;

use crate::broker::gateway::Gateway;

pub fn install(gateway: &mut Gateway) {
    gateway.rules.push(Box::new(rule::CentreRule));
}
