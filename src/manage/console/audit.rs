//! The audit log, 31 days at a time.

use crate::accounts::management::Event;
use crate::base::error::Result;
use crate::web::Page;
use crate::web::forms::PageContext;

pub async fn list(context: &PageContext<'_>) -> Result<Page> {
    let until = context.query.get("until").and_then(|day| day.parse().ok());
    let events = context.admin().audit(until, &context.search())?;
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
    let mut page = context.page("audit");
    let columns = ["time", "actor", "event", "target", "centre", "detail"];
    context.stored_list(page.text("audit_note"), "audit", columns, events, row).await?;
    let last_day = until.unwrap_or(context.request.now.date_naive());
    let earlier = last_day.checked_sub_days(chrono::Days::new(31)).unwrap_or_default();
    page.link("earlier", context.here(&[("offset", None), ("until", Some(&earlier.to_string()))]));
    Ok(page)
}
