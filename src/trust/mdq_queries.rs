//! Decides which queries to an MDQ service may be sent now.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::OnceCell;

use crate::base::clock::Time;
use crate::platform::rate_limit::AddressBlock;

/// Anyone can cause a query, so recent ones are remembered and their rate is limited.
#[derive(Default)]
pub struct Queries {
    /// By entity ID, the earliest time of the next query.
    pub(super) next_query: HashMap<String, Time>,
    /// Those who want the same entity wait for the same answer.
    under_way: HashMap<String, Weak<OnceCell<()>>>,
    /// The Unix time of the second that is being counted.
    second: i64,
    /// Who caused each query of that second.
    clients: Vec<AddressBlock>,
}

impl Queries {
    /// The query under way for this ID, or a new one if it could be sent now.
    pub fn join(&mut self, id: &str, client: AddressBlock, now: Time) -> Option<Arc<OnceCell<()>>> {
        if let Some(query) = self.under_way.get(id).and_then(Weak::upgrade) {
            return Some(query);
        }
        self.start_second(now);
        if !self.may_query(id, client, now) {
            return None;
        }
        let query = Arc::default();
        self.under_way.insert(id.into(), Arc::downgrade(&query));
        Some(query)
    }

    pub fn allow(&mut self, id: &str, client: AddressBlock, now: Time) -> bool {
        let allowed = self.may_query(id, client, now);
        if allowed {
            self.clients.push(client);
        }
        allowed
    }

    fn start_second(&mut self, now: Time) {
        // A request that began a while ago must not reset the count; a clock that was set back must.
        if !(self.second - LATE_SECONDS..=self.second).contains(&now.timestamp()) {
            self.second = now.timestamp();
            self.clients.clear();
            self.next_query.retain(|_, next| *next > now);
            self.under_way.retain(|_, query| query.strong_count() > 0);
        }
    }

    fn may_query(&self, id: &str, client: AddressBlock, now: Time) -> bool {
        let own = self.clients.iter().filter(|other| **other == client).count();
        self.is_due(id, now) && self.clients.len() < QUERIES_PER_SECOND && own < QUERIES_PER_ADDRESS
    }

    pub fn is_due(&self, id: &str, now: Time) -> bool {
        self.next_query.get(id).is_none_or(|next| *next <= now)
    }
}

const LATE_SECONDS: i64 = 30;
const QUERIES_PER_SECOND: usize = 50;
const QUERIES_PER_ADDRESS: usize = 30;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noon;

    #[test]
    fn one_address_cannot_use_up_the_questions_of_a_second() {
        let mut queries = Queries::default();
        let mut asked = |host: u8, now| {
            let client = std::net::IpAddr::from([192, 0, 2, host]).into();
            (0..100)
                .filter(|_| queries.join("id", client, now).is_some() && queries.allow("id", client, now))
                .count()
        };
        assert_eq!([1, 2, 3].map(|host| asked(host, noon())), [30, 20, 0]);
        assert_eq!(asked(1, noon() + chrono::TimeDelta::seconds(1)), 30);
    }
}
