//! The audit log, 31 days at a time.

use crate::accounts::management::Event;
use crate::base::error::Result;
use crate::web::forms::PageContext;
use crate::web::{Block, Page};

pub async fn list(context: &PageContext<'_>) -> Result<Page> {
    let until = context.query.get("until").and_then(|day| day.parse().ok());
    let today = context.request.now.date_naive();
    let last_day = until.unwrap_or(today);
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
    page.add(Block::Text(context.words.with("audit_note", last_day.to_string())));
    context.stored_list(&mut page, "audit", columns, events, row).await?;
    let earlier = last_day.checked_sub_days(chrono::Days::new(31)).unwrap_or_default();
    page.link("earlier", context.here(&[("offset", None), ("until", Some(&earlier.to_string()))]));
    if last_day < today {
        page.link("latest", context.here(&[("offset", None), ("until", None)]));
    }
    Ok(page)
}
