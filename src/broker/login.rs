//! A login under way: usable once, for a limited time, and only in the browser that started it.

use serde::{Deserialize, Serialize};

use crate::base::clock::{self, Time};
use crate::base::error::{Kind, Refusal, Result};
use crate::base::secret::{random_bytes, random_id, same};
use crate::base::text::to_hex;
use crate::config::LimitSettings;
use crate::identity::{LoginRequest, Reply};
use crate::platform::login_history::Trail;
use crate::storage::state::{Counter, Order, Slot, Version};
use crate::trust::Provider;
use crate::web::Visit;

#[derive(Deserialize, Serialize)]
pub struct Login {
    /// Travels to the provider as RelayState or state.
    pub id: String,
    pub request: LoginRequest,
    pub rebuff: Option<Rebuff>,
    attempt: Option<Attempt>,
    remember: bool,
    browser: String,
    address: String,
    /// What it takes of the room for unfinished logins.
    weight: i64,
    #[serde(with = "clock::compact")]
    requested: Time,
    #[serde(with = "clock::compact")]
    expires: Time,
    #[serde(skip)]
    version: Version,
}

/// The provider that the person was sent to, and the secrets that tie its answer to this login.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct Attempt {
    pub provider: String,
    pub nonce: String,
    pub verifier: String,
    #[serde(with = "clock::compact")]
    pub started: Time,
}

/// The person has a session, but from a provider that this service does not accept.
#[derive(Clone, Deserialize, Serialize)]
pub struct Rebuff {
    pub provider: String,
    pub reference: String,
}

impl Login {
    pub(super) async fn start(
        visit: &Visit,
        request: LoginRequest,
        provider: Option<&Provider>,
        rebuff: Option<Rebuff>,
    ) -> Result<Box<Self>> {
        let size = rmp_serde::to_vec(&request).map_or(usize::MAX, |stored| stored.len());
        if size > MAX_REQUEST {
            let detail = format_args!("the request's state and options exceed {MAX_REQUEST} bytes");
            return Err(Refusal::new(Kind::TooLarge, "size", detail).by(&request.service));
        }
        visit.remember_service(&request.service);
        let login = Box::new(Self {
            id: random_id(),
            request,
            rebuff,
            attempt: provider.map(|provider| Attempt::new(provider, visit.now)),
            remember: true,
            browser: browser_mark(visit),
            address: visit.client_block(),
            weight: 1 + (size / USUAL_REQUEST) as i64,
            requested: visit.now,
            expires: visit.now + visit.gateway.config.sessions.login.0,
            version: Version::default(),
        });
        login.leave_trail(visit);
        let slot = slot(visit, &login.id);
        let [all, own] = login.unfinished(visit, login.weight);
        let totals = visit
            .gateway
            .store
            .carry_out(vec![all, own, slot.put(&login, login.expires)?], visit.now)
            .await?;
        let [all, own] =
            totals.try_into().map_err(|_| Refusal::unavailable("store", "a count is missing"))?;
        if let Some(setting) = exceeded_limit(&visit.gateway.config.limits, (all, own)) {
            visit.store_before_answering(login.unfinished(visit, -login.weight));
            slot.take().await?;
            return Err(Refusal::new(
                Kind::Throttled,
                "unfinished-logins",
                format_args!("limits.{setting} is reached"),
            ));
        }
        Ok(login)
    }

    pub async fn resume(visit: &Visit, id: &str) -> Result<Box<Self>> {
        let (mut login, version) = slot(visit, id).get_versioned().await?.ok_or_else(gone)?;
        login.leave_trail(visit);
        if !visit.cookies_starting(BROWSER).any(|(_, mark)| same(mark, &login.browser)) {
            let detail = "expected the cookie of the browser that started this login; it is another browser, blocks cookies, or began under another host name than `url`";
            let partner = login.attempt.as_ref().map_or(&login.request.service, |attempt| &attempt.provider);
            return Err(Refusal::invalid("browser", detail).by(partner));
        }
        login.version = version;
        Ok(login)
    }

    pub fn attempt(&self) -> Result<&Attempt> {
        self.attempt
            .as_ref()
            .ok_or_else(|| Refusal::invalid("provider", "this login was sent to no provider"))
    }

    pub(super) async fn redirect(
        &self,
        visit: &Visit,
        provider: &Provider,
        remember: bool,
    ) -> Result<Box<Self>> {
        let change = |login: &mut Box<Self>| {
            // A double click must not void the request that the first click sent.
            if login.attempt.as_ref().is_none_or(|attempt| attempt.provider != provider.id) {
                login.attempt = Some(Attempt::new(provider, visit.now));
            }
            login.remember = remember;
            Ok(login.expires)
        };
        slot(visit, &self.id).update(change).await?.ok_or_else(gone).inspect(|login| login.leave_trail(visit))
    }

