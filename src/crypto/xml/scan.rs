//! Measures a document in one linear pass, before the parser sees it.
//!
//! Markup ends here exactly where it ends for the parser. Whatever cannot be followed is malformed,
//! so no part of an accepted document goes uncounted.

use memchr::{memchr, memchr_iter, memmem};

use super::limits::Extent;

#[derive(Debug, PartialEq)]
pub enum Fault {
    /// Says which limit is passed.
    Excess(String),
    /// The markup breaks off at this offset. All before it is within the limits.
    Malformed(usize),
}

pub fn measure(text: &str, limits: &Extent) -> Result<Extent, Fault> {
    let bytes = text.as_bytes();
    let count = |byte| memchr_iter(byte, bytes).count();
    let extent = Extent {
        bytes: bytes.len(),
        references: count(b'&'),
        returns_and_brackets: count(b'\r') + count(b']'),
        ..Extent::default()
    };
    extent.require_within(limits).map_err(Fault::Excess)?;

    let mut scanner = Scanner { rest: bytes, scopes: Vec::new(), extent };
    while !scanner.rest.is_empty() {
        let followed = scanner.text_and_markup();
        let offset = bytes.len() - scanner.rest.len();
        if let Err(excess) = scanner.extent.require_within(limits) {
            let line = memchr_iter(b'\n', bytes.get(..offset).unwrap_or_default()).count() + 1;
            return Err(Fault::Excess(format!("{excess}, at line {line}")));
        }
        followed.ok_or(Fault::Malformed(offset))?;
    }
    Ok(scanner.extent)
}

/// Each method gives `None` where the markup is malformed.
struct Scanner<'a> {
    rest: &'a [u8],
    /// For each open element, the number of declarations in scope.
    scopes: Vec<usize>,
    extent: Extent,
}

impl<'a> Scanner<'a> {
    fn text_and_markup(&mut self) -> Option<()> {
        let text = self.take(memchr(b'<', self.rest).unwrap_or(self.rest.len()));
        if !text.is_empty() && !self.scopes.is_empty() {
            self.extent.nodes += 1;
        }
        match self.rest {
            [] => Some(()),
            [b'<', b'/', ..] => self.end_tag(),
            [b'<', b'?', ..] => self.leaf(b"<?", b"?>"),
            [b'<', b'!', b'-', ..] => self.leaf(b"<!--", b"-->"),
            // A DOCTYPE ends here too.
            [b'<', b'!', ..] => self.leaf(b"<![CDATA[", b"]]>"),
            _ => self.start_tag(),
        }
    }

    fn leaf(&mut self, opening: &[u8], closing: &[u8]) -> Option<()> {
        self.expect(opening)?;
        self.extent.nodes += 1;
        if self.scopes.is_empty() {
            self.extent.nodes_outside_root += 1;
        }
        self.take(memmem::find(self.rest, closing).unwrap_or(self.rest.len()));
        self.expect(closing)
    }

    fn end_tag(&mut self) -> Option<()> {
        self.scopes.pop()?;
        self.take(memchr(b'>', self.rest)? + 1);
        Some(())
    }

    fn start_tag(&mut self) -> Option<()> {
        self.expect(b"<")?;
        self.name()?;
        self.extent.nodes += 1;
        self.extent.elements += 1;
        raise(&mut self.extent.depth, self.scopes.len() + 1);

        let mut in_scope = self.scopes.last().copied().unwrap_or(0);
        let mut attributes = 0;
        loop {
            self.skip_white_space();
            match self.rest.first()? {
                b'/' => return self.expect(b"/>"),
                b'>' => {
                    self.scopes.push(in_scope);
                    return self.expect(b">");
                }
                _ => {}
            }
            let name = self.name()?;
            let value = self.value()?;
            self.extent.attributes += 1;
            if name == b"xmlns" || name.starts_with(b"xmlns:") {
                in_scope += 1;
                raise(&mut self.extent.namespaces_in_scope, in_scope);
                raise(&mut self.extent.namespace_length, value.len());
            } else {
                attributes += 1;
                raise(&mut self.extent.attributes_per_element, attributes);
                raise(&mut self.extent.value_length, value.len());
            }
        }
    }

    /// Which characters a name may hold is left to the parser.
    fn name(&mut self) -> Option<&'a [u8]> {
        let ends_name = |byte: &u8| matches!(byte, 0..=b' ' | b'"' | b'\'' | b'/' | b'<' | b'=' | b'>');
        let name = self.take(self.rest.iter().position(ends_name).unwrap_or(self.rest.len()));
        raise(&mut self.extent.name_length, name.len());
        (!name.is_empty()).then_some(name)
    }

    fn value(&mut self) -> Option<&'a [u8]> {
        self.skip_white_space();
        self.expect(b"=")?;
        self.skip_white_space();
        let quote = self.rest.first().copied().filter(|byte| matches!(byte, b'"' | b'\''))?;
        self.expect(&[quote])?;
        let value = self.take(memchr::memchr2(quote, b'<', self.rest).unwrap_or(self.rest.len()));
        self.expect(&[quote])?;
        Some(value)
    }

    fn skip_white_space(&mut self) {
        self.rest = self.rest.trim_ascii_start();
    }

    fn expect(&mut self, expected: &[u8]) -> Option<()> {
        self.rest = self.rest.strip_prefix(expected)?;
        Some(())
    }

    fn take(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.rest = rest;
        taken
    }
}

fn raise(peak: &mut usize, size: usize) {
    *peak = size.max(*peak);
}
