//! What one node lets one address ask of it.

mod concurrency;
mod pacing;
mod rate;

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use self::concurrency::Permit;
use self::concurrency::{Concurrency, Queues};
pub use self::pacing::{Activity, Pacer, Share};
use self::rate::RequestRate;
use crate::base::clock::Time;
use crate::base::error::{Kind, Refusal};
use crate::config::LimitSettings;

/// What limits count by: an IPv4 address, or the /64 that one IPv6 customer has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AddressBlock(IpAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Limit {
    Rate,
    Connections,
    Requests,
    LargeBodies,
    LargeBodiesOnNode,
}

pub struct Limits {
    pub activity: Arc<Activity>,
    /// Keeps one address from filling the queue in front of the hashing threads.
    pub password_checks: Queues,
    rate: RequestRate,
    connections: Arc<Concurrency>,
    requests: Arc<Concurrency>,
    large_bodies: Arc<Concurrency>,
    lookups: Arc<Concurrency>,
    /// The window in which each limit was last logged.
    logged: Mutex<HashMap<Limit, i64>>,
}

impl Limits {
    /// `open_files` is how many the process may have.
    pub fn new(settings: &LimitSettings, open_files: u64) -> Self {
        // A connection takes a descriptor, and so may a request that calls a partner.
        let most = u32::try_from(open_files / 4).unwrap_or(u32::MAX);
        if most < settings.connections_per_address.max(settings.concurrent_requests_per_address) {
            tracing::warn!(
                "only {open_files} files may be open, so one address gets at most {most} connections and \
                 concurrent requests; raise `ulimit -n`"
            );
        }
        let connections = settings.connections_per_address.min(most);
        let requests = settings.concurrent_requests_per_address.min(most);
        Self {
            activity: Arc::default(),
            password_checks: Queues::new(std::thread::available_parallelism().map_or(1, usize::from)),
            rate: RequestRate::new(settings.requests_per_second),
            connections: Concurrency::new(connections, u32::MAX),
            requests: Concurrency::new(requests, u32::MAX),
            large_bodies: Concurrency::new(settings.large_bodies_per_address, LimitSettings::LARGE_BODIES),
            lookups: Concurrency::new(LOOKUPS_PER_ADDRESS, u32::MAX),
            logged: Mutex::default(),
        }
    }

    pub fn count_request(&self, address: AddressBlock, now: Time) -> Result<(), Limit> {
        if self.rate.admits(address, window(now)) { Ok(()) } else { Err(Limit::Rate) }
    }

    pub fn connection(&self, address: AddressBlock) -> Result<Permit, Limit> {
        self.connections.try_acquire(address).map_err(|_| Limit::Connections)
    }

    pub fn request(&self, address: AddressBlock) -> Result<Permit, Limit> {
        self.requests.try_acquire(address).map_err(|_| Limit::Requests)
    }

    pub fn large_body(&self, address: AddressBlock) -> Result<Permit, Limit> {
        self.large_bodies.try_acquire(address).map_err(|full| match full {
            concurrency::Full::Address => Limit::LargeBodies,
            concurrency::Full::Node => Limit::LargeBodiesOnNode,
        })
    }

    /// For a request that waits for an MDQ service, and holds its parsed message meanwhile.
    pub fn lookup(&self, address: AddressBlock) -> Option<Permit> {
        self.lookups.try_acquire(address).ok()
    }

    /// Only the first refusal by a limit in each window is logged, so that a flood cannot fill the log.
    pub fn refusal_to_log(&self, limit: Limit, now: Time) -> Option<Refusal> {
        let previous = lock(&self.logged).insert(limit, window(now));
        (previous != Some(window(now))).then(|| limit.refusal())
    }
}

impl Limit {
    pub fn check(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::Connections => "connections",
            Self::Requests => "concurrent-requests",
            Self::LargeBodies | Self::LargeBodiesOnNode => "size",
        }
    }

    fn refusal(self) -> Refusal {
        let past = |setting| {
            format!("an address is past limits.{setting}; if it is your proxy, list it in trusted_proxies")
        };
        let detail = match self {
            Self::Rate => past("requests_per_second"),
            Self::Connections => past("connections_per_address"),
            Self::Requests => past("concurrent_requests_per_address"),
            Self::LargeBodies => past("large_bodies_per_address"),
            Self::LargeBodiesOnNode => "too many large requests are under way".into(),
        };
        Refusal::new(Kind::Throttled, self.check(), detail).shown_as("error_busy")
    }
}

impl From<IpAddr> for AddressBlock {
    fn from(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V6(address) => Self(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
            address => Self(address),
        }
    }
}

/// As the store's counters are named.
impl Display for AddressBlock {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            IpAddr::V4(address) => address.fmt(formatter),
            IpAddr::V6(address) => write!(formatter, "{:x}", address.to_bits() >> 64),
        }
    }
}

/// The number of the rate-limit window that holds this moment.
pub fn window(now: Time) -> i64 {
    now.timestamp() / i64::from(WINDOW_SECONDS)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub const WINDOW_SECONDS: u32 = 10;

const LOOKUPS_PER_ADDRESS: u32 = 32;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noon;

    pub fn address(number: u32) -> AddressBlock {
        IpAddr::from(number.to_be_bytes()).into()
    }

    #[test]
    fn an_ipv6_address_counts_as_its_64_and_a_mapped_one_as_ipv4() {
        let block = |text: &str| AddressBlock::from(text.parse::<IpAddr>().unwrap());
        assert_eq!(block("2001:db8:0:1::1"), block("2001:db8:0:1:ffff::2"));
        assert_ne!(block("2001:db8:0:1::1"), block("2001:db8:0:2::1"));
        assert_eq!(block("2001:db8:0:1::1").to_string(), "20010db800000001");
        assert_eq!(block("::ffff:192.0.2.1").to_string(), "192.0.2.1");
    }

    #[test]
    fn each_limit_is_logged_once_in_a_window() {
        let limits = Limits::new(&LimitSettings::default(), 1 << 20);
        let is_logged = |limit, now| limits.refusal_to_log(limit, now).is_some();
        assert_eq!((0..5).filter(|_| is_logged(Limit::Rate, noon())).count(), 1);
        assert!(is_logged(Limit::Connections, noon()));
        assert!(is_logged(Limit::Rate, noon() + chrono::TimeDelta::seconds(10)));
    }
}
