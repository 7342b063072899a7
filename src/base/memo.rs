//! A value that is slow to make, and that many requests may want at once.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::base::error::{Refusal, Result};

/// One caller makes the value, off the serving threads, while the others wait for it.
pub struct Memo<T>(Arc<Mutex<Option<Arc<T>>>>);

/// The sole right to read or replace a [`Memo`]'s value.
pub struct MemoGuard<T>(OwnedMutexGuard<Option<Arc<T>>>);

impl<T: Send + Sync + 'static> Memo<T> {
    pub async fn get(
        &self,
        is_fresh: impl FnOnce(&T) -> bool,
        make: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Arc<T>> {
        let guard = self.lock().await;
        match guard.value().filter(|value| is_fresh(value)) {
            Some(value) => Ok(value),
            None => guard.replace(make).await,
        }
    }

    pub async fn lock(&self) -> MemoGuard<T> {
        MemoGuard(Arc::clone(&self.0).lock_owned().await)
    }
}

impl<T: Send + Sync + 'static> MemoGuard<T> {
    pub fn value(&self) -> Option<Arc<T>> {
        self.0.clone()
    }

    /// The blocking task holds the lock, so the value is kept even if this caller hangs up.
    pub async fn replace(mut self, make: impl FnOnce() -> T + Send + 'static) -> Result<Arc<T>> {
        blocking(move || {
            let value = Arc::new(make());
            *self.0 = Some(Arc::clone(&value));
            value
        })
        .await
    }
}

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

/// Runs slow work off the serving threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Refusal::unavailable("page", error))
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_work_of_a_caller_that_hangs_up_serves_the_next() {
        let memo = Memo::default();
        let (release, gate) = mpsc::channel();
        let abandoned = memo.get(|_| true, move || gate.recv().unwrap()).now_or_never();
        assert!(abandoned.is_none());
        assert!(memo.get(|_| true, || "second").now_or_never().is_none());
        release.send("first").unwrap();
        assert_eq!(*memo.get(|_| true, || "third").await.unwrap(), "first");
        assert_eq!(*memo.get(|_| false, || "fourth").await.unwrap(), "fourth");
    }
}
