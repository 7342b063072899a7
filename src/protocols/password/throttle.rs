//! The limit on wrong guesses of a password or a code.

use chrono::TimeDelta;

use crate::base::error::{Kind, Refusal, Result};
use crate::storage::state::Counter;
use crate::web::Request;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guessed {
    Password,
    Code,
}

/// `guess` gives `None` for a wrong one. Attempts are counted before it runs, so that parallel guesses
/// cannot outrun the limit.
pub async fn throttled<T>(
    request: &Request,
    secret: Guessed,
    account: &str,
    guess: impl Future<Output = Result<Option<T>>>,
) -> Result<Option<T>> {
    let (store, limits, address) =
        (&request.gateway.store, &request.gateway.config.passwords, request.client_block());
    let mut counters = vec![
        ("address", address.as_str(), limits.failures_per_address, limits.window.0),
        ("account", account, limits.failures_per_account, limits.window.0),
    ];
    // At the usual pace, someone with the password would hit a code within about a year.
    counters.extend((secret == Guessed::Code).then_some((
        "account in 30 days",
        account,
        MAX_CODES,
        TimeDelta::days(30),
    )));
    let (mut counted, mut exceeded) = (Vec::new(), None);
    for (kind, name, limit, window) in counters {
        // Not by network: the networks share their accounts.
        let slot = store.slot::<Counter>(&["failures", &format!("{secret:?}"), kind, name], request.now);
        let total = slot.count(1, request.now + window).await?;
        counted.push(slot);
        if total > i64::from(limit) {
            exceeded = Some(Refusal::new(
                Kind::Throttled,
                "throttle",
                format_args!("more than {limit} failures for one {kind}"),
            ));
            break;
        }
    }
    let outcome = match exceeded {
        Some(refusal) => Err(refusal),
        None => guess.await,
    };
    if !matches!(outcome, Ok(None)) {
        for slot in counted {
            slot.count(-1, request.now).await?;
        }
    }
    outcome
}

const MAX_CODES: u32 = 100;
