//! Kinds of value that several settings share.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::str::FromStr;

use chrono::TimeDelta;
use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use url::{Host, Url};

/// A length of time: `90`, `"90s"`, `"15m"`, `"8h"` or `"30d"`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(try_from = "SpanForm")]
pub struct Span(pub TimeDelta);

#[derive(Deserialize)]
#[serde(untagged, expecting = "a length of time, such as \"90s\", \"15m\", \"8h\" or \"30d\"")]
enum SpanForm {
    Seconds(u32),
    Text(String),
}

impl Span {
    pub const fn seconds(seconds: i64) -> Self {
        Self(TimeDelta::seconds(seconds))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_lowercase();
        let digits = lower.trim_end_matches(char::is_alphabetic);
        let unit = match lower.strip_prefix(digits) {
            Some("" | "s") => Some(1),
            Some("m") => Some(60),
            Some("h") => Some(3600),
            Some("d") => Some(86_400),
            _ => None,
        };
        let seconds = unit.zip(digits.trim().parse::<u32>().ok()).and_then(|(unit, n)| n.checked_mul(unit));
        let fault =
            || format!("{text:?} is not a length of time such as \"90s\", \"15m\", \"8h\" or \"30d\"");
        seconds.map(|seconds| Self::seconds(seconds.into())).ok_or_else(fault)
    }
}

impl TryFrom<SpanForm> for Span {
    type Error = String;

    fn try_from(form: SpanForm) -> Result<Self, String> {
        match form {
            SpanForm::Seconds(seconds) => Ok(Self::seconds(seconds.into())),
            SpanForm::Text(text) => text.parse(),
        }
    }
}

/// One address, or a range such as `10.0.8.0/24`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct AddressRange(IpNet);

impl AddressRange {
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl TryFrom<String> for AddressRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse::<IpNet>()) {
            Err(_) => Err(format!("{text:?} is neither an IP address nor a range such as \"10.0.8.0/24\"")),
            Ok(range) if range.prefix_len() == 0 => Err(format!("{text:?} would trust everyone")),
            Ok(range) if range != range.trunc() => {
                Err(format!("{text:?} is unclear; write \"{}\" or \"{}\"", range.addr(), range.trunc()))
            }
            Ok(range) => Ok(Self(range)),
        }
    }
}

/// Text in one or more languages: `"Name"` or `{ en = "Name", fr = "Nom" }`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(from = "LocalisedForm")]
pub struct Localised(pub Vec<(String, String)>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "a text, or texts by language such as { en = \"…\", fr = \"…\" }")]
enum LocalisedForm {
    Plain(String),
    ByLanguage(BTreeMap<String, String>),
}

impl Localised {
    pub fn plain(text: &str) -> Self {
        Self(vec![("en".into(), text.into())])
    }

    /// In this language, else in English, else in any.
    pub fn get(&self, language: &str) -> Option<&str> {
        let find = |wanted| self.0.iter().find(|(tag, _)| tag.split('-').next() == Some(wanted));
        find(language).or_else(|| find("en")).or(self.0.first()).map(|(_, text)| text.as_str())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<LocalisedForm> for Localised {
    fn from(form: LocalisedForm) -> Self {
        match form {
            LocalisedForm::Plain(text) => Self::plain(&text),
            LocalisedForm::ByLanguage(texts) => Self(texts.into_iter().collect()),
        }
    }
}

/// An https address, or an http one on loopback. Keeps the text as written, since issuers are
/// compared exactly.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(try_from = "String")]
pub struct SecureUrl {
    text: String,
    parsed: Url,
}

impl SecureUrl {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn parsed(&self) -> &Url {
        &self.parsed
    }

    /// `path` starts with a slash.
    pub fn join(&self, path: &str) -> String {
        format!("{}{path}", self.text.trim_end_matches('/'))
    }
}

impl TryFrom<String> for SecureUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = web_address(&text).ok_or_else(|| format!("{text:?} is not an http or https address"))?;
        if parsed.scheme() == "http" && !is_loopback(&parsed) {
            return Err(format!("{text:?} must use https; plain http is accepted for loopback only"));
        }
        Ok(Self { text, parsed })
    }
}

/// Parses an http or https address. The URL parser silently drops control characters and reads `\`
/// as `/`, so text that holds them is refused.
pub fn web_address(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok()?;
    let plain = !text.contains(|c: char| c.is_control() || c == '\\') && text.trim() == text;
    let anonymous = url.username().is_empty() && url.password().is_none();
    let absolute = text.get(url.scheme().len()..).is_some_and(|rest| rest.starts_with("://"));
    (matches!(url.scheme(), "http" | "https") && plain && anonymous && absolute).then_some(url)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        // The host of an `ldap:` address is left as text even where it is a number.
        Some(Host::Domain(name)) => {
            name == "localhost"
                || name.ends_with(".localhost")
                || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether a name can stand in a path, a file name and a cookie name as it is.
pub fn is_plain_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.len() <= 64
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

pub const PLAIN_NAME_REMEDY: &str = "use up to 64 letters, digits, `-`, `_` and `.`";

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i64(self.0.num_seconds())
    }
}

impl Serialize for Localised {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(language, text)| (language, text)))
    }
}

impl Serialize for SecureUrl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_take_units_and_refuse_the_rest() {
        assert_eq!("15 M".parse(), Ok(Span::seconds(900)));
        assert_eq!("90".parse(), Ok(Span::seconds(90)));
        for faulty in ["", "h", "-1s", "1.5h", "5 weeks", "4000000000d"] {
            assert!(faulty.parse::<Span>().is_err(), "{faulty}");
        }
    }

    #[test]
    fn plain_http_is_for_loopback_only() {
        let accepted = |text: &str| SecureUrl::try_from(text.to_owned()).is_ok();
        assert!(
            accepted("http://127.0.0.1:1") && accepted("http://[::1]") && accepted("https://example.org")
        );
        for faulty in
            ["http://example.org", "http://localhost.example.org", "https://a@b", "https://a\\b", "https:a"]
        {
            assert!(!accepted(faulty), "{faulty}");
        }
    }
}
