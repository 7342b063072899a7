//! Query strings and forms.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use url::form_urlencoded;

use crate::refusal::{Refusal, Result};
use crate::text::clipped;

pub struct Params(BTreeMap<String, String>);

impl Params {
    /// A repeated name is refused, so that no two readers can pick different values (RFC 6749 3.1).
    pub fn parse(encoded: &[u8]) -> Result<Self> {
        let mut values = BTreeMap::new();
        for (name, value) in split(encoded) {
            if values.len() == MAX_PARAMETERS {
                return Err(Refusal::invalid(
                    "parameters",
                    format_args!("more than {MAX_PARAMETERS} parameters"),
                ));
            }
            if values.insert(name.clone(), value).is_some() {
                return Err(Refusal::invalid(
                    "parameters",
                    format_args!("{:?} is repeated", clipped(&name, 40)),
                ));
            }
        }
        Ok(Self(values))
    }

    /// An empty value counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Those with a value, by name.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .filter(|(_, value)| !value.is_empty())
    }

    pub fn owned(&self, name: &str) -> Option<String> {
        self.get(name).map(Into::into)
    }

    pub fn require(&self, name: &str) -> Result<&str> {
        self.get(name).ok_or_else(|| Refusal::invalid("parameters", format_args!("`{name}` is missing")))
    }

    /// The words of a space-separated list.
    pub fn words(&self, name: &str) -> Vec<String> {
        self.get(name)
            .unwrap_or_default()
            .split(' ')
            .filter(|word| !word.is_empty())
            .map(Into::into)
            .collect()
    }
}

/// As `form_urlencoded::parse`, which goes byte by byte and is slow on a posted Response.
fn split(encoded: &[u8]) -> impl Iterator<Item = (String, String)> {
    let mut start = 0;
    memchr::memchr_iter(b'&', encoded).chain([encoded.len()]).filter_map(move |end| {
        let pair =
            encoded.get(std::mem::replace(&mut start, end + 1)..end).filter(|pair| !pair.is_empty())?;
        let (name, value) = pair.split_at(memchr::memchr(b'=', pair).unwrap_or(pair.len()));
        Some((unescape(name), unescape(value.get(1..).unwrap_or_default())))
    })
}

fn unescape(mut rest: &[u8]) -> String {
    let mut plain = Vec::with_capacity(rest.len());
    while let Some(position) = memchr::memchr2(b'%', b'+', rest) {
        let (before, escape) = rest.split_at(position);
        let digit = |position| escape.get(position).and_then(|&byte| char::from(byte).to_digit(16));
        let (byte, length) = match (escape.first(), digit(1).zip(digit(2))) {
            (Some(b'+'), _) => (b' ', 1),
            (_, Some((high, low))) => ((high * 16 + low) as u8, 3),
            _ => (b'%', 1),
        };
        plain.extend_from_slice(before);
        plain.push(byte);
        rest = escape.get(length..).unwrap_or_default();
    }
    plain.extend_from_slice(rest);
    String::from_utf8(plain).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}

/// Appends the pairs that have a value, leaving the address's own query and fragment as they are.
pub fn with_query(address: &str, pairs: &[(&str, Option<&str>)]) -> String {
    let (before, fragment) =
        address.split_at_checked(address.find('#').unwrap_or(address.len())).unwrap_or((address, ""));
    let mut separator = match before.contains('?') {
        true if before.ends_with('&') || before.find('?') == Some(before.len() - 1) => "",
        true => "&",
        false => "?",
    };
    let given = pairs.iter().filter_map(|(name, value)| Some((name, (*value)?)));
    let size: usize = given.clone().map(|(name, value)| name.len() + value.len() * 5 / 4 + 2).sum();
    let mut whole = String::with_capacity(address.len() + size);
    whole.push_str(before);
    for (name, value) in given {
        whole.push_str(std::mem::replace(&mut separator, "&"));
        push_escaped(&mut whole, name);
        whole.push('=');
        push_escaped(&mut whole, value);
    }
    whole + fragment
}

/// As `form_urlencoded::byte_serialize`, whose branches on each byte are slow on base64.
fn push_escaped(out: &mut String, mut rest: &str) {
    static IS_PLAIN: LazyLock<[bool; 256]> = LazyLock::new(|| {
        std::array::from_fn(|byte| (byte as u8).is_ascii_alphanumeric() || b"*-._".contains(&(byte as u8)))
    });
    let is_plain = &*IS_PLAIN;
    while let Some(position) = rest.bytes().position(|byte| is_plain.get(usize::from(byte)) != Some(&true)) {
        let (plain, other) = rest.split_at(position);
        let (character, after) = other.split_at(other.ceil_char_boundary(1));
        out.push_str(plain);
        out.extend(form_urlencoded::byte_serialize(character.as_bytes()));
        rest = after;
    }
    out.push_str(rest);
}

const MAX_PARAMETERS: usize = 100;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    #[test]
    fn appended_values_stay_values_and_earlier_ones_survive() {
        for_seeds(|rng| {
            let value = awkward_text(rng);
            let url = url::Url::parse(&with_query(
                "https://a.test/p?x=%2f#end",
                &[("v", Some(&value)), ("no", None)],
            ))
            .unwrap();
            let params = Params::parse(url.query().unwrap().as_bytes()).unwrap();
            assert_eq!(
                (params.get("v"), params.get("no"), url.fragment()),
                (Some(&*value), None, Some("end"))
            );
            assert!(url.query().unwrap().starts_with("x=%2f&"));
        });
    }

    #[test]
    fn forms_are_read_as_the_url_crate_reads_them() {
        for_seeds(|rng| {
            let form: Vec<u8> = (0..rng.usize(..60))
                .map(|_| rng.choice(b"%%%&=+ac3F9z\xc3\xa9\xff").copied().unwrap())
                .collect();
            assert_eq!(
                split(&form).collect::<Vec<_>>(),
                form_urlencoded::parse(&form).into_owned().collect::<Vec<_>>()
            );
        });
    }

    #[test]
    fn values_are_written_as_the_url_crate_writes_them() {
        for_seeds(|rng| {
            let (name, value) = (awkward_text(rng), awkward_text(rng));
            let expected = form_urlencoded::Serializer::for_suffix("/?".to_owned(), 2)
                .append_pair(&name, &value)
                .finish();
            assert_eq!(with_query("/", &[(&name, Some(&value))]), expected);
        });
    }

    #[test]
    fn a_repeated_name_is_refused_however_it_is_spelled() {
        assert!(Params::parse(b"a=1&%61=2").is_err());
    }
}
