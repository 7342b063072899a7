//! Signing in to the gateway's own pages, which are one service in every circle.

use std::sync::Arc;

use super::{Login, Proof, Session, Step, admission};
use crate::accounts::Account;
use crate::base::error::{Kind, Result};
use crate::identity::{Attributes, Authentication, LoginRequest, Reply, SubjectKind};
use crate::trust::{Mapped, OWN_PAGES, Provider};
use crate::web::Visit;

/// Someone with a session that holds at this moment.
pub struct Visitor {
    pub session: Session,
    pub account: Account,
}

/// What a provider sent in a test login, which opens no session and makes no account.
pub struct Trial {
    pub provider: Arc<Provider>,
    pub sent: Attributes,
    pub authentication: Authentication,
    pub mapped: Result<Mapped>,
}

impl Visitor {
    pub async fn of(visit: &Visit) -> Result<Option<Self>> {
        let Some(session) = Session::of_browser(visit).await? else { return Ok(None) };
        let Some(sign_in) = session.current_sign_in(visit) else { return Ok(None) };
        let vetted = async {
            let meeting = sign_in.meet(visit, OWN_PAGES).await?;
            admission::vet(visit, &meeting, sign_in, visit.gateway.accounts.current(&sign_in.person).await?)
                .await
        };
        let account = match vetted.await {
            Err(refusal) if refusal.kind != Kind::Unavailable => return Ok(None),
            other => other?,
        };
        if session.is_due_for_touch(visit) {
            session.keep_alive(visit, &sign_in.person).await?;
        }
        Ok(Some(Self { session, account }))
    }

    /// Starts a login that ends at `path`, one of our own.
    pub async fn sign_in(visit: &Visit, path: String) -> Result<Step> {
        super::begin(visit, LoginRequest::new(OWN_PAGES, SubjectKind::Pairwise, Reply::Own(path))).await
    }
}

impl Trial {
    pub async fn begin(visit: &Visit, provider: &str) -> Result<Step> {
        let (provider, request) = (
            visit.meet(OWN_PAGES, provider).await?.provider,
            LoginRequest::new(OWN_PAGES, SubjectKind::Pairwise, Reply::Trial),
        );
        Ok(Step::Authenticate(Login::start(visit, request, Some(&provider), None).await?, provider))
    }

    pub(super) fn of(visit: &Visit, provider: Arc<Provider>, proof: Proof) -> Self {
        let (mapped, sent, authentication) = match proof {
            Proof::Brokered(identity) => {
                (visit.trust().map(&provider, &identity), identity.attributes, identity.authentication)
            }
            Proof::Local(Account { person, attributes, .. }, authentication) => (
                Ok(Mapped { subject: person.login, attributes, withheld: Vec::new() }),
                Attributes::new(),
                authentication,
            ),
        };
        Self { provider, sent, authentication, mapped }
    }
}
