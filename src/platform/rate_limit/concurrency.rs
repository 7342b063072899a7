//! How much one address has under way at a time.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::pin::pin;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::{AddressBlock, lock};

/// Counts what is under way, by address and in all, and refuses what is past either limit.
pub struct Concurrency {
    per_address: u32,
    per_node: u32,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    total: u32,
    /// Only addresses that hold a permit.
    by_address: HashMap<AddressBlock, u32>,
}

#[derive(Debug, PartialEq)]
pub enum Full {
    Address,
    Node,
}

/// Counts until it is dropped.
pub struct Permit {
    concurrency: Arc<Concurrency>,
    address: AddressBlock,
}

impl Concurrency {
    pub fn new(per_address: u32, per_node: u32) -> Arc<Self> {
        Arc::new(Self { per_address, per_node, held: Mutex::default() })
    }

    pub fn try_acquire(self: &Arc<Self>, address: AddressBlock) -> Result<Permit, Full> {
        let mut held = lock(&self.held);
        let count = held.by_address.get(&address).copied().unwrap_or_default();
        if count >= self.per_address {
            return Err(Full::Address);
        }
        if held.total >= self.per_node {
            return Err(Full::Node);
        }
        held.total += 1;
        held.by_address.insert(address, count + 1);
        Ok(Permit { concurrency: Arc::clone(self), address })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut held = lock(&self.concurrency.held);
        held.total -= 1;
        if let Entry::Occupied(mut count) = held.by_address.entry(self.address) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// A queue for each address. Work past the limit waits, but only behind that of its own address.
pub struct Queues {
    per_address: usize,
    queues: Mutex<HashMap<AddressBlock, Weak<Semaphore>>>,
}

impl Queues {
    pub fn new(per_address: usize) -> Self {
        Self { per_address, queues: Mutex::default() }
    }

    pub async fn run<T>(&self, address: AddressBlock, work: impl Future<Output = T>) -> T {
        let queue = self.queue(address);
        let permit = queue.acquire().await;
        let mut work = pin!(work);
        if let Ok(outcome) = tokio::time::timeout(LEASE, &mut work).await {
            return outcome;
        }
        drop(permit);
        work.await
    }

    fn queue(&self, address: AddressBlock) -> Arc<Semaphore> {
        let mut queues = lock(&self.queues);
        if let Some(queue) = queues.get(&address).and_then(Weak::upgrade) {
            return queue;
        }
        queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = Arc::new(Semaphore::new(self.per_address));
        queues.insert(address, Arc::downgrade(&queue));
        queue
    }
}

/// Work that takes longer is waiting for another server, and makes way for the next.
const LEASE: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::{pending, ready};

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;
    use crate::platform::rate_limit::tests::address;

    #[test]
    fn permits_are_limited_by_address_and_by_node_and_come_back() {
        let concurrency = Concurrency::new(2, 3);
        let acquire = |number| concurrency.try_acquire(address(number));
        let mut permits = vec![acquire(1).unwrap(), acquire(1).unwrap()];
        assert_eq!(acquire(1).err(), Some(Full::Address));
        permits.push(acquire(2).unwrap());
        assert_eq!(acquire(3).err(), Some(Full::Node));
        permits.remove(0);
        assert!(acquire(1).is_ok());
        permits.clear();
        assert!(lock(&concurrency.held).by_address.is_empty());
    }

    #[tokio::test]
    async fn work_waits_behind_its_own_address_only_and_not_for_ever() {
        let queues = Queues::new(2);
        let started = Cell::new(0);
        let stalled = async || {
            started.set(started.get() + 1);
            pending::<()>().await;
        };
        let mut flood = pin!(join_all((0..4).map(|_| queues.run(address(1), stalled()))));
        assert!((&mut flood).now_or_never().is_none());
        assert_eq!(started.get(), 2);
        assert!(queues.run(address(2), ready(())).now_or_never().is_some());
        tokio::select! {
            _ = flood => unreachable!(),
            () = queues.run(address(1), ready(())) => assert_eq!(started.get(), 4),
        }
    }
}
