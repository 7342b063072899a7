//! The login flow, sessions and logout. Knows no protocol.
//!
//! A login is [`begin`], then [`choose`] where the person has a choice, then [`finish`].

mod admission;
mod assurance;
pub mod gateway;
mod login;
mod logout;
mod own;
mod reference;
pub mod remembered;
mod rights;
mod session;
mod sync;

use std::sync::Arc;

use actix_web::HttpResponse;

pub use self::admission::Admission;
pub use self::assurance::upstream_context;
use self::assurance::{is_recent, require_context};
pub use self::login::{Attempt, Login, UnusableSession};
pub use self::logout::{Initiator, Leaver, Logout, Progress, Side};
pub use self::own::{Trial, Visitor};
pub use self::reference::Reference;
pub use self::rights::Rights;
use self::session::Arrival;
pub use self::session::{Session, SignIn};
use crate::accounts::Account;
use crate::base::error::{Kind, Refusal, Result};
use crate::identity::{Authentication, Decline, Identity, LoginRequest, Prompt, Reply};
use crate::platform::login_history::LoginTrace;
use crate::trust::{LOCAL, Provider, Service, TrustedPair};
use crate::web::Request;

/// What happens next. `server::dispatch` hands each step to the protocol that carries it out.
pub enum Step {
    Answer(HttpResponse),
    Choose(Box<Login>),
    Authenticate(Box<Login>, Arc<Provider>),
    Admit(Box<Admission>),
    Decline(Box<LoginRequest>, Decline),
    Tried(Box<Trial>),
    /// A logout that nothing proves the person wants.
    ConfirmLogout(Initiator),
    Logout(Box<Logout>),
    ResumeLogout(Box<Logout>),
}

/// What a provider has established.
pub enum Proof {
    Brokered(Identity),
    Local(Account, Authentication),
}

/// A service asks for a person: answer from the session, or find out where they sign in.
pub async fn begin(context: &Request, request: LoginRequest) -> Result<Step> {
    let service: Arc<Service> = context.member(&request.service).await?;
    context.note_login(LoginTrace {
        service: service.id.clone(),
        requested: context.now,
        ..LoginTrace::default()
    });
    let hinted = hinted_provider(context, &service, &request).await;
    let (mut unusable_session, mut earlier_provider) = (None, None);

    if let Some(session) = Session::of_browser(context).await? {
        session.require_unanswered(&request)?;
        if let Some(sign_in) = session.current_sign_in(context).filter(|_| request.prompt != Prompt::Choose) {
            match sign_in.meet(context, &service.id).await {
                Err(refusal) => {
                    unusable_session = Some(UnusableSession::new(context, &sign_in.provider, &refusal))
                }
                Ok(_) if hinted.as_ref().is_some_and(|hinted| hinted.id != sign_in.provider) => {}
                Ok(pair) => match reuse(context, &session, &pair, &request).await? {
                    Some(step) => return Ok(step),
                    None => earlier_provider = Some(pair.provider),
                },
            }
        }
    }

    let provider = match only_provider(context, &service)? {
        Some(only) => Some(only),
        None if request.prompt == Prompt::Choose => None,
        None => match hinted.or(earlier_provider) {
            Some(provider) => Some(provider),
            None => remembered::follow(context, &service, request.prompt).await,
        },
    };
    if request.prompt == Prompt::Never && provider.as_ref().is_none_or(|provider| provider.id == LOCAL) {
        return Ok(Step::Decline(request.into(), Decline::NeedsInteraction));
    }
    let login = Login::start(context, request, provider.as_deref(), unusable_session).await?;
    Ok(match provider {
        Some(provider) => Step::Authenticate(login, provider),
        None => Step::Choose(login),
    })
}

/// The person has picked a provider.
pub async fn choose(context: &Request, login: Box<Login>, provider: &str, remember: bool) -> Result<Step> {
    let provider = context.meet(&login.request.service, provider).await?.provider;
    Ok(Step::Authenticate(login.redirect(context, &provider, remember).await?, provider))
}

