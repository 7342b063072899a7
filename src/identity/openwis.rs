//! How OpenWIS names and writes attributes.

use std::collections::BTreeSet;

use super::Attributes;
use crate::base::dn::Dn;

/// Our name and theirs. The portal reads these by exact case.
pub const NAMES: [(&str, &str); 14] = [
    ("username", "cn"),
    ("surname", "sn"),
    ("given_name", "givenname"),
    ("email", "mail"),
    ("groups", "isMemberOf"),
    ("profile", "OpenWISProfile"),
    ("need_user_account", "OpenWISNeedUserAccount"),
    ("class_of_service", "OpenWISClassOfService"),
    ("backups", "OpenWISBackUps"),
    ("street", "OpenWISAddress"),
    ("zip", "OpenWISAddressZip"),
    ("state", "OpenWISAddressState"),
    ("city", "OpenWISAddressCity"),
    ("country", "OpenWISAddressCountry"),
];

/// Ends each item of a list that is kept in one value.
pub const ITEM_END: &str = "@@@";

/// `Centre/name` for `cn=name,ou=Centre,ou=groups,…`.
pub fn group_of(dn: &Dn) -> Option<String> {
    let (centre, root) = (dn.parent(), dn.parent().parent());
    let fits = dn.name().0.eq_ignore_ascii_case("cn")
        && centre.name().0.eq_ignore_ascii_case("ou")
        && !centre.name().1.contains('/');
    (fits && root.name().1.eq_ignore_ascii_case("groups"))
        .then(|| format!("{}/{}", centre.name().1, dn.name().1))
}

pub fn list_items(value: &str) -> impl Iterator<Item = &str> {
    value.split(ITEM_END).filter(|item| !item.trim().is_empty())
}

/// Brings values in OpenWIS's forms into ours; others stay as they are.
pub fn read_values(attributes: &mut Attributes) {
    for group in attributes.get_mut("groups").into_iter().flatten() {
        if let Some(ours) = group.parse().ok().and_then(|dn| group_of(&dn)) {
            *group = ours;
        }
    }
    if let Some(backups) = attributes.get_mut("backups") {
        *backups = backups.iter().flat_map(|value| list_items(value)).map(Into::into).collect();
    }
}

/// The other way, with the defaults that the portal relies on.
pub fn write_values(attributes: &mut Attributes, released: &BTreeSet<String>) {
    let root: Dn = "ou=groups,dc=opensso,dc=java,dc=net".parse().unwrap_or_default();
    if let Some(groups) = attributes.get_mut("groups") {
        let dn = |group: &String| {
            group.split_once('/').map(|(centre, name)| root.child("ou", centre).child("cn", name).to_string())
        };
        *groups = groups.iter().filter_map(dn).collect();
    }
    if let Some(backups) = attributes.get_mut("backups") {
        *backups = vec![backups.iter().flat_map(|name| [name, ITEM_END]).collect()];
    }
    for (name, default) in [("profile", "User"), ("need_user_account", "false")]
        .into_iter()
        .filter(|(name, _)| released.contains(*name))
    {
        attributes.entry(name.into()).or_insert_with(|| vec![default.into()]);
    }
    attributes.retain(|_, values| !values.is_empty());
}
