//! What administrators, users and portals may do to accounts. The API, the console and the commands
//! all come through here, so each rule and each audit event is written once.

mod audit;
mod groups;
mod paging;
mod users;

pub use self::audit::Event;
pub use self::groups::check_group_name;
pub use self::paging::{Paged, Paging, Search};
use crate::accounts::{
    Account, Accounts, CENTRE, DOMAIN_ADMIN, PROFILE, SyncReport, is_vouched_for_by_organisation,
};
use crate::base::clock::Time;
use crate::base::error::{Refusal, Result};
use crate::config::Config;

pub struct Admin<'a> {
    pub accounts: &'a Accounts,
    pub config: &'a Config,
    pub caller: Caller,
    pub now: Time,
}

#[derive(Clone, Default)]
pub struct Caller {
    /// For the audit log: `user:LOGIN`, `client:ID` or `operator`.
    pub name: String,
    /// The account's id, if the caller is a person.
    pub account: Option<String>,
    pub manages: AdminScope,
    /// The Centre for which a portal may create users.
    pub registers_for: Option<String>,
    /// The Centre for which a data service reports deliveries.
    pub reports_for: Option<String>,
}

#[derive(Clone, Default, PartialEq)]
pub enum AdminScope {
    #[default]
    Nothing,
    Centre(String),
    Domain,
}

impl<'a> Admin<'a> {
    /// Whoever can read the configuration and keys can do everything.
    pub fn operator(accounts: &'a Accounts, config: &'a Config, now: Time) -> Self {
        Self {
            accounts,
            config,
            caller: Caller { name: "operator".into(), manages: AdminScope::Domain, ..Caller::default() },
            now,
        }
    }

    pub async fn sync(&self, source: &str) -> Result<SyncReport> {
        self.require_domain()?;
        let report = self.accounts.sync_source(source).await?;
        if let Some(settings) = self.config.sources.get(source) {
            let home =
                settings.centre.iter().map(|centre| format!("{centre}/{}", crate::accounts::DEFAULT_GROUP));
            for group in home.chain(settings.groups.values().cloned()) {
                self.ensure_group(&group).await?;
            }
        }
        if report.added + report.updated + report.removed > 0 {
            let counts =
                format!("{} added, {} updated, {} removed", report.added, report.updated, report.removed);
            self.record("source.sync", source, None, &counts).await?;
        }
        Ok(report)
    }

    pub fn manages(&self, centre: Option<&str>) -> bool {
        match &self.caller.manages {
            AdminScope::Domain => true,
            AdminScope::Centre(own) => centre.is_some_and(|centre| centre.eq_ignore_ascii_case(own)),
            AdminScope::Nothing => false,
        }
    }

    pub fn require_domain(&self) -> Result<()> {
        self.require(self.manages(None), "the domain's administrators")
    }

    pub fn require_any(&self) -> Result<()> {
        self.require(self.caller.manages != AdminScope::Nothing, "administrators")
    }

    pub fn require_centre(&self, centre: &str) -> Result<()> {
        self.require(self.manages(Some(centre)), "that Centre's administrators")
    }

    fn require(&self, allowed: bool, who: &str) -> Result<()> {
        if allowed {
            Ok(())
        } else {
            Err(Refusal::forbidden(format_args!("this is for {who}")).by(&self.caller.name))
        }
    }
}

impl Caller {
    /// Only what is granted in our directory counts; no provider can assert an administrator.
    pub fn person(account: &Account) -> Self {
        let entry = &account.entry;
        let manages = match entry.first(CENTRE) {
            _ if is_vouched_for_by_organisation(entry) => AdminScope::Nothing,
            _ if entry.has(DOMAIN_ADMIN, "TRUE") => AdminScope::Domain,
            Some(centre) if entry.has(PROFILE, "Administrator") => AdminScope::Centre(centre.into()),
            _ => AdminScope::Nothing,
        };
        Self {
            name: format!("user:{}", account.person.login),
            account: Some(account.person.id.clone()),
            manages,
            ..Self::default()
        }
    }
}
