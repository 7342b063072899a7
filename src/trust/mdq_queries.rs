//! Decides which queries to an MDQ service may be sent now.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::OnceCell;

use crate::base::clock::Time;
use crate::platform::rate_limit::AddressBlock;

/// Anyone can make us ask, so questions are remembered and rationed.
#[derive(Default)]
pub struct Lookups {
    pub(super) next_question: HashMap<String, Time>,
    /// Those who want the same entity wait for the same answer.
    under_way: HashMap<String, Weak<OnceCell<()>>>,
    second: i64,
    /// Who caused each question of that second.
    askers: Vec<AddressBlock>,
}

impl Lookups {
    /// The question under way for this ID, or a new one if it could be asked now.
    pub fn join(&mut self, id: &str, asker: AddressBlock, now: Time) -> Option<Arc<OnceCell<()>>> {
        if let Some(question) = self.under_way.get(id).and_then(Weak::upgrade) {
            return Some(question);
        }
        self.start_second(now);
        if !self.may_ask(id, asker, now) {
            return None;
        }
        let question = Arc::default();
        self.under_way.insert(id.into(), Arc::downgrade(&question));
        Some(question)
    }

    pub fn allow(&mut self, id: &str, asker: AddressBlock, now: Time) -> bool {
        let allowed = self.may_ask(id, asker, now);
        if allowed {
            self.askers.push(asker);
        }
        allowed
    }

    fn start_second(&mut self, now: Time) {
        // A request that began a while ago must not renew the ration; a clock that was set back must.
        if !(self.second - LATE_SECONDS..=self.second).contains(&now.timestamp()) {
            self.second = now.timestamp();
            self.askers.clear();
            self.next_question.retain(|_, next| *next > now);
            self.under_way.retain(|_, question| question.strong_count() > 0);
        }
    }

    fn may_ask(&self, id: &str, asker: AddressBlock, now: Time) -> bool {
        let own = self.askers.iter().filter(|other| **other == asker).count();
        self.is_due(id, now) && self.askers.len() < QUESTIONS_PER_SECOND && own < QUESTIONS_PER_ADDRESS
    }

    pub fn is_due(&self, id: &str, now: Time) -> bool {
        self.next_question.get(id).is_none_or(|next| *next <= now)
    }
}

const LATE_SECONDS: i64 = 30;
const QUESTIONS_PER_SECOND: usize = 50;
const QUESTIONS_PER_ADDRESS: usize = 30;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noon;

    #[test]
    fn one_address_cannot_use_up_the_questions_of_a_second() {
        let mut lookups = Lookups::default();
        let mut asked = |host: u8, now| {
            let asker = std::net::IpAddr::from([192, 0, 2, host]).into();
            (0..100)
                .filter(|_| lookups.join("id", asker, now).is_some() && lookups.allow("id", asker, now))
                .count()
        };
        assert_eq!([1, 2, 3].map(|host| asked(host, noon())), [30, 20, 0]);
        assert_eq!(asked(1, noon() + chrono::TimeDelta::seconds(1)), 30);
    }
}
