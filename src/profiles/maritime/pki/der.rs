//! The little DER that certificate libraries leave to us: 128-bit OID arcs, and OCSP.

use x509_parser::asn1_rs::{Any, FromDer};

pub const SEQUENCE: u8 = 0x30;
pub const OCTETS: u8 = 0x04;
pub const OID: u8 = 0x06;

pub fn value(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length: Vec<u8> = content.len().to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect();
    let head = if content.len() < 128 {
        vec![content.len() as u8]
    } else {
        [vec![0x80 | length.len() as u8], length].concat()
    };
    [vec![tag], head, content].concat()
}

pub fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    value(SEQUENCE, parts)
}

/// The content of the OID `2.25.arc` (ITU-T X.667).
pub fn uuid_oid(arc: u128) -> Vec<u8> {
    let groups =
        (0..19).rev().map(|group| (arc >> (7 * group)) as u8 & 0x7f | if group > 0 { 0x80 } else { 0 });
    std::iter::once(2 * 40 + 25).chain(groups.skip_while(|&byte| byte == 0x80)).collect()
}

#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub tag: u8,
    pub content: &'a [u8],
    /// With tag and length.
    pub whole: &'a [u8],
}

/// The values that stand side by side in `bytes`.
pub fn items(mut bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    let mut items = Vec::new();
    while let Some(&tag) = bytes.first() {
        let (rest, any) = Any::from_der(bytes).ok()?;
        items.push(Item { tag, content: any.data, whole: bytes.get(..bytes.len() - rest.len())? });
        bytes = rest;
    }
    Some(items)
}

/// The content of the first of them that has this tag.
pub fn content(bytes: &[u8], tag: u8) -> Option<&[u8]> {
    items(bytes)?.into_iter().find(|item| item.tag == tag).map(|item| item.content)
}
