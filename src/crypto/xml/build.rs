//! Writes XML in which values always stay text, escaped as Canonical XML 2.3 escapes them.

/// An element being written. Attributes and content may be added in any order.
#[must_use]
pub struct Element {
    name: &'static str,
    prefix: &'static str,
    /// All but the end tag.
    xml: String,
    /// Where the start tag's `>` stands, once there is content.
    start_ends: Option<usize>,
    last_attribute: &'static str,
    /// Whether its prefix is declared here.
    declares: bool,
    /// Whether all of it has one prefix, no inner declaration, and plain attributes in sorted order.
    is_plain: bool,
}

pub fn element(name: &'static str) -> Element {
    let mut xml = String::with_capacity(USUAL_SIZE);
    xml.extend(["<", name]);
    let prefix = colon_in(name).and_then(|colon| name.get(..colon)).unwrap_or_default();
    Element { name, prefix, xml, start_ends: None, last_attribute: "", declares: false, is_plain: true }
}

impl Element {
    pub fn attribute(mut self, name: &'static str, value: impl AsRef<str>) -> Self {
        self.add_attribute(name, value.as_ref());
        self
    }

    fn add_attribute(&mut self, name: &'static str, value: &str) {
        if self.last_attribute.is_empty() && name.strip_prefix("xmlns:") == Some(self.prefix) {
            self.declares = true;
        } else {
            self.is_plain &= self.last_attribute < name && colon_in(name).is_none() && name != "xmlns";
            self.last_attribute = name;
        }
        let Some(start_ends) = &mut self.start_ends else {
            return push_attribute(&mut self.xml, name, value);
        };
        let content = self.xml.split_off(*start_ends);
        push_attribute(&mut self.xml, name, value);
        *start_ends = self.xml.len();
        self.xml.push_str(&content);
    }

    /// Whether [`Self::finish`] gives its exclusive canonical form.
    pub(super) fn is_canonical(&self) -> bool {
        self.declares && self.is_plain
    }

    pub fn optional(self, name: &'static str, value: Option<impl AsRef<str>>) -> Self {
        match value {
            Some(value) => self.attribute(name, value),
            None => self,
        }
    }

    pub fn text(mut self, text: impl AsRef<str>) -> Self {
        push_text(self.content(), text.as_ref());
        self
    }

    pub fn child(mut self, child: Element) -> Self {
        self.is_plain &= child.is_plain && !child.declares && child.prefix == self.prefix;
        self.content().push_str(&child.finish());
        self
    }

    pub fn children(self, children: impl IntoIterator<Item = Element>) -> Self {
        children.into_iter().fold(self, Self::child)
    }

    /// Adds XML that is already written, such as a signed element.
    pub fn markup(mut self, xml: &str) -> Self {
        self.is_plain = false;
        self.content().push_str(xml);
        self
    }

    pub fn is_empty(&self) -> bool {
        self.start_ends.is_none_or(|start_ends| start_ends + 1 == self.xml.len())
    }

    pub fn finish(mut self) -> String {
        let end_tag = ["</", self.name, ">"];
        self.content().extend(end_tag);
        self.xml
    }

    fn content(&mut self) -> &mut String {
        if self.start_ends.is_none() {
            self.start_ends = Some(self.xml.len());
            self.xml.push('>');
        }
        &mut self.xml
    }
}

/// For names this short, quicker than `str::find`.
fn colon_in(name: &str) -> Option<usize> {
    name.bytes().position(|byte| byte == b':')
}

const USUAL_SIZE: usize = 512;

pub(super) fn push_attribute(out: &mut String, name: &str, value: &str) {
    out.extend([" ", name, "=\""]);
    push_escaped(out, value, true);
    out.push('"');
}

pub(super) fn push_namespace(out: &mut String, prefix: &str, uri: &str) {
    push_attribute(out, &if prefix.is_empty() { "xmlns".into() } else { format!("xmlns:{prefix}") }, uri);
}

pub(super) fn push_text(out: &mut String, text: &str) {
    push_escaped(out, text, false);
}

fn push_escaped(out: &mut String, text: &str, in_attribute: bool) {
    // Without an early exit, this is checked many bytes at a time.
    if !text
        .bytes()
        .fold(false, |found, byte| found | matches!(byte, ..b' ' | b'&' | b'<' | b'>' | b'"' | 0xef))
    {
        return out.push_str(text);
    }
    for character in text.chars() {
        match (character, in_attribute) {
            ('&', _) => out.push_str("&amp;"),
            ('<', _) => out.push_str("&lt;"),
            ('>', false) => out.push_str("&gt;"),
            ('"', true) => out.push_str("&quot;"),
            ('\t', true) => out.push_str("&#x9;"),
            ('\n', true) => out.push_str("&#xA;"),
            ('\r', _) => out.push_str("&#xD;"),
            ('\t' | '\n', false) => out.push(character),
            // XML 1.0 cannot carry these at all.
            ('\0'..='\x1f' | '\u{fffe}' | '\u{ffff}', _) => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(character),
        }
    }
}
