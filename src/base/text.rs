//! Decoding, encoding, comparing and clipping text.

use std::fmt::{self, Display, Write};

use base64::Engine;
use base64::engine::DecodePaddingMode::RequireNone;
use base64::engine::GeneralPurposeConfig;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, or the encoding that XML declares.
/// Clean UTF-8 is not copied.
pub fn decode(mut bytes: Vec<u8>) -> Result<String, String> {
    let unmarked = || unmarked_utf16(&bytes).or_else(|| declared_encoding(&bytes)).unwrap_or(UTF_8);
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or_else(|| (unmarked(), 0));
    bytes.drain(..mark);
    if encoding != UTF_8 {
        let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes);
        return text
            .map(|text| relabelled(&text))
            .ok_or_else(|| format!("the text is not valid {}", encoding.name()));
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = error.as_bytes().iter().take(error.utf8_error().valid_up_to());
        let line = valid.filter(|&&byte| byte == b'\n').count() + 1;
        format!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")
    })
}

/// Text that starts with an ASCII character shows UTF-16 by its zero byte.
pub fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [0, 1..=255, ..] => Some(UTF_16BE),
        [1..=255, 0, ..] => Some(UTF_16LE),
        _ => None,
    }
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    // A file that was converted from UTF-16 often still claims to be UTF-16.
    Encoding::for_label(declared_label(bytes)?.as_bytes()).map(Encoding::output_encoding)
}

fn declared_label(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.strip_prefix(b"<?xml")?;
    let end = declaration.iter().take(200).position(|&byte| byte == b'>')?;
    let (_, rest) = std::str::from_utf8(declaration.get(..end)?).ok()?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1)
}

/// Makes converted XML say that it is UTF-8, so that a saved copy is not converted twice.
fn relabelled(text: &str) -> String {
    declared_label(text.as_bytes()).map_or_else(|| text.into(), |label| text.replacen(label, "UTF-8", 1))
}

/// Reads JSON in any encoding. A fault names the field but not its value, which may be personal.
pub fn from_json<T: serde::de::DeserializeOwned>(bytes: Vec<u8>) -> Result<T, String> {
    let text = decode(bytes)?;
    let mut reader = serde_json::Deserializer::from_str(&text);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        let message = error.inner().to_string();
        let expected = message.rsplit_once(", expected ").filter(|_| !message.starts_with("unknown field"));
        format!(
            "`{}`: {}",
            error.path(),
            expected.map_or(message.clone(), |(_, expected)| format!("expected {expected}"))
        )
    })?;
    reader.end().map(|()| value).map_err(|error| error.to_string())
}

/// Decodes base64 that may be wrapped, indented or unpadded.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    if let Ok(bytes) = BASE64.decode(text.trim_end_matches('=')) {
        return Some(bytes);
    }
    let mut compact = text.as_bytes().to_vec();
    compact.retain(|byte| !byte.is_ascii_whitespace());
    while compact.last() == Some(&b'=') {
        compact.pop();
    }
    BASE64.decode(compact).ok()
}

pub fn to_base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64.encode(bytes)
}

/// Writes padding, and reads text without it.
const PADDING: GeneralPurposeConfig = GeneralPurposeConfig::new().with_decode_padding_mode(RequireNone);
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static BASE64: std::sync::LazyLock<base64::engine::Simd> =
    std::sync::LazyLock::new(|| base64::engine::Simd::standard(PADDING));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static BASE64: base64::engine::GeneralPurpose =
    base64::engine::GeneralPurpose::new(&base64::alphabet::STANDARD, PADDING);

pub fn to_pem(label: &str, der: &[u8]) -> String {
    let lines: Vec<_> = der.chunks(48).map(to_base64).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

pub fn to_hex(bytes: &[u8]) -> String {
    let digit = |digit: u8| if digit < 10 { b'0' + digit } else { b'a' - 10 + digit };
    let pairs: Vec<_> = bytes.iter().map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect();
    String::from_utf8(pairs.into_flattened()).unwrap_or_default()
}

/// The form in which LDAP's `caseIgnoreMatch` compares values (RFC 4518).
pub fn ignoring_case(text: &str) -> String {
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return text.to_ascii_lowercase();
    }
    let composed: String = text.nfkc().flat_map(char::to_lowercase).collect();
    composed.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Whether this is an e-mail address in ASCII, as LDAP's `mail` requires.
pub fn is_mail_address(text: &str) -> bool {
    text.is_ascii() && text.len() <= 254 && text.parse::<lettre::Address>().is_ok()
}

/// Lower case without accents, for searching.
pub fn ignoring_accents(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for letter in text.nfkd().filter(|&c| !is_combining_mark(c)).flat_map(char::to_lowercase) {
        // These have no decomposition in Unicode.
        match letter {
            'ø' => plain.push('o'),
            'ł' => plain.push('l'),
            'đ' | 'ð' => plain.push('d'),
            'ı' => plain.push('i'),
            'ß' => plain.push_str("ss"),
            'æ' => plain.push_str("ae"),
            'œ' => plain.push_str("oe"),
            other => plain.push(other),
        }
    }
    plain
}

/// Removes duplicates, keeping the first of each in its place.
pub fn drop_repeats(values: &mut Vec<String>) {
    if values.len() > 1 {
        let mut seen = std::collections::HashSet::new();
        values.retain(|value| seen.insert(value.clone()));
    }
}

/// Whether `text` fits `pattern`, in which the first `*` stands for any text.
pub fn fits(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored =
        candidates.into_iter().map(|known| (strsim::jaro_winkler(&word, &known.to_lowercase()), known));
    scored.filter(|(score, _)| *score > 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, known)| known)
}

/// Cuts foreign text to a length that a log line can carry. What lies beyond is never formatted.
pub fn clipped(text: impl Display, characters: usize) -> String {
    let mut clip = Clip { kept: String::new(), room: characters };
    if write!(clip, "{text}").is_err() {
        clip.kept.push('…');
    }
    clip.kept
}

/// A writer that fails once it is full, which stops the formatting.
struct Clip {
    kept: String,
    room: usize,
}

impl Write for Clip {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            self.room = self.room.checked_sub(1).ok_or(fmt::Error)?;
            self.kept.push(character);
        }
        Ok(())
    }
}

/// Foreign text with its control characters spelled out, so that it cannot drive a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.into() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    #[test]
    fn every_unicode_form_decodes_alike() {
        for_seeds(|rng| {
            let text = format!("<{}", awkward_text(rng));
            let marked = format!("\u{feff}{text}");
            for source in [&text, &marked] {
                let little = source.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = source.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [source.as_bytes().to_vec(), little, big] {
                    assert_eq!(decode(bytes).unwrap(), text);
                }
            }
        });
    }

    #[test]
    fn a_code_page_is_read_only_where_declared() {
        let declared = decode(b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>".to_vec());
        assert_eq!(declared.unwrap(), "<?xml version='1.0' encoding='UTF-8'?><a>é</a>");
        assert!(decode(b"a = 1\nb = '\xe9'".to_vec()).unwrap_err().starts_with("line 2"));
    }

    #[test]
    fn clipping_counts_characters_and_marks_a_cut() {
        assert_eq!([2, 3].map(|room| clipped(format_args!("é{}", 42), room)), ["é4…", "é42"]);
    }

    #[test]
    fn patterns_match_whole_values() {
        assert!(fits("*@example.org", "a@example.org") && fits("*", "") && fits("A/*", "A/x"));
        assert!(!fits("*@example.org", "a@example.org.test") && !fits("ab*ba", "aba") && !fits("A", "AB"));
    }
}
