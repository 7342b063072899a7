//! Whether a login is strong and fresh enough for a service.

use chrono::TimeDelta;

use crate::base::error::{Refusal, Result};
use crate::identity::{Authentication, Comparison, LoginRequest, RequestedContext};
use crate::trust::Provider;
use crate::web::Request;

/// The contexts to ask a provider for: the service's demand, else what the operator set.
pub fn upstream_context(
    context: &Request,
    request: &LoginRequest,
    provider: &Provider,
) -> Option<RequestedContext> {
    let (trust, levels) = (context.trust(), &context.gateway.config.assurance_levels);
    match (
        &request.requested_context,
        configured_context(&trust.service_settings(&request.service).require_context),
    ) {
        (Some(asked), Some(required)) => {
            let both = levels
                .contexts_meeting(asked)
                .into_iter()
                .filter(|class_ref| levels.meets(Some(class_ref), &required));
            let contexts: Vec<_> = both.map(Into::into).collect();
            Some(if contexts.is_empty() {
                required
            } else {
                RequestedContext { contexts, comparison: Comparison::Exact }
            })
        }
        (asked, required) => asked.clone().or(required).or_else(|| {
            let contexts = trust.provider_settings(&provider.id).request_context.clone();
            (!contexts.is_empty()).then_some(RequestedContext { contexts, comparison: Comparison::Exact })
        }),
    }
}

pub(super) fn is_recent(
    authentication: &Authentication,
    request: &LoginRequest,
    reference: crate::base::clock::Time,
) -> bool {
    request.max_age.is_none_or(|age| {
        authentication.at.is_some_and(|at| at >= reference - TimeDelta::seconds(age.into()))
    })
}

/// Holds an authentication to the request's demand and to the service's `require_context`.
pub(super) fn require_context(
    context: &Request,
    authentication: &Authentication,
    service: &str,
    asked: Option<&RequestedContext>,
) -> Result<()> {
    let class_ref = authentication.context.as_deref();
    let required = configured_context(&context.trust().service_settings(service).require_context);
    match asked.into_iter().chain(&required).find(|requested_context| {
        !context.gateway.config.assurance_levels.meets(class_ref, requested_context)
    }) {
        Some(requested_context) => {
            Err(Refusal::mismatch("authentication-context", requested_context, class_ref))
        }
        None => Ok(()),
    }
}

fn configured_context(contexts: &[String]) -> Option<RequestedContext> {
    (!contexts.is_empty())
        .then(|| RequestedContext { contexts: contexts.to_vec(), comparison: Comparison::AnyOrStronger })
}
