//! Recent logins, for the console: counts by hour, and the details of each refusal. Requests note them
//! in memory, and upkeep moves them to the store, where every node finds them.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use chrono::{DurationRound, TimeDelta};
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::error::Result;
use crate::storage::state::{Counter, Slot, Store};

#[derive(Default)]
pub struct LoginHistory {
    pending: Mutex<Pending>,
    flushing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Pending {
    counts: BTreeMap<(Time, &'static str), i64>,
    refusals: Vec<Refused>,
}

/// How far a login has come. The login name is all that it holds of the person.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct LoginTrace {
    pub service: String,
    pub requested: Time,
    /// With the time at which the person was sent there.
    pub provider: Option<(String, Time)>,
    pub is_test: bool,
    pub is_vouched_for: bool,
    pub login: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub struct Refused {
    pub reference: String,
    pub at: Time,
    pub network: String,
    pub check: String,
    pub detail: String,
    pub partner: Option<String>,
    #[serde(alias = "trail")]
    pub trace: Option<LoginTrace>,
}

pub const OUTCOMES: [&str; 4] = ["admitted", "declined", "refused", "unavailable"];
pub const HOURS: i32 = 48;

impl LoginHistory {
    pub fn count(&self, outcome: &'static str, now: Time) {
        *self.pending().counts.entry((hour_of(now), outcome)).or_default() += 1;
    }

    pub fn note(&self, refused: Refused) {
        let mut pending = self.pending();
        if pending.refusals.len() < MAX_PENDING {
            pending.refusals.push(refused);
        }
    }

    /// What the store does not take is dropped; the log has it too.
    pub async fn flush(&self, store: &Store, now: Time) -> Result<()> {
        let _flushing = self.flushing.lock().await;
        let Pending { counts, refusals } = std::mem::take(&mut *self.pending());
        for ((hour, outcome), count) in counts {
            counter(store, outcome, hour, now).count(count, hour + RETENTION).await?;
        }
        let hour = hour_of(now);
        for refused in refusals {
            let position = counter(store, NOTED, hour, now).count(1, hour + RETENTION).await?;
            if position > MAX_PER_HOUR {
                break;
            }
            store.slot(&["refusal", &refused.reference], now).add(&refused, hour + RETENTION).await?;
            reference_at(store, hour, position, now).add(&refused.reference, hour + RETENTION).await?;
        }
        Ok(())
    }

    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub async fn find(store: &Store, reference: &str, now: Time) -> Result<Option<Refused>> {
    store.slot(&["refusal", reference], now).get().await
}

/// Oldest first, each in the order of [`OUTCOMES`].
pub async fn by_hour(store: &Store, now: Time) -> Result<Vec<(Time, [i64; 4])>> {
    let mut all = Vec::new();
    for hour in hours(now).rev() {
        let mut counts = [0; 4];
        for (count, outcome) in counts.iter_mut().zip(OUTCOMES) {
            *count = counter(store, outcome, hour, now).total().await?;
        }
        all.push((hour, counts));
    }
    Ok(all)
}

/// Newest first.
pub async fn latest(store: &Store, limit: usize, now: Time) -> Result<Vec<Refused>> {
    let mut found = Vec::new();
    for hour in hours(now) {
        let noted = counter(store, NOTED, hour, now).total().await?.min(MAX_PER_HOUR);
        for position in (1..=noted).rev().take(limit - found.len()) {
            if let Some(reference) = reference_at(store, hour, position, now).get().await? {
                found.extend(find(store, &reference, now).await?);
            }
        }
    }
    Ok(found)
}

fn hours(now: Time) -> impl DoubleEndedIterator<Item = Time> {
    (0..HOURS).map(move |back| hour_of(now) - TimeDelta::hours(back.into()))
}

fn hour_of(time: Time) -> Time {
    time.duration_trunc(TimeDelta::hours(1)).unwrap_or(time)
}

fn counter<'a>(store: &'a Store, name: &str, hour: Time, now: Time) -> Slot<'a, Counter> {
    store.slot(&["journal", name, &hour.timestamp().to_string()], now)
}

/// The reference of the hour's refusal with this number.
fn reference_at(store: &Store, hour: Time, position: i64, now: Time) -> Slot<'_, String> {
    store.slot(&["refusal-at", &hour.timestamp().to_string(), &position.to_string()], now)
}

/// Names the counter of an hour's refusals.
const NOTED: &str = "noted";
const RETENTION: TimeDelta = TimeDelta::hours(HOURS as i64);
/// Anyone can cause refusals, so their room is bounded.
const MAX_PER_HOUR: i64 = 2000;
const MAX_PENDING: usize = 500;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::keys::MasterKey;
    use crate::testing::noon;

    #[test]
    fn an_hour_keeps_a_bounded_number_of_refusals() {
        let folder = tempfile::tempdir().unwrap();
        let login_history = LoginHistory::default();
        let store = Store::embedded(folder.path(), MasterKey::open(folder.path()).unwrap());
        actix_web::rt::System::new().block_on(async {
            for number in 1..=MAX_PER_HOUR + 1 {
                login_history.note(Refused {
                    reference: number.to_string(),
                    at: noon(),
                    network: String::new(),
                    check: String::new(),
                    detail: String::new(),
                    partner: None,
                    trace: None,
                });
                login_history.flush(&store, noon()).await.unwrap();
            }
            let is_kept =
                async |number: i64| find(&store, &number.to_string(), noon()).await.unwrap().is_some();
            assert!(is_kept(MAX_PER_HOUR).await && !is_kept(MAX_PER_HOUR + 1).await);
        });
    }
}
