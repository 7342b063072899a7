//! What a request leaves in the log, the journal and the metrics.

use super::Request;
use crate::base::error::{Kind, Refusal};
use crate::platform::login_history::{LoginTrace, Refused};

impl Request {
    /// Says that this request is a step of a login, and how far that has come.
    pub fn note_login(&self, trace: LoginTrace) {
        self.note_service(&trace.service);
        self.trace.replace(Some(trace));
    }

    pub fn follow(&self, step: impl FnOnce(&mut LoginTrace)) {
        self.trace.borrow_mut().as_mut().map(step);
    }

    /// Counts this request's login, if it is a step of one, and only once.
    pub fn count_login(&self, outcome: &'static str) {
        let Some(LoginTrace { service, provider, .. }) = self.trace.take() else { return };
        self.gateway.login_history.count(outcome, self.now);
        if self.gateway.config.metrics.is_some() {
            let pair =
                provider.and_then(|(provider, _)| self.trust().meet(&service, &provider, self.now).ok());
            let circle = pair.and_then(|pair| pair.circles.into_iter().next());
            self.gateway.metrics.login(&self.network.name, &circle.unwrap_or_default(), outcome);
        }
    }

    /// For a refusal that the person is shown.
    pub fn count_refusal(&self, refusal: &Refusal) {
        self.gateway.metrics.refusal(&self.network.name, refusal.check);
        self.count_login(if refusal.kind == Kind::Unavailable { "unavailable" } else { "refused" });
    }

    /// Returns the reference.
    pub fn log(&self, refusal: &Refusal) -> String {
        let (reference, trace) = (refusal.log(&self.network.name), self.trace.borrow().clone());
        // A mistyped address says nothing about logins.
        if trace.is_some() || refusal.kind != Kind::NotFound {
            let Refusal { check, detail, partner, .. } = refusal.clone();
            let (at, network) = (self.now, self.network.name.clone());
            self.gateway.login_history.note(Refused {
                reference: reference.clone(),
                at,
                network,
                check: check.into(),
                detail,
                partner,
                trace,
            });
        }
        reference
    }
}
