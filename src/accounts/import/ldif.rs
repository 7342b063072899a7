//! Sorts the records of another system's export, or of our own, into users, groups and the rest.

use std::collections::HashMap;
use std::io::BufRead;

use super::{Incoming, Item, Items};
use crate::accounts::group_of;
use crate::base::secret::sha256;
use crate::storage::directory::ldif::Reader;
use crate::storage::directory::{Dn, Entry, UNITS};

/// How another system's export describes people.
#[derive(Clone, Copy)]
pub struct LdifDialect {
    /// An entry with any of these object classes is a person.
    pub person_classes: &'static [&'static str],
    /// Is given the entry, and the groups that list it.
    pub read_person: fn(&Entry, Vec<String>) -> Result<Incoming, String>,
    /// What the operator is told when the file holds schema records.
    pub schema_note: &'static str,
}

/// Groups list their members and may come last, so `ahead` is read through for them first.
pub(super) fn items(
    dialect: LdifDialect,
    ahead: Box<dyn BufRead>,
    input: Box<dyn BufRead>,
    notes: &mut Vec<String>,
) -> Items<'static> {
    let mut names = Vec::new();
    // For each member, the positions of its groups in `names`.
    let mut memberships = HashMap::<_, Vec<usize>>::new();
    let mut own_base = None;
    let mut has_schema = false;
    for (_, entry) in reader(ahead)
        .take_while(|record| !matches!(record, Err((_, problem)) if problem.starts_with("cannot")))
        .flatten()
    {
        has_schema |= is_schema(&entry);
        if entry.dn.name() == ("ou", "records".into()) {
            own_base = Some(entry.dn.parent());
        }
        let Some(group) = group_of(&entry.dn) else { continue };
        let members = entry
            .values("uniqueMember")
            .iter()
            .chain(entry.values("member"))
            .filter_map(|member| member.parse().ok());
        for member in members {
            memberships.entry(compact(&member)).or_default().push(names.len());
        }
        names.push(group);
    }
    if has_schema {
        notes.push(dialect.schema_note.into());
    }
    Box::new(reader(input).map(move |record| {
        let (line, entry) = record?;
        let is_in_unit =
            |base: &&Dn| UNITS.iter().any(|unit| entry.dn.lineage().any(|dn| dn == base.child("ou", unit)));
        let is_person = dialect.person_classes.iter().any(|class| entry.has("objectClass", class));
        if is_schema(&entry) {
            return Ok((line, Item::Ignored));
        }
        if let Some(change) = entry.first("changetype").filter(|change| *change != "add") {
            return Err((line, format!("`changetype: {change}` is a change, not an export")));
        }
        let item = if let Some(base) = own_base.as_ref().filter(is_in_unit) {
            Item::Own(entry, base.clone())
        } else if is_person {
            let positions = memberships.get(&compact(&entry.dn)).into_iter().flatten();
            let groups = positions.filter_map(|&position| names.get(position).cloned()).collect();
            let user = (dialect.read_person)(&entry, groups).map_err(|problem| (line, problem))?;
            Item::User(user.into())
        } else {
            group_of(&entry.dn).map_or(Item::Ignored, Item::Group)
        };
        Ok((line, item))
    }))
}

fn is_schema(entry: &Entry) -> bool {
    entry.dn.name().1.eq_ignore_ascii_case("schema") && entry.dn.lineage().count() == 1
}

/// A short digest in place of the name, since one is held for every member in the file.
fn compact(dn: &Dn) -> Option<[u8; 16]> {
    sha256(dn.key()).as_ref().first_chunk().copied()
}

fn reader(input: impl std::io::Read) -> Reader<impl BufRead> {
    Reader::new(std::io::BufReader::new(super::lines::Lines::new(input)))
}
