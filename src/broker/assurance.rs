//! Whether a login is strong and fresh enough for a service.

use chrono::TimeDelta;

use crate::base::error::{Refusal, Result};
use crate::identity::{Authentication, Comparison, Demand, LoginRequest};
use crate::trust::Provider;
use crate::web::Visit;

/// The contexts to ask a provider for: the service's demand, else what the operator set.
pub fn upstream_demand(visit: &Visit, request: &LoginRequest, provider: &Provider) -> Option<Demand> {
    let (trust, levels) = (visit.trust(), &visit.gateway.config.assurance_levels);
    match (&request.demand, configured_demand(&trust.service_settings(&request.service).require_context)) {
        (Some(asked), Some(required)) => {
            let both =
                levels.meeting(asked).into_iter().filter(|context| levels.meets(Some(context), &required));
            let contexts: Vec<_> = both.map(Into::into).collect();
            Some(if contexts.is_empty() {
                required
            } else {
                Demand { contexts, comparison: Comparison::Exact }
            })
        }
        (asked, required) => asked.clone().or(required).or_else(|| {
            let contexts = trust.provider_settings(&provider.id).request_context.clone();
            (!contexts.is_empty()).then_some(Demand { contexts, comparison: Comparison::Exact })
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
    visit: &Visit,
    authentication: &Authentication,
    service: &str,
    asked: Option<&Demand>,
) -> Result<()> {
    let context = authentication.context.as_deref();
    let required = configured_demand(&visit.trust().service_settings(service).require_context);
    match asked
        .into_iter()
        .chain(&required)
        .find(|demand| !visit.gateway.config.assurance_levels.meets(context, demand))
    {
        Some(demand) => Err(Refusal::mismatch("authentication-context", demand, context)),
        None => Ok(()),
    }
}

fn configured_demand(contexts: &[String]) -> Option<Demand> {
    (!contexts.is_empty())
        .then(|| Demand { contexts: contexts.to_vec(), comparison: Comparison::AnyOrStronger })
}
