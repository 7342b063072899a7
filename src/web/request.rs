//! One request, with everything that a handler may need: one moment, one network, one view of trust.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use actix_web::http::Method;
use actix_web::http::header::{self, HeaderValue};
use actix_web::web::Bytes;
use actix_web::{HttpRequest, HttpResponse};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Params, Words};
use crate::accounts::management::{Admin, Caller};
use crate::base::clock::Time;
use crate::base::error::{Refusal, Result};
use crate::base::secret::{from_base64url, to_base64url};
use crate::broker::gateway::{Gateway, Network};
use crate::platform::login_history::LoginTrace;
use crate::platform::rate_limit::AddressBlock;
use crate::storage::state::{Command, Slot};
use crate::trust::{OWN_PAGES, Party, PartyRole, ProviderRole, ServiceRole, Settings, Trust, TrustedPair};

pub struct Request {
    pub gateway: Arc<Gateway>,
    pub network: Arc<Network>,
    pub now: Time,
    pub http: HttpRequest,
    pub body: Bytes,
    trust: RefCell<Arc<Trust>>,
    cookies_to_send: RefCell<Vec<String>>,
    commands: RefCell<Vec<Command>>,
    service_at_hand: RefCell<Option<String>>,
    /// Present if this request is a step of a login.
    pub(super) trace: RefCell<Option<LoginTrace>>,
}

impl Request {
    pub fn new(gateway: Arc<Gateway>, network: Arc<Network>, http: HttpRequest) -> Self {
        Self {
            now: gateway.clock.now(),
            trust: RefCell::new(gateway.federation.trust(&network.name)),
            cookies_to_send: RefCell::default(),
            commands: RefCell::default(),
            service_at_hand: RefCell::default(),
            trace: RefCell::default(),
            gateway,
            network,
            http,
            body: Bytes::new(),
        }
    }

    /// A body can take long, and time and trust must be those of its end.
    pub fn receive(&mut self, body: Bytes) {
        (self.body, self.now) = (body, self.gateway.clock.now());
        self.trust.replace(self.gateway.federation.trust(&self.network.name));
    }

    pub fn is_post(&self) -> bool {
        self.http.method() == Method::POST
    }

    pub fn is_https(&self) -> bool {
        self.network.settings.url.parsed().scheme() == "https"
    }

    /// The form of a POST, else the query.
    pub fn params(&self) -> Result<Params> {
        Params::parse(if self.is_post() { &self.body } else { self.http.query_string().as_bytes() })
    }

    /// The public address that was called, without its query.
    pub fn called_url(&self) -> String {
        self.network.url(self.own_path())
    }

    /// Without the network's prefix.
    pub fn own_path(&self) -> &str {
        self.http.path().strip_prefix(self.network.prefix()).unwrap_or_default()
    }

