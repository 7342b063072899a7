//! Shared parts of the unit tests.

#[cfg(feature = "server-tests")]
pub mod servers;

use fastrand::Rng;

use crate::base::clock::{self, Time};

/// Runs a property for a fixed set of seeds.
pub fn for_seeds(mut property: impl FnMut(&mut Rng)) {
    for seed in 0..300 {
        property(&mut Rng::with_seed(seed));
    }
}

/// Short text that is rich in whatever some syntax treats specially.
pub fn awkward_text(rng: &mut Rng) -> String {
    let alphabet: Vec<char> = "aZ09 \t\r\n<>&\"'\\/,+=;#*()%:?]é漢😀".chars().collect();
    (0..rng.usize(1..24)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
}

pub fn noon() -> Time {
    clock::parse("2030-01-01T12:00:00Z").unwrap()
}
