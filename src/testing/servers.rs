//! Other people's servers, for the tests behind the feature `server-tests`.

#[path = "../../tests/integration/ports.rs"]
mod ports;

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub use self::ports::free_port;

/// A server process that ends with the test.
pub struct Daemon(Child);

impl Daemon {
    pub fn start(command: &mut Command, port: u16) -> Self {
        let spawned = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let daemon = Self(
            spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; `tests/run rust` installs it")),
        );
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