/// The provider has vouched for someone: apply the trust rule again, map, sync, admit and release.
pub async fn finish(context: &Request, login: Box<Login>, proof: Proof) -> Result<Step> {
    let attempt = login.attempt()?.clone();
    let pair = context.meet(&login.request.service, &attempt.provider).await?;
    let trust = context.trust();
    let settings = trust.provider_settings(&attempt.provider);
    let (request, remember) = login.spend(context).await?;

    context.follow(|trace| trace.is_vouched_for = true);
    if matches!(request.reply, Reply::Trial) {
        return Ok(Step::Tried(Trial::of(context, pair.provider, proof).into()));
    }

    let (account, mut authentication) = match proof {
        Proof::Local(account, authentication) => (account, authentication),
        Proof::Brokered(identity) => {
            let mapped = trust.map(&pair.provider, &identity)?;
            (
                sync::account(context, &pair.provider, &identity.authority, mapped).await?,
                identity.authentication,
            )
        }
    };
    context.follow(|trace| trace.login = Some(account.person.login.clone()));
    authentication.context = authentication.context.or_else(|| settings.default_context.clone());
    if !is_recent(&authentication, &request, attempt.started - context.skew(settings)) {
        let expected = format!("an authentication at most {} s old", request.max_age.unwrap_or(0));
        return Err(Refusal::mismatch("reauthentication", expected, authentication.at));
    }
    if let Err(refusal) =
        require_context(context, &authentication, &request.service, request.requested_context.as_ref())
    {
        return Ok(decline(context, request, Decline::ContextNotMet, &refusal.by(&attempt.provider)));
    }

    let (person, terms) = (account.person.clone(), pair.provider.terms());
    let sign_in = SignIn { provider: attempt.provider, terms, person, authentication, accepted: context.now };
    let account = match admission::authorise(context, &pair, &sign_in, account).await {
        Ok(account) => account,
        Err(refusal) => return turn_away(context, request, refusal),
    };
    let subject = admission::subject(context, &pair, &account, &request).await?;
    let Some(subject) = subject else {
        let refusal = Refusal::invalid(
            "subject",
            "the service asked for another person, or for an e-mail address that is missing, unverified or not released",
        );
        return Ok(decline(context, request, Decline::NoSuchSubject, &refusal.by(&pair.service.id)));
    };
    let session =
        Session::establish(context, sign_in, &Arrival::new(context, &pair, &account, &request, &subject))
            .await?;
    remembered::after_login(context, &pair.provider, remember);
    Admission::grant(context, &session, &pair, account, request, &subject)
}

/// The provider or the person has given up, which the service hears in its own protocol.
pub async fn abandon(context: &Request, login: Box<Login>, reason: Decline, cause: &Refusal) -> Result<Step> {
    Ok(decline(context, login.spend(context).await?.0, reason, cause))
}

/// `None` if the session will not do and the person must authenticate again.
async fn reuse(
    context: &Request,
    session: &Session,
    pair: &TrustedPair,
    request: &LoginRequest,
) -> Result<Option<Step>> {
    let SignIn { person, authentication, .. } = &session.sign_in;
    let recent = request.max_age != Some(0) && is_recent(authentication, request, context.now);
    if !recent
        || require_context(context, authentication, &request.service, request.requested_context.as_ref())
            .is_err()
    {
        return Ok(None);
    }
    context.follow(|trace| {
        (trace.provider, trace.login) =
            (Some((pair.provider.id.clone(), session.sign_in.accepted)), Some(person.login.clone()))
    });
    let account = match context.gateway.accounts.current(person).await {
        Err(refusal) if refusal.kind == Kind::AccountUnusable => return Ok(None),
        other => other?,
    };
    let account = match admission::authorise(context, pair, &session.sign_in, account).await {
        Ok(account) => account,
        Err(refusal) if matches!(refusal.kind, Kind::Unauthenticated | Kind::AccountUnusable) => {
            return Ok(None);
        }
        Err(refusal) => return turn_away(context, request.clone(), refusal).map(Some),
    };
    let Some(subject) = admission::subject(context, pair, &account, request).await? else { return Ok(None) };
    let Some(session) =
        session.join(context, &Arrival::new(context, pair, &account, request, &subject)).await?
    else {
        return Ok(None);
    };
    Admission::grant(context, &session, pair, account, request.clone(), &subject).map(Some)
}

/// A hint outside the service's circles is ignored.
async fn hinted_provider(
    context: &Request,
    service: &Service,
    request: &LoginRequest,
) -> Option<Arc<Provider>> {
    for hint in request.provider_hints.iter().take(MAX_HINTS) {
        if let Some(provider) = remembered::usable(context, service, hint).await {
            return Some(provider);
        }
    }
    let domain = request.login_hint.as_ref()?.rsplit_once('@')?.1.to_lowercase();
    context.trust().provider_of_domain(service, &domain, context.now)
}

/// The provider, if the service has exactly one.
pub fn only_provider(context: &Request, service: &Service) -> Result<Option<Arc<Provider>>> {
    let offer = context.trust().offer(service, context.now);
    match offer.providers.as_slice() {
        _ if offer.has_unlisted => Ok(None),
        [] => Err(Refusal::new(Kind::Untrusted, "circle", "this service's circles hold no usable provider")
            .by(&service.id)),
        [only] => Ok(Some(Arc::clone(only))),
        _ => Ok(None),
    }
}

/// The person is told why, unless no page may be shown.
fn turn_away(context: &Request, request: LoginRequest, refusal: Refusal) -> Result<Step> {
    if request.prompt == Prompt::Never {
        Ok(decline(context, request, Decline::Cancelled, &refusal))
    } else {
        Err(refusal)
    }
}

fn decline(context: &Request, request: LoginRequest, reason: Decline, cause: &Refusal) -> Step {
    // A passive request that finds no session is routine.
    if reason != Decline::NeedsInteraction {
        context.log(cause);
    }
    Step::Decline(request.into(), reason)
}

impl From<HttpResponse> for Step {
    fn from(response: HttpResponse) -> Self {
        Self::Answer(response)
    }
}

const MAX_HINTS: usize = 10;
