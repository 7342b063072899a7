//! Distinguished names (RFC 4514), compared after parsing.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::text::ignoring_case;

/// As it is printed: most specific part first, and every `,`, `+` and `=` of a value escaped in hex.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub struct Dn(String);

impl Dn {
    pub fn child(&self, attribute: &str, value: &str) -> Self {
        let separator = if self.0.is_empty() { "" } else { "," };
        Self([attribute, "=", &escaped(value), separator, &self.0].concat())
    }

    pub fn parent(&self) -> Self {
        Self(self.0.split_once(',').unwrap_or_default().1.into())
    }

    /// The name under `to` instead of `from`, if it is under that.
    pub fn moved(&self, from: &Self, to: &Self) -> Self {
        if !self.key().starts_with(&from.key()) {
            return self.clone();
        }
        let own = self.parts().take(self.parts().count() - from.parts().count());
        Self(own.chain(to.parts()).collect::<Vec<_>>().join(","))
    }

    /// This name and each above it.
    pub fn lineage(&self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self.clone()), |dn| Some(dn.parent())).take(self.parts().count())
    }

    /// The attribute and value that name the entry among its siblings.
    pub fn name(&self) -> (&str, Cow<'_, str>) {
        read_pair(self.0.split([',', '+']).next().unwrap_or_default())
    }

    /// Equal for equal names. The key of an entry starts with the key of each of its ancestors.
    pub fn key(&self) -> String {
        let normal = |(attribute, value): (&str, Cow<'_, str>)| {
            [&attribute.to_lowercase(), "=", &escaped(&ignoring_case(&value))].concat()
        };
        let mut key = String::with_capacity(self.0.len() + 1);
        for part in self.parts().rev() {
            if is_plain(part) {
                key.push_str(part);
            } else {
                let mut pairs: Vec<_> = part.split('+').map(read_pair).map(normal).collect();
                pairs.sort();
                key.push_str(&pairs.join("+"));
            }
            key.push(',');
        }
        key
    }

    /// The RDNs, most specific first.
    fn parts(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split_terminator(',')
    }
}

/// Whether an RDN is one lower-case pair that needs neither escaping nor normalising.
fn is_plain(part: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
    };
    part.split_once('=').is_some_and(|(attribute, value)| is_word(attribute) && is_word(value))
}

/// Splits a printed `attribute=value`, and unescapes the value.
fn read_pair(printed: &str) -> (&str, Cow<'_, str>) {
    let (attribute, value) = printed.split_once('=').unwrap_or_default();
    if !value.contains('\\') {
        return (attribute, value.into());
    }
    let (unescaped, _) = read_value(value).unwrap_or_default();
    (attribute, unescaped.into())
}

impl FromStr for Dn {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fault = |problem| format!("{text:?} is not a distinguished name: {problem}");
        if text.split(',').all(is_plain) {
            return Ok(Self(text.into()));
        }
        let mut printed = String::with_capacity(text.len());
        let mut rest = text;
        loop {
            let (attribute, after) = rest.split_once('=').ok_or_else(|| fault("a part has no `=`"))?;
            let attribute = attribute.trim();
            if attribute.is_empty()
                || !attribute.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c))
            {
                return Err(fault("a part has no attribute name"));
            }
            let (value, after) = read_value(after.trim_start_matches(' ')).map_err(fault)?;
            printed.extend([attribute, "=", &escaped(&value)]);
            let mut following = after.chars();
            match following.next() {
                Some('+') => printed.push('+'),
                Some(_) => printed.push(','),
                None => return Ok(Self(printed)),
            }
            rest = following.as_str();
        }
    }
}

/// Reads up to the next separator. Quotes and `;` are the older forms of RFC 1779.
fn read_value(text: &str) -> Result<(String, &str), &'static str> {
    let mut value = Vec::new();
    // The length without trailing spaces, which count only if escaped or quoted.
    let mut significant = 0;
    let mut quoted = false;
    let mut rest = text.as_bytes();
    loop {
        let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|digit| digit as u8);
        let (byte, is_significant, after) = match rest {
            [] if quoted => return Err("a quote is not closed"),
            [] => break,
            [b',' | b';' | b'+', ..] if !quoted => break,
            [b'"', after @ ..] if quoted || rest.len() == text.len() => {
                quoted = !quoted;
                rest = after;
                continue;
            }
            [b'\\'] => return Err("it ends in a backslash"),
            [b'\\', high, low, after @ ..] if hex(high).is_some() && hex(low).is_some() => {
                (hex(high).unwrap_or(0) << 4 | hex(low).unwrap_or(0), true, after)
            }
            [b'\\', escaped, after @ ..] => (*escaped, true, after),
            [plain, after @ ..] => (*plain, quoted || *plain != b' ', after),
        };
        value.push(byte);
        if is_significant {
            significant = value.len();
        }
        rest = after;
    }
    value.truncate(significant);
    let value = String::from_utf8(value).map_err(|_| "an escape is not UTF-8")?;
    Ok((value, text.get(text.len() - rest.len()..).unwrap_or_default()))
}

impl fmt::Display for Dn {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

fn escaped(value: &str) -> String {
    let mut printed = String::with_capacity(value.len());
    for (position, character) in value.char_indices() {
        let outer_space = character == ' ' && (position == 0 || position + 1 == value.len());
        let is_special = matches!(character, '"' | '+' | ',' | ';' | '<' | '>' | '\\' | '=' | '#');
        if outer_space || is_special || character.is_ascii_control() {
            printed.push_str(&format!("\\{:02X}", character as u32));
        } else {
            printed.push(character);
        }
    }
    printed
}

impl PartialEq for Dn {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl TryFrom<String> for Dn {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    fn dn(text: &str) -> Dn {
        text.parse().unwrap()
    }

    #[test]
    fn spacing_case_and_escape_style_do_not_matter() {
        let reference = dn(r"CN=Doe\, René (IT),OU=People,DC=example");
        for same in [
            r"cn=doe\2C ren\C3\A9 (it), ou=people , dc=EXAMPLE",
            r#"cn = "Doe, René (IT)";ou=people;dc=example"#,
            "cn=Doe\\,  Rene\u{301} (IT),ou=people,dc=example",
        ] {
            assert_eq!(dn(same), reference);
        }
        assert_eq!(dn("a=1+b=2,c=3"), dn("b=2+a=1,c=3"));
        assert_ne!(dn(r"cn=a\,ou=b"), dn("cn=a,ou=b"));
    }

    #[test]
    fn any_value_stays_one_value() {
        for_seeds(|rng| {
            let value = awkward_text(rng);
            let read = dn(&dn("ou=people").child("cn", &value).to_string());
            assert_eq!((read.name().1, read.parent()), (value.into(), dn("ou=people")));
        });
    }

    #[test]
    fn whatever_parses_prints_to_an_equal_name() {
        for_seeds(|rng| {
            if let Ok(parsed) = format!("a={}", awkward_text(rng)).parse::<Dn>() {
                assert_eq!(dn(&parsed.to_string()), parsed);
            }
        });
        for faulty in ["", "people", "a=b,", "=b", r"a=b\", r#"a="b"#, r"a=\ff"] {
            assert!(faulty.parse::<Dn>().is_err(), "{faulty}");
        }
    }
}
