//! How OpenWIS names and writes attributes.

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
