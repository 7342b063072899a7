//! Carries unknown fields over an update, by a three-way merge.
//!
//! `stored` is the record as it was read, `known` is what our type made of it, and `updated` is `known`
//! after the update. The result is `updated` with the fields that only `stored` has.
//!
//! The record itself always keeps them. A part of it, such as a participant, keeps them unless it was
//! replaced: what a newer release noted of one sign-in must not pass to the next. Parts have no identity
//! here, so one counts as replaced if more than one of its fields has changed. It then looks as if this
//! release had made it, which every later release must expect anyway.

use rmpv::Value;

use super::field;

pub fn merge(stored: &Value, known: &Value, updated: &Value) -> Value {
    if stored == known {
        return updated.clone();
    }
    match (stored, known, updated) {
        (Value::Map(stored_fields), Value::Map(_), Value::Map(updated_fields)) => {
            let mut fields = Vec::new();
            for (name, value) in updated_fields {
                fields.push((name.clone(), merge_field(field(stored, name), field(known, name), value)));
            }
            let is_unknown = |name: &Value| field(known, name).is_none() && field(updated, name).is_none();
            fields.extend(stored_fields.iter().filter(|(name, _)| is_unknown(name)).cloned());
            Value::Map(fields)
        }
        (Value::Array(stored), Value::Array(known), Value::Array(updated)) if stored.len() == known.len() => {
            Value::Array(merge_list(stored, known, updated))
        }
        _ => updated.clone(),
    }
}

fn merge_field(stored: Option<&Value>, known: Option<&Value>, updated: &Value) -> Value {
    let Some((stored, known)) = stored.zip(known) else { return updated.clone() };
    let is_replaced = known.is_map() && changed_fields(known, updated) > 1;
    if is_replaced { updated.clone() } else { merge(stored, known, updated) }
}

fn merge_list(stored: &[Value], known: &[Value], updated: &[Value]) -> Vec<Value> {
    let merge_member = |(member, origin): (&Value, Option<usize>)| {
        let earlier = origin.and_then(|position| stored.get(position).zip(known.get(position)));
        match earlier {
            Some((stored, known)) => merge(stored, known, member),
            None => member.clone(),
        }
    };
    updated.iter().zip(origins(known, updated)).map(merge_member).collect()
}

/// For each member of `updated`, its position in `known`, or `None` if it is new. An update may add,
/// remove and move members, so they are matched by their content.
fn origins(known: &[Value], updated: &[Value]) -> Vec<Option<usize>> {
    let unmoved =
        |(position, member): (usize, &Value)| (known.get(position) == Some(member)).then_some(position);
    let mut origins: Vec<_> = updated.iter().enumerate().map(unmoved).collect();
    let mut unmatched: Vec<_> = known.iter().enumerate().collect();
    unmatched.retain(|&(position, member)| updated.get(position) != Some(member));

    // Those that have only moved come first, so that none of them is taken for an edit of another.
    for (member, origin) in updated.iter().zip(&mut origins).filter(|(_, origin)| origin.is_none()) {
        if let Some(found) = unmatched.iter().position(|(_, earlier)| *earlier == member) {
            *origin = Some(unmatched.remove(found).0);
        }
    }
    for (member, origin) in updated.iter().zip(&mut origins).filter(|(_, origin)| origin.is_none()) {
        let mut candidates =
            unmatched.iter().enumerate().filter(|(_, (_, earlier))| changed_fields(earlier, member) <= 1);
        if let Some((found, _)) = candidates.next()
            && candidates.next().is_none()
        {
            *origin = Some(unmatched.remove(found).0);
        }
    }
    origins
}

/// Between two structs or two tuples. Anything else has changed wholly.
fn changed_fields(before: &Value, after: &Value) -> usize {
    match (before, after) {
        (Value::Map(fields_before), Value::Map(fields_after)) => {
            let changed = fields_before.iter().filter(|(name, value)| field(after, name) != Some(value));
            let added = fields_after.iter().filter(|(name, _)| field(before, name).is_none());
            changed.count() + added.count()
        }
        (Value::Array(before), Value::Array(after)) if before.len() == after.len() => {
            before.iter().zip(after).filter(|(before, after)| before != after).count()
        }
        _ => usize::MAX,
    }
}
