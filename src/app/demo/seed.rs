//! Made-up people, deliveries and logins, so that the demo's console has something to show.

use chrono::{TimeDelta, Timelike};

use crate::accounts::UserFields;
use crate::accounts::management::Admin;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::platform::login_history::{HOURS, LoginHistory};
use crate::profiles::openwis::quotas::Report;
use crate::storage::state::Store;

pub async fn fill(admin: &Admin<'_>, administrator: &str) -> Result<()> {
    for group in
        ["GISC-Aurora/forecasters", "GISC-Aurora/archive", "DCPC-Ice/observers", "GLOBAL/institutional"]
    {
        admin.ensure_group(group).await?;
    }
    admin
        .update_user(administrator, UserFields { domain_admin: Some(true), ..UserFields::default() })
        .await?;
    for ([login, name, surname, profile, group], files) in PEOPLE {
        let text = |text: &str| Some(text.to_owned());
        let centre = group.split('/').next().unwrap_or_default();
        let fields = UserFields {
            name: text(name),
            surname: text(surname),
            email: text(&format!("{login}@aurora.example")),
            profile: text(profile),
            centre: text(centre),
            groups: Some(vec![group.into()]),
            ..UserFields::default()
        };
        admin.create_user(login, fields).await?;
        admin.report(centre, login, &Report { id: login.into(), files, bytes: files * 310_000 }).await?;
    }
    Ok(())
}

/// Two days of logins that follow the working hours.
pub async fn fill_journal(store: &Store, now: Time) -> Result<()> {
    let login_history = LoginHistory::default();
    for hour in (1..HOURS).map(|back| now - TimeDelta::hours(back.into())) {
        let logins = 44 - 3 * hour.hour().abs_diff(12) + hour.hour() * 7 % 5;
        (0..logins).for_each(|login| {
            login_history.count(
                if login % 14 == 13 {
                    "refused"
                } else if login == 20 {
                    "declined"
                } else {
                    "admitted"
                },
                hour,
            )
        });
    }
    login_history.flush(store, now).await
}

/// Each with the files delivered today.
const PEOPLE: [([&str; 5], u64); 5] = [
    (["chloe", "Chloé", "Marchand", "Administrator", "GISC-Aurora/forecasters"], 4),
    (["dmitri", "Дмитрий", "Орлов", "Operator", "GISC-Aurora/forecasters"], 61),
    (["emeka", "Emeka", "Okafor", "User", "GISC-Aurora/archive"], 118),
    (["freya", "Freyja", "Þórsdóttir", "Editor", "DCPC-Ice/observers"], 12),
    (["guang", "光", "陈", "User", "DCPC-Ice/observers"], 27),
];
