//! A logout under way: the sessions are gone, and these partners are still to be told.

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::Context;
use super::Session;
use crate::base::clock::Time;
use crate::base::error::{Kind, Refusal, Result};
use crate::base::secret::random_id;
use crate::identity::{NameId, SubjectKind};
use crate::storage::state::Slot;
use crate::trust::OWN_PAGES;

#[derive(Deserialize, Serialize)]
pub struct Logout {
    pub id: String,
    pub initiator: Initiator,
    pub leavers: Vec<Leaver>,
    /// Whether messages for other partners may travel through the caller.
    pub has_browser: bool,
    expires: Time,
}

/// Who asked for the logout, and what their protocol needs in order to answer.
#[derive(Clone, Deserialize, Serialize)]
pub enum Initiator {
    Person,
    Saml {
        side: Side,
        partner: String,
        request_id: String,
        relay_state: Option<String>,
        by_soap: bool,
        signed: bool,
    },
    OidcClient {
        client: String,
        redirect_uri: Option<String>,
        state: Option<String>,
    },
    OidcProvider {
        provider: String,
        by_browser: bool,
    },
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Side {
    Service,
    Provider,
}

/// A partner that has a session of its own for this person.
#[derive(Clone, Deserialize, Serialize)]
pub struct Leaver {
    pub side: Side,
    pub partner: String,
    pub name: NameId,
    /// For a service, the kind of subject that we gave it.
    pub subject_kind: Option<SubjectKind>,
    pub index: Option<String>,
    pub proof: Option<String>,
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Progress {
    Untold,
    /// The browser is carrying the request there, and an answer is due.
    Asked,
    /// Its answer through the browser was not a success. SOAP may still work.
    Declined,
    SignedOut,
    Unreached,
    /// It registered no logout address.
    Unsupported,
}

impl Logout {
    /// Ends these sessions at once, before any partner is contacted.
    pub async fn begin(context: &Context, session_ids: &[String], initiator: Initiator) -> Result<Box<Self>> {
        // A service that calls from its own server would otherwise read what others know the person by.
        let is_theirs =
            Session::of_browser(context).await?.is_some_and(|session| session_ids.contains(&session.id));
        let has_browser = initiator.has_browser()
            && (is_theirs || matches!(initiator.partner(), Some((Side::Provider, _))));
        let mut leavers = Vec::new();
        for id in session_ids {
            // Read first, since a removal that is sent twice comes back empty.
            let read = Session::find(context, id).await?;
            let Some(session) = Session::end(context, id).await?.or(read) else { continue };
            tracing::info!(
                network = context.network.name,
                login = session.sign_in.person.login,
                "signed out"
            );
            let leaver = |side, partner, name, index| Leaver {
                side,
                partner,
                name,
                index,
                subject_kind: None,
                proof: None,
                progress: Progress::Untold,
            };
            leavers.extend(
                session.participants.into_iter().filter(|participant| participant.service != OWN_PAGES).map(
                    |participant| {
                        let name = NameId { value: participant.subject, ..NameId::default() };
                        Leaver {
                            subject_kind: Some(participant.subject_kind),
                            ..leaver(Side::Service, participant.service, name, Some(participant.index))
                        }
                    },
                ),
            );
            leavers.extend(session.upstreams.into_iter().map(|(provider, upstream)| Leaver {
                proof: upstream.proof,
                ..leaver(Side::Provider, provider, upstream.name, upstream.index)
            }));
        }
        // An OIDC client is told like any other (RP-Initiated Logout 2), and so is a SAML partner that
        // anyone could have named.
        if !matches!(initiator, Initiator::OidcClient { .. } | Initiator::Saml { signed: false, .. }) {
            leavers.retain(|leaver| initiator.partner() != Some((leaver.side, &leaver.partner)));
        }
        let logout = Self {
            id: random_id(),
            initiator,
            leavers,
            has_browser,
            expires: context.now + TimeDelta::minutes(15),
        };
        // Anyone can ask for a logout that ends nothing, which must not cost a record.
        if !logout.leavers.is_empty() {
            slot(context, &logout.id).add(&logout, logout.expires).await?;
        }
        Ok(Box::new(logout))
    }

    pub async fn resume(context: &Context, id: &str) -> Result<Box<Self>> {
        slot(context, id).get().await?.map(Box::new).ok_or_else(gone)
    }

    /// Names one leaver to that leaver, without giving away the rest of the logout.
    pub fn ticket(&self, context: &Context, position: usize) -> Result<String> {
        context.seal(&[TICKET], &(&self.id, position))
    }

    pub async fn by_ticket(context: &Context, ticket: &str, side: Side) -> Result<(Box<Self>, usize)> {
        let (id, position): (String, usize) = context.unseal(&[TICKET], ticket).ok_or_else(gone)?;
        let logout = Self::resume(context, &id).await?;
        if logout.leaver(position)?.side == side { Ok((logout, position)) } else { Err(gone()) }
    }

    pub fn leaver(&self, position: usize) -> Result<&Leaver> {
        self.leavers.get(position).ok_or_else(gone)
    }

    /// Records progress by position. Answers arrive side by side, and a sign-out is never taken back.
    pub async fn record(&mut self, context: &Context, news: &[(usize, Progress)]) -> Result<()> {
        if news.is_empty() {
            return Ok(());
        }
        let apply = |logout: &mut Self| {
            for &(position, progress) in news {
                if let Some(leaver) = logout.leavers.get_mut(position)
                    && leaver.progress != Progress::SignedOut
                {
                    leaver.progress = progress;
                }
            }
            Ok(logout.expires)
        };
        *self = slot(context, &self.id).update(apply).await?.ok_or_else(gone)?;
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.leavers.iter().all(|leaver| leaver.progress == Progress::SignedOut || self.is_initiator(leaver))
    }

    pub fn is_initiator(&self, leaver: &Leaver) -> bool {
        self.initiator.partner() == Some((leaver.side, &leaver.partner))
    }
}

impl Initiator {
    pub fn partner(&self) -> Option<(Side, &String)> {
        match self {
            Self::Person => None,
            Self::Saml { side, partner, .. } => Some((*side, partner)),
            Self::OidcClient { client, .. } => Some((Side::Service, client)),
            Self::OidcProvider { provider, .. } => Some((Side::Provider, provider)),
        }
    }

    fn has_browser(&self) -> bool {
        !matches!(self, Self::Saml { by_soap: true, .. } | Self::OidcProvider { by_browser: false, .. })
    }
}

fn slot<'a>(context: &'a Context, id: &str) -> Slot<'a, Logout> {
    context.slot(&["logout", id])
}

fn gone() -> Refusal {
    Refusal::new(Kind::Expired, "logout-state", "expected a logout under way; this one is expired or unknown")
}

const TICKET: &str = "logout-ticket";
