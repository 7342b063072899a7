//! Whether an authentication is strong and fresh enough for a service.

use chrono::TimeDelta;

use super::{Asked, Policy};
use crate::base::clock::Time;
use crate::base::error::Refusal;
use crate::identity::{Authentication, Comparison, LoginRequest, RequestedContext};
use crate::trust::Provider;

/// A service's limit on the age of the authentication.
#[derive(Clone, Copy)]
pub struct Freshness {
    /// In seconds. Zero forces a new authentication.
    pub max_age: u32,
    /// The moment from which the age counts back.
    pub as_of: Time,
    /// Whether the authentication was made for this very request.
    pub is_new: bool,
}

pub enum Shortfall {
    TooOld(Refusal),
    TooWeak(Refusal),
}

/// The first part of [`super::decide`], which needs nothing from the directory.
pub fn check_assurance(
    policy: Policy<'_>,
    service: &str,
    asked: Asked<'_>,
    authentication: &Authentication,
) -> Result<(), Shortfall> {
    if let Some(freshness) = asked.freshness
        && !freshness.is_met_by(authentication)
    {
        let expected = format!("an authentication at most {} s old", freshness.max_age);
        return Err(Shortfall::TooOld(Refusal::mismatch("reauthentication", expected, authentication.at)));
    }
    let class_ref = authentication.context.as_deref();
    let required = required_context(policy, service);
    for wanted in asked.context.into_iter().chain(&required) {
        if !policy.levels.meets(class_ref, wanted) {
            return Err(Shortfall::TooWeak(Refusal::mismatch("authentication-context", wanted, class_ref)));
        }
    }
    Ok(())
}

/// The contexts to ask a provider for: those that satisfy the request and the service's
/// `require_context`, else the provider's `request_context`.
pub fn upstream_context(
    policy: Policy<'_>,
    request: &LoginRequest,
    provider: &Provider,
) -> Option<RequestedContext> {
    match (&request.requested_context, required_context(policy, &request.service)) {
        (Some(asked), Some(required)) => {
            let mut both = policy.levels.contexts_meeting(asked);
            both.retain(|class_ref| policy.levels.meets(Some(class_ref), &required));
            exactly(both.into_iter().map(Into::into).collect()).or(Some(required))
        }
        (Some(asked), None) => Some(asked.clone()),
        (None, Some(required)) => Some(required),
        (None, None) => exactly(policy.trust.provider_policy(&provider.id).request_context.clone()),
    }
}

impl Freshness {
    fn is_met_by(self, authentication: &Authentication) -> bool {
        if self.max_age == 0 && !self.is_new {
            return false;
        }
        let oldest = self.as_of - TimeDelta::seconds(self.max_age.into());
        authentication.at.is_some_and(|at| at >= oldest)
    }
}

impl From<Shortfall> for Refusal {
    fn from(shortfall: Shortfall) -> Self {
        match shortfall {
            Shortfall::TooOld(refusal) | Shortfall::TooWeak(refusal) => refusal,
        }
    }
}

fn required_context(policy: Policy<'_>, service: &str) -> Option<RequestedContext> {
    let contexts = &policy.trust.service_policy(service).require_context;
    if contexts.is_empty() {
        return None;
    }
    Some(RequestedContext { contexts: contexts.clone(), comparison: Comparison::AnyOrStronger })
}

fn exactly(contexts: Vec<String>) -> Option<RequestedContext> {
    (!contexts.is_empty()).then_some(RequestedContext { contexts, comparison: Comparison::Exact })
}
