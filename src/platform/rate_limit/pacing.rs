//! Shares a serving thread between addresses.
//!
//! The time that a thread spends on an address is charged to it. Past a third of the thread's time, the
//! address waits, but only while another is active. Waiting for a partner or the store costs nothing.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;

use super::{AddressBlock, lock};

/// Tells whether an address has the node to itself.
#[derive(Default)]
pub struct Activity(Mutex<Latest>);

#[derive(Default)]
struct Latest {
    address: Option<AddressBlock>,
    at: Option<Instant>,
    /// When any address but that one was last seen.
    other_at: Option<Instant>,
}

/// The shares of one thread.
pub struct Pacer {
    activity: Arc<Activity>,
    delays: Counter,
    shares: RefCell<HashMap<AddressBlock, Rc<Share>>>,
    prune_at: Cell<usize>,
}

/// One address on one thread: a leaky bucket of time.
pub struct Share {
    address: AddressBlock,
    activity: Arc<Activity>,
    delays: Counter,
    /// When all that was charged will have drained.
    drained_at: Cell<Instant>,
    /// Only the first in line holds a timer, however many connections the address has.
    queue: tokio::sync::Mutex<()>,
}

impl Activity {
    fn note(&self, address: AddressBlock, now: Instant) {
        let mut latest = lock(&self.0);
        if latest.address != Some(address) {
            latest.address = Some(address);
            latest.other_at = latest.at;
        }
        latest.at = Some(now);
    }

    fn is_alone(&self, address: AddressBlock, now: Instant) -> bool {
        let latest = lock(&self.0);
        let other_at = if latest.address == Some(address) { latest.other_at } else { latest.at };
        other_at.is_none_or(|at| now >= at + ACTIVE_FOR)
    }
}

impl Pacer {
    /// `delays` counts the times that an address is made to wait.
    pub fn new(activity: Arc<Activity>, delays: Counter) -> Self {
        Self { activity, delays, shares: RefCell::default(), prune_at: Cell::new(MIN_PRUNED) }
    }

    pub fn share(&self, address: AddressBlock, now: Instant) -> Rc<Share> {
        let mut shares = self.shares.borrow_mut();
        if shares.len() >= self.prune_at.get() {
            // A debt outlasts its connections.
            shares.retain(|_, share| Rc::strong_count(share) > 1 || share.drained_at.get() > now);
            self.prune_at.set(MIN_PRUNED.max(2 * shares.len()));
        }
        let share = shares.entry(address).or_insert_with(|| {
            Rc::new(Share {
                address,
                activity: Arc::clone(&self.activity),
                delays: self.delays.clone(),
                drained_at: Cell::new(now),
                queue: tokio::sync::Mutex::default(),
            })
        });
        Rc::clone(share)
    }
}

impl Share {
    /// Waits until the address is within its share, or has the node to itself.
    pub async fn turn(&self) {
        let _first_in_line = self.queue.lock().await;
        loop {
            let now = Instant::now();
            self.activity.note(self.address, now);
            let delay = self.delay(now);
            if delay.is_zero() {
                return;
            }
            if self.activity.is_alone(self.address, now) {
                // Another address may have arrived unseen: let the thread look at its sockets.
                tokio::task::yield_now().await;
                let now = Instant::now();
                if self.activity.is_alone(self.address, now) {
                    self.drained_at.set(now + BURST * DIVISOR - QUANTUM * DIVISOR);
                    return;
                }
            } else {
                self.delays.inc();
                tokio::time::sleep(delay).await;
            }
        }
    }

