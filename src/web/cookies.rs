//! Our own cookies: hidden from scripts, tied to one network, and sent with a partner's POST.

use actix_web::http::header::COOKIE;

use super::Request;

impl Request {
    pub fn cookie(&self, name: &str) -> Option<&str> {
        self.cookies_starting(name).find(|(rest, _)| rest.is_empty()).map(|(_, value)| value)
    }

    /// Our cookies whose name starts like this, each with the rest of its name.
    pub fn cookies_starting(&self, start: &str) -> impl Iterator<Item = (&str, &str)> {
        let prefixes = self.cookie_prefixes();
        self.all_cookies().filter_map(move |(name, value)| {
            let name = prefixes.iter().find_map(|prefix| name.strip_prefix(prefix))?;
            Some((
                name.strip_suffix(&self.network.cookie_suffix)?.strip_suffix('_')?.strip_prefix(start)?,
                value,
            ))
        })
    }

    /// Every cookie of the request, as sent.
    pub fn all_cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self
            .http
            .headers()
            .get_all(COOKIE)
            .flat_map(|header| header.as_bytes().split(|&byte| byte == b';'));
        pairs.filter_map(|pair| std::str::from_utf8(pair).ok()?.trim().split_once('='))
    }

    /// Without `seconds` the cookie ends with the browser. The value must need no escaping.
    pub fn set_cookie(&self, name: &str, value: &str, seconds: Option<i64>) {
        let age = seconds.map(|seconds| format!("; Max-Age={seconds}")).unwrap_or_default();
        for &prefix in self.cookie_prefixes() {
            let site = if prefix == PLAIN_PREFIX { "SameSite=Lax" } else { "SameSite=None; Secure" };
            let suffix = &self.network.cookie_suffix;
            self.send_cookie(
                [prefix, name, "_", suffix, "=", value, "; HttpOnly; ", site, "; Path=/", &age].concat(),
            );
        }
    }

    pub fn remove_cookie(&self, name: &str) {
        if self.cookie(name).is_some() {
            self.set_cookie(name, "", Some(0));
        }
    }

    /// `__Host-` keeps sibling hosts from planting a cookie. On loopback http, only some clients
    /// return a Secure cookie, so a plain twin goes with it.
    fn cookie_prefixes(&self) -> &'static [&'static str] {
        if self.is_https() { &["__Host-fedgate_"] } else { &["fedgate_", PLAIN_PREFIX] }
    }
}

const PLAIN_PREFIX: &str = "plain_fedgate_";
