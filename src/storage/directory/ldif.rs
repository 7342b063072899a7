//! LDIF (RFC 2849), read one record at a time.

use std::io::{self, BufRead, Read, Write};

use super::{Dn, Entry};
use crate::base::text::{from_base64, to_base64};

/// A line number and what is wrong there.
pub type Fault = (usize, String);

pub struct Reader<R> {
    input: R,
    line: usize,
}

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        Self { input, line: 0 }
    }

    /// The unfolded lines of the next record, each with its number.
    fn record(&mut self) -> Result<Vec<(usize, String)>, Fault> {
        let mut lines: Vec<(usize, String)> = Vec::new();
        let mut size = 0;
        let mut in_comment = false;
        loop {
            let mut text = String::new();
            self.line += 1;
            let read = self.input.by_ref().take(MAX_RECORD as u64 + 1).read_line(&mut text);
            let read = read.map_err(|error| (self.line, format!("cannot be read: {error}")))?;
            size += read;
            if size > MAX_RECORD {
                return Err((self.line, format!("the record is larger than {} MB", MAX_RECORD >> 20)));
            }
            let text = text.trim_end_matches(['\r', '\n']);
            match (text.strip_prefix(' '), lines.last_mut()) {
                _ if read == 0 => return Ok(lines),
                (Some(_), _) if in_comment => {}
                (Some(rest), Some((_, last))) if !rest.is_empty() => last.push_str(rest),
                (_, Some(_)) if text.trim().is_empty() => return Ok(lines),
                _ if text.trim().is_empty() => {}
                (_, last) => {
                    in_comment = text.starts_with('#');
                    let is_version = last.is_none() && text.starts_with("version:");
                    if !in_comment && !is_version {
                        lines.push((self.line, text.to_owned()));
                    }
                }
            }
        }
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    /// An entry with its first line. A change record keeps its `changetype` as an attribute.
    type Item = Result<(usize, Entry), Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        self.record().and_then(|lines| parse(&lines)).transpose()
    }
}

fn parse(lines: &[(usize, String)]) -> Result<Option<(usize, Entry)>, Fault> {
    let Some(((start, first), rest)) = lines.split_first() else { return Ok(None) };
    let dn: Dn = match pair(first).map_err(|problem| (*start, problem))? {
        (name, Some(dn)) if name.eq_ignore_ascii_case("dn") => {
            let dn = String::from_utf8(dn).map_err(|_| (*start, "the name is not UTF-8".into()))?;
            dn.parse().map_err(|problem| (*start, problem))?
        }
        _ => return Err((*start, "a record must start with `dn:`".into())),
    };
    let mut entry = Entry::empty(dn);
    for (line, text) in rest.iter().filter(|(_, text)| text.trim() != "-") {
        if let (name, Some(value)) = pair(text).map_err(|problem| (*line, problem))? {
            entry.push_raw(name, value);
        }
    }
    Ok(Some((*start, entry)))
}

/// The value is absent where it is empty.
fn pair(line: &str) -> Result<(&str, Option<Vec<u8>>), String> {
    let (name, rest) = line.split_once(':').ok_or("expected `attribute: value`")?;
    // RFC 4512 2.5, and Active Directory's `;range=0-*`.
    if name.trim().is_empty()
        || !name.trim().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.;=*".contains(&byte))
    {
        return Err("the line does not start with an attribute's name".into());
    }
    let value = match rest.strip_prefix(':') {
        Some(encoded) => from_base64(encoded).ok_or_else(|| format!("{name} is not valid base64"))?,
        None if rest.starts_with('<') => return Err(format!("{name} points to a file, which is not read")),
        None if rest.contains(char::REPLACEMENT_CHARACTER) => {
            return Err("the text is not UTF-8; see --encoding".into());
        }
        None => rest.trim_matches(' ').into(),
    };
    Ok((name.trim(), Some(value).filter(|value| !value.is_empty())))
}

pub fn write(out: &mut impl Write, entry: &Entry) -> io::Result<()> {
    write_line(out, "dn", entry.dn.to_string().as_bytes())?;
    for name in entry.attribute_names() {
        entry.raw_values(name).try_for_each(|value| write_line(out, name, value))?;
    }
    writeln!(out)
}

fn write_line(out: &mut impl Write, name: &str, value: &[u8]) -> io::Result<()> {
    let is_safe = value.iter().all(|byte| (b' '..=b'~').contains(byte))
        && !matches!(value, [b' ' | b':' | b'<', ..] | [.., b' ']);
    if is_safe {
        writeln!(out, "{name}: {}", String::from_utf8_lossy(value))
    } else {
        writeln!(out, "{name}:: {}", to_base64(value))
    }
}

/// Room for a group of half a million members.
const MAX_RECORD: usize = 64 << 20;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    #[test]
    fn what_we_write_reads_back_even_when_folded() {
        for_seeds(|rng| {
            let dn = "ou=people".parse::<Dn>().unwrap().child("cn", &awkward_text(rng));
            let mut entry =
                Entry::new(dn, &["person"]).with("description", [awkward_text(rng), awkward_text(rng)]);
            for name in ["description", "jpegPhoto"] {
                entry.push_raw(name, (0..rng.usize(1..40)).map(|_| rng.u8(..)).collect());
            }
            let mut text = b"version: 1\n# a comment,\n folded\n".to_vec();
            write(&mut text, &entry).unwrap();
            let text = String::from_utf8(text)
                .unwrap()
                .replace("objectclass", "object\n class")
                .replace('\n', "\r\n");
            assert_eq!(Reader::new(text.as_bytes()).collect::<Vec<_>>(), [Ok((4, entry))]);
        });
    }

    #[test]
    fn a_fault_names_its_line_and_spoils_only_its_record() {
        let read: Vec<_> = Reader::new(&b"dn: a=1\nb:< file:///x\n\n\ndn: a=2\n"[..]).collect();
        assert_eq!((read[0].as_ref().unwrap_err().0, read[1].as_ref().unwrap().0), (2, 5));
    }
}
