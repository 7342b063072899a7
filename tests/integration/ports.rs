//! Ports for test servers. The unit tests use this file too.

use std::net::TcpStream;
use std::sync::atomic::{AtomicU16, Ordering};

/// Below the ephemeral range, where another test's socket could take it before the server listens.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = 31_000 + (std::process::id() % 16) as u16 * 100;
    let mut ports = std::iter::repeat_with(|| first + TAKEN.fetch_add(1, Ordering::Relaxed));
    ports.find(|port| TcpStream::connect(("127.0.0.1", *port)).is_err()).unwrap()
}
