//! An organisation's own LDAP or Active Directory, which we only read.

use std::path::Path;

use super::ldap::Ldap;
use super::{Dn, Entry, fault};
use crate::base::error::Result;
use crate::config::SourceSettings;

pub struct ForeignDirectory {
    ldap: Ldap,
    pub settings: SourceSettings,
}

impl ForeignDirectory {
    pub fn new(settings: &SourceSettings, home: &Path) -> Result<Self, String> {
        Ok(Self {
            ldap: Ldap::new(&settings.connection(), &settings.base.parse()?, home)?,
            settings: settings.clone(),
        })
    }

    /// Every user, or an error: a search that the server cut short gives nothing.
    pub async fn users(&self) -> Result<Vec<Entry>> {
        self.ldap.search(&self.settings.base, &self.settings.filter, usize::MAX, &self.wanted()).await
    }

    /// The entry, if it is still one of the users.
    pub async fn user(&self, dn: &Dn) -> Result<Option<Entry>> {
        self.ldap.read(dn, &self.settings.filter, &self.wanted()).await
    }

    pub async fn accepts(&self, dn: &Dn, password: &str) -> Result<bool> {
        Ok(!password.is_empty() && self.ldap.bind_as(dn, password).await?)
    }

    /// A group's members. Active Directory gives a long list in ranges, as `member;range=0-1499`.
    pub async fn members(&self, group: &Dn) -> Result<Vec<Dn>> {
        let mut members = Vec::new();
        let mut wanted = vec!["member".to_owned(), "uniqueMember".to_owned()];
        let mut reached = None;
        while !wanted.is_empty() {
            let names: Vec<_> = wanted.iter().map(String::as_str).collect();
            let entry = self.ldap.read(group, "(objectClass=*)", &names).await?;
            let entry = entry.ok_or_else(|| fault(format_args!("the group {group} does not exist")))?;
            wanted.clear();
            for (name, values) in &entry.attributes {
                members.extend(values.iter().filter_map(|value| value.parse().ok()));
                let Some((attribute, end)) = name
                    .split_once(";range=")
                    .and_then(|(name, range)| Some((name, range.split_once('-')?.1)))
                else {
                    continue;
                };
                match end.parse::<u32>() {
                    Ok(end) if reached < Some(end) => {
                        reached = Some(end);
                        wanted.push(format!("{attribute};range={}-*", u64::from(end) + 1));
                    }
                    _ if end == "*" => {}
                    _ => return Err(fault(format_args!("the member ranges of {group} do not advance"))),
                }
            }
        }
        Ok(members)
    }

    fn wanted(&self) -> [&str; 9] {
        let username = self.settings.username_attribute.as_str();
        [
            username,
            "entryUUID",
            "objectGUID",
            "userAccountControl",
            "givenName",
            "sn",
            "cn",
            "displayName",
            "mail",
        ]
    }
}
