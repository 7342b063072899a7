//! Reads and writes a table that holds a partner's description and its policy side by side.
//!
//! `#[serde(flatten)]` would do this, but it cannot refuse unknown keys or say which key is faulty.

use std::fmt;
use std::marker::PhantomData;
use std::sync::OnceLock;

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};
use serde_json::{Map, Value};

use super::policy::Policies;
use crate::base::secret::Secret;

#[derive(Clone, Debug)]
pub struct Table<T> {
    pub description: T,
    pub policies: Policies,
}

/// The keys of a table that are particular to its protocol.
pub trait Description: DeserializeOwned + Serialize {
    fn keys() -> &'static TableKeys;
}

pub struct TableKeys {
    /// Names the table where a value of another type stands in its place.
    name: &'static str,
    /// The policy settings that this kind of table may hold.
    policy: &'static [&'static str],
    /// The description's keys, then the policy's. Serde's errors need a static list.
    all: OnceLock<Vec<&'static str>>,
}

impl TableKeys {
    pub const fn new(name: &'static str, policy: &'static [&'static str]) -> Self {
        Self { name, policy, all: OnceLock::new() }
    }
}

impl<'de, T: Description> Deserialize<'de> for Table<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(TableVisitor(PhantomData))
    }
}

struct TableVisitor<T>(PhantomData<T>);

impl<'de, T: Description> Visitor<'de> for TableVisitor<T> {
    type Value = Table<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "struct {}", T::keys().name)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Table<T>, A::Error> {
        let mut policies = Policies::default();
        let reader = DescriptionReader { table, keys: T::keys(), known: &[], policies: &mut policies };
        let description = T::deserialize(reader)?;
        Ok(Table { description, policies })
    }
}

/// Shows a description only its own keys, and puts the others into the policies on the way.
struct DescriptionReader<'a, A> {
    table: A,
    keys: &'static TableKeys,
    known: &'static [&'static str],
    policies: &'a mut Policies,
}

impl<'de, A: MapAccess<'de>> Deserializer<'de> for DescriptionReader<'_, A> {
    type Error = A::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        let keys = self.keys;
        self.known = keys.all.get_or_init(|| [fields, keys.policy].concat());
        visitor.visit_map(self)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _visitor: V) -> Result<V::Value, A::Error> {
        Err(de::Error::custom("a partner's description must be a struct"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for DescriptionReader<'_, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, A::Error> {
        while let Some(key) = self.table.next_key_seed(KnownKey(self.known))? {
            if !self.keys.policy.contains(&key) {
                return seed.deserialize(BorrowedStrDeserializer::new(key)).map(Some);
            }
            self.policies.read(key, &mut self.table)?;
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.table.next_value_seed(seed)
    }
}

/// Refuses an unknown key while it is being read, so that the error carries that key's path.
struct KnownKey(&'static [&'static str]);

impl<'de> DeserializeSeed<'de> for KnownKey {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<&'static str, D::Error> {
        let key = String::deserialize(deserializer)?;
        let known = self.0.iter().copied().find(|known| *known == key);
        known.ok_or_else(|| de::Error::unknown_field(&key, self.0))
    }
}

impl<T: Description> Serialize for Table<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.entries().map_err(<S::Error as ser::Error>::custom)?.serialize(serializer)
    }
}

impl<T: Description> Table<T> {
    /// The keys that have a value.
    fn entries(&self) -> serde_json::Result<Map<String, Value>> {
        let defaults = to_map(&Policies::default().provider)?;
        let mut entries = to_map(&self.policies.service)?;
        for (key, value) in to_map(&self.policies.provider)? {
            // Of a setting that both policies have, the one that was set is written.
            if defaults.get(&key) != Some(&value) {
                entries.insert(key, value);
            }
        }
        entries.retain(|key, _| T::keys().policy.contains(&key.as_str()));
        entries.extend(to_map(&self.description)?);
        entries.retain(|_, value| !value.is_null());
        Ok(entries)
    }
}

fn to_map(value: &impl Serialize) -> serde_json::Result<Map<String, Value>> {
    serde_json::from_value(serde_json::to_value(value)?)
}

/// [`Secret`] is not `Serialize`, so that it is written only where a field asks for that.
pub(super) fn expose_secret<S: Serializer>(
    secret: &Option<Secret>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    secret.as_ref().map(Secret::expose).serialize(serializer)
}