    /// Ends the login, for exactly one caller. Gives the request and whether to remember the provider.
    pub(super) async fn spend(mut self: Box<Self>, visit: &Visit) -> Result<(LoginRequest, bool)> {
        let (slot, attempt) = (slot(visit, &self.id), self.attempt.clone());
        let version = std::mem::take(&mut self.version);
        let stored = slot.take_from(self, version).await?.ok_or_else(gone)?;
        visit.store_before_answering(stored.unfinished(visit, -stored.weight));
        (stored.attempt == attempt).then_some((stored.request, stored.remember)).ok_or_else(gone)
    }

    fn leave_trail(&self, visit: &Visit) {
        let provider = self.attempt.as_ref().map(|attempt| (attempt.provider.clone(), attempt.started));
        visit.note_login(Trail {
            service: self.request.service.clone(),
            requested: self.requested,
            provider,
            is_test: matches!(self.request.reply, Reply::Trial),
            ..Trail::default()
        });
    }

    /// Changes the weight of all, and of this address's. Counts by the period in which logins expire, so
    /// abandoned ones drop out by themselves; and by a hash of the address, so the counters are few.
    fn unfinished(&self, visit: &Visit, step: i64) -> [Order; 2] {
        let (gateway, network) = (&visit.gateway, &visit.network.name);
        let lifetime = gateway.config.sessions.login.0;
        let period = (self.expires.timestamp() / lifetime.num_seconds().max(1)).to_string();
        let bucket =
            to_hex(gateway.master.derive(&["address", &self.address]).as_ref().get(..2).unwrap_or_default());
        ["", &bucket].map(|whose| {
            let counter = gateway.store.slot::<Counter>(&["unfinished", network, &period, whose], visit.now);
            counter.tally(step, self.expires + lifetime)
        })
    }
}

impl Attempt {
    fn new(provider: &Provider, now: Time) -> Self {
        Self {
            provider: provider.id.clone(),
            nonce: random_id(),
            verifier: to_hex(&random_bytes::<40>()),
            started: now,
        }
    }
}

impl Rebuff {
    pub(super) fn new(visit: &Visit, provider: &str, refusal: &Refusal) -> Self {
        Self { provider: provider.into(), reference: visit.log(refusal) }
    }

    /// The sentence that a page shows.
    pub fn explanation(&self, visit: &Visit) -> String {
        let (words, trust) = (visit.words(), visit.trust());
        let provider = trust.find::<crate::trust::ProviderRole>(&self.provider);
        words.with(
            "rebuffed",
            provider.map_or(self.provider.as_str(), |provider| provider.name(words.language)),
        )
    }
}

/// The last quarter of the room is kept for addresses that hold little, so that a few senders cannot
/// shut everyone out.
fn exceeded_limit(limits: &LimitSettings, (all, own): (i64, i64)) -> Option<&'static str> {
    let room = i64::from(limits.unfinished_logins);
    match own > limits.unfinished_logins_per_address.into() {
        true => Some("unfinished_logins_per_address"),
        false => (all > room || all > room - room / 4 && own > MODEST).then_some("unfinished_logins"),
    }
}

/// Tabs that open at the same instant each set a mark; under one name the last would void the others.
fn browser_mark(visit: &Visit) -> String {
    if let Some((_, mark)) = visit.cookies_starting(BROWSER).find(|(_, mark)| mark.len() == 40) {
        return mark.into();
    }
    let (mark, distinction) = (random_id(), to_hex(&random_bytes::<2>()));
    visit.set_cookie(&format!("{BROWSER}{distinction}"), &mark, None);
    mark
}

/// Boxed, since every future that holds a login would otherwise copy it.
fn slot<'a>(visit: &'a Visit, id: &str) -> Slot<'a, Box<Login>> {
    visit.slot(&["login", id])
}

fn gone() -> Refusal {
    Refusal::new(
        Kind::Expired,
        "login-state",
        "expected a login under way; this one is finished, expired or unknown",
    )
}

const BROWSER: &str = "browser";
const MAX_REQUEST: usize = 32 << 10;
const USUAL_REQUEST: usize = 2 << 10;
const MODEST: i64 = 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_quarter_of_the_room_is_for_addresses_that_hold_little() {
        let limits = LimitSettings { unfinished_logins: 400, ..LimitSettings::default() };
        let counts = [(300, 21), (301, 21), (400, 20), (401, 1)];
        assert_eq!(
            counts.map(|counts| exceeded_limit(&limits, counts).is_some()),
            [false, true, false, true]
        );
    }
}
