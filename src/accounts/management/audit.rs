//! The audit log: who changed what. It names fields and grants, never personal values.

use chrono::{Days, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Search};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::secret::random_id;
use crate::storage::directory::{List, Record, Sorted, place_of_time};

#[derive(Deserialize, JsonSchema, Serialize)]
pub struct Event {
    pub id: String,
    pub time: Time,
    pub actor: String,
    pub action: String,
    pub target: String,
    pub centre: Option<String>,
    pub detail: String,
}

impl Admin<'_> {
    /// The events of the 31 days up to `until` that the caller may see, newest first.
    pub fn audit(&self, until: Option<NaiveDate>, search: &Search) -> Result<List<Event>> {
        self.require_any()?;
        let centre = self.caller.manages.centre();
        let last_day = until.unwrap_or(self.now.date_naive());
        let of_day = |day: NaiveDate| {
            let by_time = |event: &Event| place_of_time(event.time);
            let events = Sorted::new(&key(day, centre), &day.to_string(), "time", by_time).descending(true);
            let text = |event: &Event| format!("{} {} {}", event.actor, event.action, event.target);
            // Most searches end in the first days. The texts of all 31 would crowd other lists out of memory.
            if (last_day - day).num_days() < 3 {
                search.narrow_in_memory(events, text)
            } else {
                search.narrow(events, text)
            }
        };
        let days = (0..31).filter_map(|back| last_day.checked_sub_days(Days::new(back)));
        Ok(self.accounts.directory().list_records(days.map(of_day)))
    }

    /// Deletes the events that are older than `audit.retention`, and counts them.
    pub async fn expire_audit(&self) -> Result<usize> {
        self.require_domain()?;
        let Some(retention) = self.config.audit.retention else { return Ok(0) };
        let oldest_kept = self.now - retention.0;
        let is_expired = move |event: &Event| event.time < oldest_kept;
        let count = self.accounts.directory().delete_records_where(is_expired).await?;
        if count > 0 {
            let before = format!("before {}", crate::base::clock::format(oldest_kept));
            self.record("audit.expire", &before, None, &format!("{count} removed")).await?;
        }
        Ok(count)
    }

    pub async fn record(&self, action: &str, target: &str, centre: Option<&str>, detail: &str) -> Result<()> {
        // The log line stands even if the directory fails between the change and its record.
        tracing::info!(actor = self.caller.name, action, target, centre, detail, "audit");

        let event = Event {
            id: random_id(),
            time: self.now,
            actor: self.caller.name.clone(),
            action: action.into(),
            target: target.into(),
            centre: centre.map(Into::into),
            detail: detail.into(),
        };
        self.accounts.directory().add_record(&event).await.map(drop)
    }
}

impl Record for Event {
    const KIND: &str = "audit";

    fn id(&self) -> String {
        self.id.clone()
    }

    fn keys(&self) -> Vec<String> {
        vec![key(self.time.date_naive(), None), key(self.time.date_naive(), self.centre.as_deref())]
    }

    fn list(&self) -> Option<String> {
        Some(self.time.date_naive().to_string())
    }
}

fn key(day: NaiveDate, centre: Option<&str>) -> String {
    format!("{day} {}", centre.unwrap_or_default().to_lowercase())
}
