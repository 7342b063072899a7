//! Giving memory back to the system after a large job.

use std::time::Duration;

/// When this is dropped, what has been freed is returned within a few seconds.
///
/// mimalloc returns memory that has been free for a second, but only in the course of later work or when a
/// thread ends. A quiet gateway would keep its peak, and `mi_collect` cannot be called without `unsafe`.
pub struct ReturnMemory;

impl Drop for ReturnMemory {
    fn drop(&mut self) {
        let end_later = || {
            // mimalloc notices the end only of a thread that has allocated.
            let _registration = std::hint::black_box(Box::new(0u8));
            std::thread::sleep(Duration::from_secs(2));
        };
        let _ = std::thread::Builder::new().name("memory".into()).spawn(end_later);
    }
}
