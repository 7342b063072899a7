//! Tests that need a clock to move, or a Rust library as the partner. `tests/interop` has the rest.

mod inbox;
mod lifetimes;
mod ports;
#[cfg(feature = "samael")]
mod samael_sp;
mod support;
