//! What a request leaves in the log, the journal and the metrics.

use super::Visit;
use crate::base::error::{Kind, Refusal};
use crate::platform::login_history::{Refused, Trail};

impl Visit {
    /// Says that this request is a step of a login, and how far that has come.
    pub fn note_login(&self, trail: Trail) {
        self.note_service(&trail.service);
        self.trail.replace(Some(trail));
    }

    pub fn follow(&self, step: impl FnOnce(&mut Trail)) {
        self.trail.borrow_mut().as_mut().map(step);
    }

    /// Counts this request's login, if it is a step of one, and only once.
    pub fn count_login(&self, outcome: &'static str) {
        let Some(Trail { service, provider, .. }) = self.trail.take() else { return };
        self.gateway.journal.count(outcome, self.now);
        if self.gateway.config.metrics.is_some() {
            let meeting =
                provider.and_then(|(provider, _)| self.trust().meet(&service, &provider, self.now).ok());
            let circle = meeting.and_then(|meeting| meeting.circles.into_iter().next());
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
        let (reference, trail) = (refusal.log(&self.network.name), self.trail.borrow().clone());
        // A mistyped address says nothing about logins.
        if trail.is_some() || refusal.kind != Kind::NotFound {
            let Refusal { check, detail, partner, .. } = refusal.clone();
            let (at, network) = (self.now, self.network.name.clone());
            self.gateway.journal.note(Refused {
                reference: reference.clone(),
                at,
                network,
                check: check.into(),
                detail,
                partner,
                trail,
            });
        }
        reference
    }
}
