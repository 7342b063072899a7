//! Cookies in headers. Our own are hidden from scripts, tied to one network, and sent with a partner's POST.

use actix_web::HttpRequest;
use actix_web::http::header::COOKIE;
use cookie::time::Duration;
use cookie::{Cookie, SameSite};

use crate::broker::gateway::Network;
use crate::broker::{Browser, CookieChange, remembered};
use crate::platform::rate_limit::AddressBlock;

/// Every cookie of the request, as sent.
pub(super) fn all(http: &HttpRequest) -> impl Iterator<Item = (&str, &str)> {
    let pairs =
        http.headers().get_all(COOKIE).flat_map(|header| header.as_bytes().split(|&byte| byte == b';'));
    pairs.filter_map(|pair| std::str::from_utf8(pair).ok()?.trim().split_once('='))
}

pub(super) fn read(http: &HttpRequest, network: &Network, address: AddressBlock) -> Browser {
    let mut own = Vec::new();
    let mut common_domain = None;
    for (name, value) in all(http) {
        if let Some(name) = short_name(name, network) {
            own.push((name.into(), value.into()));
        } else if name == remembered::COOKIE && common_domain.is_none() {
            common_domain = Some(value.into());
        }
    }
    Browser::new(address, own, common_domain)
}

/// The values of the Set-Cookie headers that make this change.
pub(super) fn write(change: CookieChange, network: &Network) -> Vec<String> {
    match change {
        CookieChange::Own { name, value, seconds } => {
            let age = seconds.map(|seconds| format!("; Max-Age={seconds}")).unwrap_or_default();
            let suffix = &network.cookie_suffix;
            let header = |&prefix: &&str| {
                let site = if prefix == PLAIN_PREFIX { "SameSite=Lax" } else { "SameSite=None; Secure" };
                [prefix, &name, "_", suffix, "=", &value, "; HttpOnly; ", site, "; Path=/", &age].concat()
            };
            prefixes(network).iter().map(header).collect()
        }
        CookieChange::CommonDomain(value) => {
            let days = if value.is_empty() { 0 } else { 365 };
            let mut cookie = Cookie::build((remembered::COOKIE, value))
                .path("/")
                .http_only(true)
                .secure(network.is_https())
                .same_site(if network.is_https() { SameSite::None } else { SameSite::Lax })
                .max_age(Duration::days(days))
                .build();
            if let Some(domain) = &network.settings.common_domain {
                cookie.set_domain(domain.clone());
            }
            vec![cookie.to_string()]
        }
    }
}

fn short_name<'a>(name: &'a str, network: &Network) -> Option<&'a str> {
    let name = prefixes(network).iter().find_map(|prefix| name.strip_prefix(prefix))?;
    name.strip_suffix(&network.cookie_suffix)?.strip_suffix('_')
}

/// `__Host-` keeps sibling hosts from planting a cookie. On loopback http, only some clients
/// return a Secure cookie, so a plain twin goes with it.
fn prefixes(network: &Network) -> &'static [&'static str] {
    if network.is_https() { &["__Host-fedgate_"] } else { &["fedgate_", PLAIN_PREFIX] }
}

const PLAIN_PREFIX: &str = "plain_fedgate_";