    /// Charges for the work, and never holds it up, since it may hold a lock that others need.
    pub async fn metered<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| self.timed(|| work.as_mut().poll(context))).await
    }

    /// Charges for the work, and delays each step of it while the address is past its share.
    pub async fn paced<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            self.turn().await;
            let step = poll_fn(|context| Poll::Ready(self.timed(|| work.as_mut().poll(context)))).await;
            if let Poll::Ready(outcome) = step {
                return outcome;
            }
            next_wake().await;
        }
    }

    fn timed<T>(&self, step: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = step();
        self.charge(started, started.elapsed());
        outcome
    }

    fn charge(&self, started: Instant, spent: Duration) {
        let drained_at = self.drained_at.get().max(started) + spent * DIVISOR;
        self.drained_at.set(drained_at.min(started + spent + MAX_DEBT));
    }

    fn delay(&self, now: Instant) -> Duration {
        self.drained_at.get().saturating_duration_since(now + BURST * DIVISOR)
    }
}

/// Suspends the task until one of the wakers that it has left is used.
async fn next_wake() {
    let mut suspended = false;
    poll_fn(|_| {
        if suspended {
            return Poll::Ready(());
        }
        suspended = true;
        Poll::Pending
    })
    .await;
}

/// Beside others, an address gets this fraction of a thread.
const DIVISOR: u32 = 3;
/// What a rested address may compute without waiting.
const BURST: Duration = Duration::from_millis(20);
/// What a lone address may compute before the thread looks for others.
const QUANTUM: Duration = Duration::from_millis(1);
/// Spans the steps of a login, yet a health check each second leaves a busy address most of its speed.
const ACTIVE_FOR: Duration = Duration::from_millis(250);
/// A stall of the whole machine is charged too, and must not lock an address out.
const MAX_DEBT: Duration = Duration::from_secs(1);
const MIN_PRUNED: usize = 1024;

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::platform::rate_limit::tests::address;

    const MILLISECOND: Duration = Duration::from_millis(1);

    fn pacer() -> Pacer {
        Pacer::new(Arc::default(), Counter::default())
    }

    #[test]
    fn an_address_that_always_has_work_gets_a_third_of_the_time() {
        let start = Instant::now();
        let share = pacer().share(address(1), start);
        let mut now = start;
        for _ in 0..100 {
            now += share.delay(now);
            share.charge(now, 10 * MILLISECOND);
            now += 10 * MILLISECOND;
        }
        now += share.delay(now);
        assert_eq!(now - start, 3 * (1000 * MILLISECOND - BURST));
        share.charge(now, 100 * MAX_DEBT);
        assert!(share.delay(now + 100 * MAX_DEBT) < MAX_DEBT);
    }

    #[test]
    fn an_address_is_alone_once_the_others_have_been_quiet_for_a_while() {
        let activity = Activity::default();
        let start = Instant::now();
        activity.note(address(1), start);
        assert!(activity.is_alone(address(1), start));
        activity.note(address(2), start);
        assert!(!activity.is_alone(address(1), start));
        activity.note(address(1), start + MILLISECOND);
        activity.note(address(1), start + 2 * MILLISECOND);
        assert!(!activity.is_alone(address(1), start + 2 * MILLISECOND));
        assert!(activity.is_alone(address(1), start + ACTIVE_FOR));
    }

    #[test]
    fn idle_addresses_are_forgotten_but_debts_are_not() {
        let pacer = pacer();
        let now = Instant::now();
        pacer.share(address(0), now).charge(now, 100 * MILLISECOND);
        for number in 1..5000 {
            pacer.share(address(number), now);
        }
        assert!(pacer.shares.borrow().len() <= MIN_PRUNED);
        assert!(!pacer.share(address(0), now).delay(now).is_zero());
    }

    #[tokio::test]
    async fn an_address_in_debt_is_delayed_only_beside_another() {
        let pacer = pacer();
        // Ahead of the clock, so that nothing here depends on the machine's speed.
        let later = Instant::now() + Duration::from_secs(3600);
        let busy = pacer.share(address(1), later);
        busy.turn().await;
        assert_eq!(pacer.delays.get(), 0);

        busy.charge(later, MILLISECOND);
        pacer.activity.note(address(2), later);
        assert!(busy.turn().now_or_never().is_none());
        assert!(pacer.share(address(2), Instant::now()).turn().now_or_never().is_some());
        assert_eq!(pacer.delays.get(), 1);
    }
}
