//! The audit log, 31 days at a time.

use crate::accounts::management::Event;
use crate::base::error::Result;
use crate::web::Sheet;
use crate::web::forms::Desk;

pub async fn list(desk: &Desk<'_>) -> Result<Sheet> {
    let until = desk.query.get("until").and_then(|day| day.parse().ok());
    let events = desk.admin().audit(until, &desk.search())?;
    let row = |event: Event| {
        [
            event.time.into(),
            event.actor.into(),
            event.action.into(),
            event.target.into(),
            event.centre.into(),
            event.detail.into(),
        ]
    };
    let mut sheet = desk.sheet("audit");
    let columns = ["time", "actor", "event", "target", "centre", "detail"];
    desk.stored_list(sheet.text("audit_note"), "audit", columns, events, row).await?;
    let last_day = until.unwrap_or(desk.visit.now.date_naive());
    let earlier = last_day.checked_sub_days(chrono::Days::new(31)).unwrap_or_default();
    sheet.link("earlier", desk.here(&[("offset", None), ("until", Some(&earlier.to_string()))]));
    Ok(sheet)
}