    /// The operations on accounts, with this caller's rights.
    pub fn admin(&self, caller: Caller) -> Admin<'_> {
        Admin { accounts: &self.gateway.accounts, config: &self.gateway.config, caller, now: self.now }
    }

    pub fn has_registry(&self) -> bool {
        let config = &self.gateway.config;
        config.registry.as_ref().is_some_and(|registry| registry.is_on(&self.network.name, config))
    }

    /// The token of an `Authorization: Bearer` header.
    pub fn bearer_token(&self) -> Option<&str> {
        let (scheme, token) = self.header("authorization")?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.http.headers().get(name)?.to_str().ok()
    }

    /// The peer, or the nearest hop in X-Forwarded-For that is not one of our proxies.
    fn client_address(&self) -> Option<IpAddr> {
        let mut address = self.http.peer_addr()?.ip().to_canonical();
        if !self.gateway.config.is_trusted_proxy(address) {
            return Some(address);
        }
        let headers: Vec<_> = self.http.headers().get_all(header::X_FORWARDED_FOR).collect();
        let mut hops = headers.iter().rev().flat_map(|header| header.as_bytes().rsplit(|&byte| byte == b','));
        while self.gateway.config.is_trusted_proxy(address) {
            match hops.next().and_then(|hop| parse_hop(std::str::from_utf8(hop).ok()?.trim())) {
                Some(earlier) => address = earlier.to_canonical(),
                None => break,
            }
        }
        Some(address)
    }

    pub fn address_block(&self) -> AddressBlock {
        self.client_address().unwrap_or(Ipv4Addr::UNSPECIFIED.into()).into()
    }

    /// [`Self::address_block`], as the store's counters name it.
    pub fn client_block(&self) -> String {
        self.address_block().to_string()
    }

    /// A language picked on a page, else the browser's.
    pub fn words(&self) -> Words {
        let picked = self.picked_language();
        let accepted = Words::accepted(self.header("accept-language").unwrap_or_default());
        Words::preferring(picked.as_deref().into_iter().chain(self.cookie("language")).chain(accepted))
    }

    pub fn trust(&self) -> Arc<Trust> {
        Arc::clone(&self.trust.borrow())
    }

    /// A provider or service in a circle of this network.
    pub async fn member<R: PartyRole>(&self, id: &str) -> Result<Arc<Party<R>>> {
        self.learn::<R>(id).await;
        self.trust().member(id, self.now)
    }

    pub async fn meet(&self, service: &str, provider: &str) -> Result<TrustedPair> {
        self.learn::<ServiceRole>(service).await;
        self.learn::<ProviderRole>(provider).await;
        self.trust().meet(service, provider, self.now)
    }

    pub fn skew(&self, settings: &Settings) -> chrono::TimeDelta {
        settings.clock_skew.unwrap_or(self.gateway.config.clock_skew).0
    }

    /// A place in the store that belongs to this network.
    pub fn slot<T>(&self, name: &[&str]) -> Slot<'_, T> {
        self.gateway.store.slot(&[name, &[&self.network.name]].concat(), self.now)
    }

    /// Holds back writes whose outcome decides nothing, so that they reach the store together.
    pub fn store_before_answering(&self, commands: impl IntoIterator<Item = Command>) {
        self.commands.borrow_mut().extend(commands);
    }

    /// Carries out what [`Self::store_before_answering`] holds. No cookie may refer to what is not stored.
    pub async fn store_now(&self) -> Result<()> {
        let stored = self.gateway.store.execute(self.commands.take(), self.now).await;
        stored.map(drop).inspect_err(|_| drop(self.cookies_to_send.take()))
    }

    /// Refuses a message whose identifier was seen before `until`.
    pub async fn use_once(&self, name: &[&str], until: Time) -> Result<()> {
        match self.slot(&[&["used"], name].concat()).add(&(), until).await? {
            true => Ok(()),
            false => Err(Refusal::invalid("replay", "this message was used before")),
        }
    }

    /// Hands a value out as opaque text that opens only on this network and for this purpose.
    pub fn seal(&self, purpose: &[&str], value: &impl Serialize) -> Result<String> {
        self.gateway.master.seal(&[purpose, &[&self.network.name]].concat(), value).map(to_base64url)
    }

    pub fn unseal<T: DeserializeOwned>(&self, purpose: &[&str], sealed: &str) -> Option<T> {
        self.gateway.master.unseal(&[purpose, &[&self.network.name]].concat(), &from_base64url(sealed)?)
    }

    /// Lets an error page offer the way back to this service.
    pub fn note_service(&self, id: &str) {
        self.service_at_hand.replace(Some(id.into()));
    }

    /// Like [`Self::note_service`], for later requests of this browser, when the login may be gone from the store.
    pub fn remember_service(&self, id: &str) {
        self.note_service(id);
        let encoded = to_base64url(id);
        if self.cookie("service") != Some(&encoded) {
            self.set_cookie("service", &encoded, None);
        }
    }

    /// The name and address of the service that the person came from, if we can tell.
    pub fn way_back(&self) -> Option<(String, String)> {
        let remembered = || String::from_utf8(from_base64url(self.cookie("service")?)?).ok();
        let id = self.service_at_hand.borrow().clone().or_else(remembered)?;
        let trust = self.trust();
        let service = trust.member::<ServiceRole>(&id, self.now).ok()?;
        let configured = trust.service_settings(&id).login_url.as_ref().map(|url| url.as_str().to_owned());
        let own = (id == OWN_PAGES).then(|| self.network.url("/account"));
        Some((service.name(self.words().language).into(), configured.or(own).or_else(|| service.origin())?))
    }

    /// The value of a Set-Cookie header.
    pub fn send_cookie(&self, cookie: String) {
        self.cookies_to_send.borrow_mut().push(cookie);
    }

    /// Adds this request's cookies and the headers that every answer carries.
    pub fn complete(&self, mut response: HttpResponse) -> HttpResponse {
        if let Some(picked) = self.picked_language() {
            self.set_cookie("language", Words::preferring([picked.as_str()]).language, Some(365 * 86_400));
        }
        let headers = response.headers_mut();
        for cookie in
            self.cookies_to_send.take().into_iter().filter_map(|cookie| HeaderValue::try_from(cookie).ok())
        {
            headers.append(header::SET_COOKIE, cookie);
        }
        if !headers.contains_key(header::CACHE_CONTROL) {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("strict-origin"));
        if self.is_https() {
            headers.insert(header::STRICT_TRANSPORT_SECURITY, HeaderValue::from_static("max-age=31536000"));
        }
        response
    }

    fn picked_language(&self) -> Option<String> {
        self.http.query_string().split('&').find_map(|pair| pair.strip_prefix("lang=")).map(Into::into)
    }

    async fn learn<R: PartyRole>(&self, id: &str) {
        let federation = &self.gateway.federation;
        if federation
            .look_up::<R>(&self.trust(), id, self.address_block(), &self.gateway.http_client, self.now)
            .await
        {
            self.trust.replace(federation.trust(&self.network.name));
        }
    }
}

/// Some proxies add the port.
fn parse_hop(hop: &str) -> Option<IpAddr> {
    hop.parse().ok().or_else(|| hop.parse::<std::net::SocketAddr>().ok().map(|address| address.ip()))
}
