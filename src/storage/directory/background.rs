//! Long reads, each on a thread of its own with its own connection, so that no login waits for one.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};

use super::{Backend, Directory, fault};
use crate::base::error::{Kind, Refusal, Result};

/// Each kind has its own limit, so that slow downloads cannot hold up pages, nor pages a login's search.
#[derive(Clone, Copy)]
pub(super) enum Job {
    Search,
    Page,
    Export,
}

pub(super) struct Limits {
    searches: Arc<Semaphore>,
    pages: Arc<Semaphore>,
    exports: Arc<Semaphore>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            searches: Arc::new(Semaphore::new(8)),
            pages: Arc::new(Semaphore::new(4)),
            exports: Arc::new(Semaphore::new(4)),
        }
    }
}

/// The result of a job that is under way.
pub(super) struct Running<T>(oneshot::Receiver<Result<T>>);

impl Directory {
    /// For reads that must agree with each other. They follow one another on one connection, and a
    /// search among them fails if that breaks.
    pub async fn read_together<T: Send + 'static>(
        &self,
        reads: impl AsyncFnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.in_background(Job::Search, reads).await
    }

    pub(super) async fn in_background<T: Send + 'static>(
        &self,
        job: Job,
        work: impl AsyncFnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.start(job, work).await?.result().await
    }

    pub(super) async fn start<T: Send + 'static>(
        &self,
        job: Job,
        work: impl AsyncFnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<Running<T>> {
        let limits = &self.shared.limits;
        let (limit, what) = match job {
            Job::Search => (&limits.searches, "long searches"),
            Job::Page => (&limits.pages, "pages of lists"),
            Job::Export => (&limits.exports, "exports"),
        };
        let busy = |_| {
            Refusal::new(Kind::Throttled, "busy", format_args!("too many {what} are under way"))
                .shown_as("error_busy")
        };
        let permit = tokio::time::timeout(MAX_WAIT, Arc::clone(limit).acquire_owned()).await;
        let permit = permit.map_err(busy)?.map_err(fault)?;

        let (sender, receiver) = oneshot::channel();
        let directory = self.clone();
        let run = move || {
            give_way_to_requests();
            let result = directory.run_on_this_thread(work);
            drop(permit);
            // The caller may have hung up.
            let _ = sender.send(result);
        };
        std::thread::Builder::new().name("directory".into()).spawn(run).map_err(fault)?;
        Ok(Running(receiver))
    }

    fn run_on_this_thread<T>(self, work: impl AsyncFnOnce(&Self) -> Result<T>) -> Result<T> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(fault)?;
        runtime.block_on(work(&self.with_own_connection()?))
    }

    pub(super) fn with_own_connection(&self) -> Result<Self> {
        let backend = match &self.backend {
            Backend::Embedded(embedded) => Backend::Embedded(Arc::new(embedded.with_own_reader()?)),
            Backend::Ldap(ldap) => Backend::Ldap(Arc::new(ldap.with_own_pool())),
        };
        Ok(Self { backend, is_in_background: true, ..self.clone() })
    }
}

impl<T> Running<T> {
    pub async fn result(self) -> Result<T> {
        self.0.await.map_err(|_| fault("a search ended without a result"))?
    }
}

/// Only Linux gives each thread a priority of its own.
fn give_way_to_requests() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

const MAX_WAIT: Duration = Duration::from_secs(10);
