//! How OpenWIS names and writes attributes.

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
