//! One costly value, kept in this node's memory until what it was made from changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwapOption;
use chrono::TimeDelta;
use tokio::sync::Mutex;

use super::fault;
use crate::base::clock::{Clock, Time};
use crate::base::error::Result;

/// `K` is the version of the value's source, which is cheap to read, such as a file's stamp.
pub struct VersionedCache<K, V> {
    latest: ArcSwapOption<Build<K, V>>,
    builds_started: AtomicU64,
    /// Held for the length of a build.
    building: Arc<Mutex<()>>,
}

pub struct Expiring<V> {
    pub value: V,
    pub until: Time,
}

struct Build<K, V> {
    /// How many had started before it.
    position: u64,
    version: K,
    until: Time,
    outcome: Result<Arc<V>>,
}

impl<K, V> Default for VersionedCache<K, V> {
    fn default() -> Self {
        Self { latest: ArcSwapOption::empty(), builds_started: AtomicU64::new(0), building: Arc::default() }
    }
}

impl<V> Expiring<V> {
    pub fn never(value: V) -> Self {
        Self { value, until: Time::MAX_UTC }
    }
}

impl<K: Clone + PartialEq + 'static, V: 'static> VersionedCache<K, V> {
    /// A value that is at least as new as this call. One build runs at a time and serves all who wait. It
    /// is a task of its own, so it is finished and kept even if its caller hangs up.
    pub async fn get<F: Future<Output = Result<Expiring<V>>> + 'static>(
        self: &Arc<Self>,
        clock: &Clock,
        read_version: impl AsyncFn() -> Result<K>,
        build: impl FnOnce(K) -> F,
    ) -> Result<Arc<V>> {
        let arrival = self.builds_started.load(Ordering::SeqCst);
        let version = read_version().await?;
        let usable = || {
            let latest = self.latest.load_full()?;
            let is_current = latest.version == version && clock.now() < latest.until;
            (is_current || latest.position >= arrival).then(|| latest.outcome.clone())
        };
        if let Some(outcome) = usable() {
            return outcome;
        }
        let building = Arc::clone(&self.building).lock_owned().await;
        if let Some(outcome) = usable() {
            return outcome;
        }

        let position = self.builds_started.fetch_add(1, Ordering::SeqCst);
        // Read before the source itself, so that a change during the build makes the result outdated.
        let version = read_version().await?;
        let work = build(version.clone());
        let cached = Arc::clone(self);
        let clock = clock.clone();
        let task = tokio::task::spawn_local(async move {
            let built = work.await;
            let until = built.as_ref().map_or_else(|_| clock.now() + RETRY_AFTER, |built| built.until);
            let outcome = built.map(|built| Arc::new(built.value));
            cached.latest.store(Some(Arc::new(Build { position, version, until, outcome: outcome.clone() })));
            drop(building);
            outcome
        });
        task.await.map_err(fault)?
    }
}

/// Runs `work` off the serving threads.
pub async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(fault)?
}

/// How long a failure is given as the answer, unless the version changes.
const RETRY_AFTER: TimeDelta = TimeDelta::seconds(10);

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use tokio::sync::Semaphore;

    use super::*;

    /// Its value is its version. Each build waits for a permit of `gate`.
    struct Source {
        cached: Arc<VersionedCache<u32, u32>>,
        clock: Clock,
        version: Cell<u32>,
        builds: Cell<u32>,
        fails: Cell<bool>,
        gate: Rc<Semaphore>,
    }

    impl Source {
        fn new(permits: usize) -> Self {
            Self {
                cached: Arc::default(),
                clock: Clock::default(),
                version: Cell::new(1),
                builds: Cell::new(0),
                fails: Cell::new(false),
                gate: Rc::new(Semaphore::new(permits)),
            }
        }

        async fn get(&self) -> Option<u32> {
            let build = |value| {
                self.builds.set(self.builds.get() + 1);
                let until = self.clock.now() + TimeDelta::minutes(1);
                let outcome =
                    if self.fails.get() { Err(fault("down")) } else { Ok(Expiring { value, until }) };
                let gate = Rc::clone(&self.gate);
                async move {
                    gate.acquire().await.unwrap().forget();
                    outcome
                }
            };
            self.cached
                .get(&self.clock, async || Ok(self.version.get()), build)
                .await
                .ok()
                .map(|value| *value)
        }
    }

    /// As on a serving thread, where a task need not be `Send`.
    async fn run(test: impl Future<Output = ()>) {
        tokio::task::LocalSet::new().run_until(test).await;
    }

    #[tokio::test]
    async fn one_build_serves_everyone_until_the_version_changes_or_it_expires() {
        run(async {
            let source = Source::new(100);
            assert_eq!(join_all((0..32).map(|_| source.get())).await, [Some(1); 32]);
            assert_eq!((source.get().await, source.builds.get()), (Some(1), 1));
            source.version.set(0);
            assert_eq!((source.get().await, source.builds.get()), (Some(0), 2));
            source.clock.advance(61);
            assert_eq!((source.get().await, source.builds.get()), (Some(0), 3));
        })
        .await;
    }

    #[tokio::test]
    async fn callers_that_hang_up_start_no_second_build() {
        run(async {
            let source = Source::new(0);
            for _ in 0..5 {
                assert_eq!(source.get().now_or_never(), None);
            }
            source.gate.add_permits(100);
            assert_eq!((source.get().await, source.builds.get()), (Some(1), 1));
        })
        .await;
    }

    #[tokio::test]
    async fn a_build_from_before_a_change_serves_no_one_who_came_after_it() {
        run(async {
            let source = Source::new(0);
            let mut callers = Vec::new();
            for version in 1..=10 {
                source.version.set(version);
                let mut caller = Box::pin(source.get());
                assert_eq!(caller.as_mut().now_or_never(), None);
                callers.push(caller);
            }
            source.gate.add_permits(100);
            assert_eq!(join_all(callers).await, [1, 10, 10, 10, 10, 10, 10, 10, 10, 10].map(Some));
            assert_eq!(source.builds.get(), 2);
        })
        .await;
    }

    #[tokio::test]
    async fn a_failure_replaces_the_old_value_and_is_not_retried_at_once() {
        run(async {
            let source = Source::new(100);
            assert_eq!(source.get().await, Some(1));
            source.version.set(2);
            source.fails.set(true);
            assert_eq!(source.get().await, None);
            source.fails.set(false);
            assert_eq!((source.get().await, source.builds.get()), (None, 2));
            source.clock.advance(11);
            assert_eq!((source.get().await, source.builds.get()), (Some(2), 3));
        })
        .await;
    }
}
