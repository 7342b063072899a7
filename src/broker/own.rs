//! Signing in to the gateway's own pages, which are one service in every circle.

use std::sync::Arc;

use super::{Login, Proof, Session, Step, admission};
use crate::accounts::Account;
use crate::base::error::{Kind, Result};
use crate::identity::{Attributes, Authentication, LoginRequest, Reply, SubjectKind};
use crate::trust::{Mapped, OWN_PAGES, Provider};
use crate::web::Request;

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
    pub async fn of(context: &Request) -> Result<Option<Self>> {
        let Some(session) = Session::of_browser(context).await? else { return Ok(None) };
        let Some(sign_in) = session.current_sign_in(context) else { return Ok(None) };
        let authorised = async {
            let pair = sign_in.meet(context, OWN_PAGES).await?;
            admission::authorise(
                context,
                &pair,
                sign_in,
                context.gateway.accounts.current(&sign_in.person).await?,
            )
            .await
        };
        let account = match authorised.await {
            Err(refusal) if refusal.kind != Kind::Unavailable => return Ok(None),
            other => other?,
        };
        if session.is_due_for_touch(context) {
            session.keep_alive(context, &sign_in.person).await?;
        }
        Ok(Some(Self { session, account }))
    }

    /// Starts a login that ends at `path`, one of our own.
    pub async fn sign_in(context: &Request, path: String) -> Result<Step> {
        super::begin(context, LoginRequest::new(OWN_PAGES, SubjectKind::Pairwise, Reply::Own(path))).await
    }
}

impl Trial {
    pub async fn begin(context: &Request, provider: &str) -> Result<Step> {
        let (provider, request) = (
            context.meet(OWN_PAGES, provider).await?.provider,
            LoginRequest::new(OWN_PAGES, SubjectKind::Pairwise, Reply::Trial),
        );
        Ok(Step::Authenticate(Login::start(context, request, Some(&provider), None).await?, provider))
    }

    pub(super) fn of(context: &Request, provider: Arc<Provider>, proof: Proof) -> Self {
        let (mapped, sent, authentication) = match proof {
            Proof::Brokered(identity) => {
                (context.trust().map(&provider, &identity), identity.attributes, identity.authentication)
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
