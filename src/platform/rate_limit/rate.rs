//! Requests by address in the current window.

use std::collections::HashMap;
use std::sync::Mutex;

use super::{AddressBlock, WINDOW_SECONDS, lock};

pub struct RequestRate {
    per_window: u32,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    window: i64,
    counts: HashMap<AddressBlock, u32>,
}

impl RequestRate {
    pub fn new(per_second: u32) -> Self {
        Self { per_window: per_second.saturating_mul(WINDOW_SECONDS), table: Mutex::default() }
    }

    /// Counts a request.
    pub fn admits(&self, address: AddressBlock, window: i64) -> bool {
        let mut table = lock(&self.table);
        if table.window != window {
            table.window = window;
            table.counts.clear();
        }
        if table.counts.len() >= MAX_ADDRESSES {
            table.forget_the_quietest();
        }
        let count = table.counts.entry(address).or_default();
        *count = count.saturating_add(1);
        *count <= self.per_window
    }
}

impl Table {
    /// Frees at least half of the table, since fewer than half can be above twice the mean.
    fn forget_the_quietest(&mut self) {
        let total: u64 = self.counts.values().copied().map(u64::from).sum();
        let twice_the_mean = 2 * total / MAX_ADDRESSES as u64;
        self.counts.retain(|_, count| u64::from(*count) > twice_the_mean);
    }
}

const MAX_ADDRESSES: usize = 100_000;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::platform::rate_limit::tests::address;

    #[test]
    fn one_address_is_held_back_until_the_next_window() {
        let rate = RequestRate::new(2);
        assert_eq!((0..30).filter(|_| rate.admits(address(1), 7)).count(), 20);
        assert!(rate.admits(address(2), 7));
        assert!(rate.admits(address(1), 8));
    }

    #[test]
    fn a_full_table_keeps_the_busy_addresses() {
        let rate = RequestRate::new(2);
        assert_eq!((0..20).filter(|_| rate.admits(address(0), 7)).count(), 20);
        assert!((1..=MAX_ADDRESSES as u32 + 10).all(|number| rate.admits(address(number), 7)));
        assert!(lock(&rate.table).counts.len() < MAX_ADDRESSES / 2);
        assert!(!rate.admits(address(0), 7));
    }
}
