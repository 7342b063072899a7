//! Why a request was not served: a bland kind for the person, the exact cause for the log.

use std::fmt::{self, Debug, Display};

use crate::base::secret::random_bytes;
use crate::base::text::{clipped, to_hex};

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

/// For work whose failures are only shown.
pub type AnyResult<T = ()> = Result<T, Box<dyn std::error::Error>>;

#[derive(Clone, Debug)]
pub struct Refusal {
    pub kind: Kind,
    /// The rule that failed, as listed in `docs/security.md`.
    pub check: &'static str,
    /// Never holds a token, an assertion or a personal attribute.
    pub detail: String,
    pub partner: Option<String>,
    /// The key of what a page says in place of the usual words for the kind.
    pub message: Option<&'static str>,
}

/// All that the person is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Invalid,
    /// Invalid, since it was changed after it was signed.
    Altered,
    Expired,
    Untrusted,
    AccountUnusable,
    AddressTaken,
    Unauthenticated,
    Forbidden,
    Conflict,
    /// The address does not take this HTTP method.
    NotAllowed,
    NotFound,
    TooLarge,
    Throttled,
    Unavailable,
}

impl Refusal {
    /// Marked cold, so that the compiler lays out refusing branches apart from the successful path.
    #[cold]
    #[inline(never)]
    pub fn new(kind: Kind, check: &'static str, detail: impl Display) -> Self {
        Self { kind, check, detail: clipped(detail, 1000), partner: None, message: None }
    }

    pub fn invalid(check: &'static str, detail: impl Display) -> Self {
        Self::new(Kind::Invalid, check, detail)
    }

    #[cold]
    #[inline(never)]
    pub fn mismatch(check: &'static str, expected: impl Debug, actual: impl Debug) -> Self {
        let shown = |value: &dyn Debug| clipped(format_args!("{value:?}"), 400);
        Self::invalid(check, format_args!("expected {}, got {}", shown(&expected), shown(&actual)))
    }

    pub fn not_found(what: impl Display) -> Self {
        Self::new(Kind::NotFound, "not-found", format_args!("there is no {what}"))
    }

    pub fn conflict(detail: impl Display) -> Self {
        Self::new(Kind::Conflict, "conflict", detail)
    }

    pub fn forbidden(detail: impl Display) -> Self {
        Self::new(Kind::Forbidden, "role", detail)
    }

    pub fn unavailable(part: &'static str, cause: impl Display) -> Self {
        Self::new(Kind::Unavailable, part, cause)
    }

    /// Names the partner, unless a step nearer to the fault already has.
    #[cold]
    pub fn by(mut self, partner: &str) -> Self {
        self.partner.get_or_insert_with(|| clipped(partner, 300));
        self
    }

    pub fn shown_as(mut self, message: &'static str) -> Self {
        self.message = Some(message);
        self
    }

    /// The same cause as another kind. An outage stays an outage.
    pub fn into_kind(self, kind: Kind) -> Self {
        if self.kind == kind || self.kind == Kind::Unavailable {
            return self;
        }
        Self { kind, message: None, ..self }
    }

    /// Writes the one log line of this refusal and returns its reference.
    pub fn log(&self, network: &str) -> String {
        let reference = to_hex(&random_bytes::<6>());
        let partner = self.partner.as_deref().unwrap_or("unknown");
        // A field that is a string is quoted and escaped, so foreign text cannot start a log line.
        tracing::warn!(%reference, network, partner, check = self.check, detail = self.detail.as_str(), "refused");
        reference
    }
}

impl Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.check, self.detail)
    }
}

impl std::error::Error for Refusal {}

/// Requires a value to be present and exactly as expected.
pub fn require_equal(check: &'static str, expected: &str, actual: Option<&str>) -> Result<()> {
    match actual {
        Some(actual) if actual == expected => Ok(()),
        Some(actual) => Err(Refusal::mismatch(check, expected, actual)),
        None => Err(Refusal::invalid(check, format_args!("expected {expected:?}, got nothing"))),
    }
}
