//! The latest changes to a set of records. A node that holds a copy of the set catches up from them,
//! instead of reading the whole set again.

use serde::{Deserialize, Serialize};

use crate::base::secret::random_bytes;
use crate::base::text::to_hex;

/// A line for each change, oldest first: a random mark, a space, and what was changed. A line with
/// a mark alone stands for any change.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct History(String);

impl History {
    /// `subject` must hold no line break.
    pub fn note(&mut self, subject: &str) {
        self.push(format!("{} {subject}", new_mark()));
    }

    /// Has every copy read again.
    pub fn note_any_change(&mut self) {
        self.push(new_mark());
    }

    /// Names the present state.
    pub fn mark(&self) -> &str {
        self.0.lines().next_back().map_or("", mark_of)
    }

    /// What has changed since that state, or `None` if that is not known.
    pub fn since(&self, mark: &str) -> Option<Vec<&str>> {
        if mark == self.mark() {
            return Some(Vec::new());
        }
        let mut lines = self.0.lines();
        lines.find(|line| mark_of(line) == mark)?;
        let mut subjects = lines.map(|line| Some(line.split_once(' ')?.1)).collect::<Option<Vec<_>>>()?;
        subjects.sort_unstable();
        subjects.dedup();
        Some(subjects)
    }

    fn push(&mut self, line: String) {
        let dropped = (self.0.lines().count() + 1).saturating_sub(LENGTH);
        self.0 = self.0.lines().skip(dropped).chain([line.as_str()]).collect::<Vec<_>>().join("\n");
    }
}

fn mark_of(line: &str) -> &str {
    line.split_once(' ').map_or(line, |(mark, _)| mark)
}

fn new_mark() -> String {
    to_hex(&random_bytes::<8>())
}

pub(super) const LENGTH: usize = 100;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::for_seeds;

    #[test]
    fn a_reader_learns_every_change_or_that_it_must_read_all() {
        for_seeds(|rng| {
            let mut history = History("a revision without subject".replace(' ', "-"));
            let mark = history.mark().to_owned();
            let mut expected = Some(std::collections::BTreeSet::new());
            let count = rng.usize(..LENGTH + 20);
            for _ in 0..count {
                if rng.usize(..200) == 0 {
                    history.note_any_change();
                    expected = None;
                } else {
                    let subject = format!("a b{}", rng.u8(..30));
                    history.note(&subject);
                    if let Some(subjects) = &mut expected {
                        subjects.insert(subject);
                    }
                }
            }
            let expected = expected.as_ref().filter(|_| count < LENGTH);
            assert_eq!(history.since(&mark), expected.map(|all| all.iter().map(String::as_str).collect()));
            assert_eq!(history.since(history.mark()), Some(Vec::new()));
        });
    }
}
