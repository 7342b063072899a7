//! An OpenWIS user entry, with both encodings of its favourites.

use serde_json::Value;

use crate::accounts::import::Incoming;
use crate::accounts::{Address, UserFields, group_of};
use crate::base::text::from_base64;
use crate::profiles::openwis::favourites::*;
use crate::profiles::openwis::lists::list_items;
use crate::storage::directory::{Entry, password};

pub(super) fn user(entry: &Entry, mut groups: Vec<String>) -> Result<Incoming, String> {
    if let Some(name) = entry.binary_attributes().find(|name| is_read_as_text(name)) {
        return Err(format!("a value of {name} is not UTF-8"));
    }
    let text = |name| entry.first(name).map(String::from);
    groups.extend(entry.values("isMemberOf").iter().filter_map(|dn| group_of(&dn.parse().ok()?)));
    let favourites = Favourites {
        emails: list_items(entry.first("OpenWISEmails").unwrap_or_default())
            .map(email)
            .collect::<Result<_, _>>()?,
        ftps: ftps(entry.first("OpenWISFTPs").unwrap_or_default())?,
    };
    let fields = UserFields {
        name: text("givenName"),
        surname: text("sn"),
        email: text("mail"),
        address: Address {
            street: text("OpenWISAddress"),
            zip: text("OpenWISAddressZip"),
            state: text("OpenWISAddressState"),
            city: text("OpenWISAddressCity"),
            country: text("OpenWISAddressCountry"),
        },
        need_user_account: entry.first("OpenWISNeedUserAccount").map(is_true),
        profile: text("OpenWISProfile"),
        class_of_service: text("OpenWISClassOfService"),
        backups: entry.first("OpenWISBackUps").map(|list| list_items(list).map(Into::into).collect()),
        groups: Some(groups),
        locked: Some(
            entry.first("inetUserStatus").is_some_and(|status| !status.eq_ignore_ascii_case("active"))
                || entry.has("ds-pwp-account-disabled", "true"),
        ),
        ..UserFields::default()
    };
    let login = text("uid").or_else(|| text("cn")).ok_or("the entry has no uid")?;
    let mut user = Incoming { login, fields, ..Incoming::default() };
    if favourites != Favourites::default() {
        user.sealed.push(Box::new(favourites));
    }
    if entry.has_any("userPassword") {
        user.take_password(password::stored_in(entry).ok_or("userPassword is not UTF-8")?)?;
    }
    Ok(user)
}

/// `name` is in lower case. A photo, for one, is no part of a user.
fn is_read_as_text(name: &str) -> bool {
    name.starts_with("openwis")
        || ["uid", "cn", "givenname", "sn", "mail", "ismemberof", "inetuserstatus"].contains(&name)
}

/// Each field ends in `!DEL!`, and a missing one is the word `null`.
fn fields(record: &str) -> Vec<&str> {
    let fields = record.strip_suffix("!DEL!").unwrap_or(record).split("!DEL!");
    fields.map(|field| if field == "null" { "" } else { field }).collect()
}

fn email(record: &str) -> Result<EmailFavourite, String> {
    let [tool_name, header_line, first_mode, subject, second_mode, file_name, address] = fields(record)[..]
    else {
        return Err("an OpenWISEmails record does not have 7 fields".into());
    };
    // Some data has the two modes the other way round.
    let has = |mode: &str| [first_mode, second_mode].iter().any(|given| given.eq_ignore_ascii_case(mode));
    Ok(EmailFavourite {
        address: address.into(),
        header_line: header_line.into(),
        dispatch: [("CC", Dispatch::Cc), ("BCC", Dispatch::Bcc)]
            .into_iter()
            .find(|(name, _)| has(name))
            .map_or(Dispatch::To, |(_, mode)| mode),
        subject: subject.into(),
        attachment: if has("EMBEDDED_IN_BODY") { Attachment::Embedded } else { Attachment::Attached },
        file_name: file_name.into(),
        tool: tool(tool_name),
    })
}

/// Delimited up to OpenWIS 3.14, and base64 of JSON from 3.15.
fn ftps(value: &str) -> Result<Vec<FtpFavourite>, String> {
    if value.is_empty() || value.contains("!DEL!") {
        return list_items(value).map(|record| ftp(&fields(record))).collect();
    }
    let records: Option<Vec<Value>> = from_base64(value).and_then(|json| serde_json::from_slice(&json).ok());
    let names = [
        "disseminationTool",
        "fileName",
        "path",
        "user",
        "password",
        "port",
        "passive",
        "checkFileSize",
        "host",
        "encrypted",
    ];
    let read = |record: &Value| {
        let texts = names.map(|name| match record.get(name) {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => text.clone(),
            Some(other) => other.to_string(),
        });
        ftp(&texts.each_ref().map(String::as_str))
    };
    records.ok_or("OpenWISFTPs is neither delimited nor base64 of JSON")?.iter().map(read).collect()
}

fn ftp(fields: &[&str]) -> Result<FtpFavourite, String> {
    let [tool_name, file_name, path, user, password, port, passive, check_file_size, host, ref rest @ ..] =
        *fields
    else {
        return Err("an OpenWISFTPs record has fewer than 9 fields".into());
    };
    if rest.len() > 1 {
        return Err("an OpenWISFTPs record has more than 10 fields".into());
    }
    Ok(FtpFavourite {
        host: host.into(),
        path: path.into(),
        user: user.into(),
        password: Some(password.into()),
        port: Some(port.trim())
            .filter(|port| !port.is_empty())
            .map(str::parse)
            .transpose()
            .map_err(|_| "an OpenWISFTPs port is not a number")?,
        passive: is_true(passive),
        check_file_size: is_true(check_file_size),
        file_name: file_name.into(),
        encrypted: rest.iter().any(|flag| is_true(flag)),
        tool: tool(tool_name),
    })
}

fn tool(name: &str) -> Tool {
    if name.eq_ignore_ascii_case("RMDCN") { Tool::Rmdcn } else { Tool::Public }
}

fn is_true(text: &str) -> bool {
    text.trim().eq_ignore_ascii_case("true")
}
