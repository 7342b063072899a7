//! How the store's values are encoded, so that releases can share a store during an upgrade.
//!
//! A value is MessagePack with its fields by name. To add a field, give it a default and change no
//! format number. An older node ignores the field, and keeps it when it updates the record.
//!
//! A field that restricts access must not be ignored. Make it an `Option` whose stored name starts with
//! [`CRITICAL`], as in `#[serde(default, rename = "!bound_key")]`. While it is `Some`, a node that does not
//! know it refuses the record, as with a critical extension in X.509. An unknown enum variant is refused
//! too. A field that would grant too much once it is out of date also needs the marker, since an older
//! node keeps it but never updates it.
//!
//! Format 2 goes by position and is still read, so a new field comes last.

mod merge;
#[cfg(test)]
mod tests;

use rmpv::Value;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{damaged, fault};
use crate::base::error::Result;
use crate::crypto::keys::SealFormat;

/// What [`encode`] writes.
pub const FORMAT: SealFormat = SealFormat::Named;

/// A record that another release wrote. What `stored` has beyond `known` is unknown to this one.
pub struct UnknownFields {
    stored: Value,
    /// The same record, after it has passed through our type.
    known: Value,
}

/// Refuses a record with a critical field that `T` lacks.
pub fn decode<T: Serialize + DeserializeOwned>(
    format: SealFormat,
    stored: &[u8],
) -> Result<(T, Option<Box<UnknownFields>>)> {
    // A parser's message could quote personal data.
    let value = match format {
        SealFormat::Json => serde_json::from_slice(stored).map_err(|_| damaged())?,
        SealFormat::Positional | SealFormat::Named => rmp_serde::from_slice(stored).map_err(|_| damaged())?,
    };
    // No newer release writes the earlier formats.
    if format != FORMAT {
        return Ok((value, None));
    }
    // The usual case ends here, without building a tree.
    let known = to_bytes(&value)?;
    if known == stored {
        return Ok((value, None));
    }
    let unknown = UnknownFields { stored: to_tree(stored)?, known: to_tree(&known)? };
    if let Some(name) = unknown_critical_field(&unknown.stored, Some(&unknown.known)) {
        return Err(fault(format_args!(
            "a record has the field `{name}`, which restricts access and needs a newer fedgate"
        )));
    }
    Ok((value, Some(Box::new(unknown))))
}

/// `unknown` comes from the record of which `value` is an update.
pub fn encode<T: Serialize + DeserializeOwned>(
    value: &T,
    unknown: Option<&UnknownFields>,
) -> Result<Vec<u8>> {
    let updated = to_bytes(value)?;
    let Some(UnknownFields { stored, known }) = unknown else { return Ok(updated) };
    let mut merged = Vec::new();
    rmpv::encode::write_value(&mut merged, &merge::merge(stored, known, &to_tree(&updated)?))
        .map_err(fault)?;
    // A field that was stored under an alias would now be there twice, and no node could read the record.
    if rmp_serde::from_slice::<T>(&merged).is_err() {
        return Ok(updated);
    }
    Ok(merged)
}

/// The name of a critical field that is set in `stored` and missing from `known`, at any depth.
fn unknown_critical_field<'a>(stored: &'a Value, known: Option<&Value>) -> Option<&'a str> {
    match stored {
        Value::Map(fields) => fields.iter().find_map(|(name, value)| {
            let known_value = known.and_then(|known| field(known, name));
            let critical_name = name.as_str().filter(|name| name.starts_with(CRITICAL));
            if critical_name.is_some() && known_value.is_none() && !value.is_nil() {
                return critical_name;
            }
            unknown_critical_field(value, known_value)
        }),
        Value::Array(members) => members.iter().enumerate().find_map(|(position, member)| {
            let known_member = known.and_then(|known| known.as_array()?.get(position));
            unknown_critical_field(member, known_member)
        }),
        _ => None,
    }
}

fn field<'a>(map: &'a Value, name: &Value) -> Option<&'a Value> {
    map.as_map()?.iter().find(|(other, _)| other == name).map(|(_, value)| value)
}

fn to_bytes(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(USUAL_SIZE);
    rmp_serde::encode::write_named(&mut bytes, value).map_err(fault)?;
    Ok(bytes)
}

fn to_tree(mut bytes: &[u8]) -> Result<Value> {
    rmpv::decode::read_value(&mut bytes).map_err(|_| damaged())
}

const CRITICAL: char = '!';
const USUAL_SIZE: usize = 2048;
