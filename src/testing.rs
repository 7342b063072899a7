//! Shared parts of the unit tests.

#[path = "../tests/integration/ports.rs"]
mod ports;

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use fastrand::Rng;

pub use self::ports::free_port;
use crate::base::clock::{self, Time};

/// Runs a property for a fixed set of seeds.
pub fn for_seeds(mut property: impl FnMut(&mut Rng)) {
    (0..300).for_each(|seed| property(&mut Rng::with_seed(seed)));
}

/// Short text that is rich in whatever some syntax treats specially.
pub fn awkward_text(rng: &mut Rng) -> String {
    let alphabet: Vec<char> = "aZ09 \t\r\n<>&\"'\\/,+=;#*()%:?]é漢😀".chars().collect();
    (0..rng.usize(1..24)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
}

pub fn noon() -> Time {
    clock::parse("2030-01-01T12:00:00Z").unwrap()
}

/// A server process that ends with the test.
pub struct Daemon(Child);

impl Daemon {
    pub fn start(command: &mut Command, port: u16) -> Self {
        let spawned = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let daemon =
            Self(spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; tests/run installs it")));
        for _ in 0..400 {
            if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                return daemon;
            }
            std::thread::sleep(Duration::from_millis(25));
        }
        panic!("{command:?} did not start");
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
