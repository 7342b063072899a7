//! A reference to a session, made out to one service. It tells who is signed in, and signs no one in.

use serde::{Deserialize, Serialize};

use super::Context;
use super::{Admission, Session, SignIn};
use crate::accounts::Person;
use crate::base::error::{Kind, Refusal, Result};
use crate::identity::Attributes;

#[derive(Deserialize, Serialize)]
pub struct Reference {
    session: String,
    person: String,
    pub service: String,
}

impl Reference {
    pub(super) fn new(session: &str, person: &Person, service: &str) -> Self {
        Self { session: session.into(), person: person.id.clone(), service: service.into() }
    }

    pub fn of(admission: &Admission) -> Self {
        Self::new(&admission.session_id, &admission.sign_in.person, &admission.request.service)
    }

    /// For a service that has been admitted in this session.
    pub fn for_participant(session: &Session, service: &str) -> Option<Self> {
        let takes_part = session.participants.iter().any(|participant| participant.service == service);
        takes_part.then(|| Self::new(&session.id, &session.sign_in.person, service))
    }

    /// The session token of the token API.
    pub fn token(&self, context: &Context) -> Result<String> {
        context.seal(&[TOKEN], self)
    }

    pub fn from_token(context: &Context, token: &str) -> Result<Self> {
        context.unseal(&[TOKEN], token).ok_or_else(|| lapsed("it was not issued on this network"))
    }

    /// Decides anew what the service may know, and counts as use of the session. Any reason for a
    /// no, short of an outage, is [`Kind::Unauthenticated`].
    pub async fn resolve(&self, context: &Context) -> Result<(SignIn, Attributes)> {
        let session = Session::find(context, &self.session)
            .await?
            .ok_or_else(|| lapsed("the person has signed out"))?;
        let sign_in = session.current_sign_in(context).filter(|sign_in| sign_in.person.id == self.person);
        let sign_in = sign_in.ok_or_else(|| lapsed("the session is past its limits or has changed hands"))?;
        let released = Admission::renew(context, sign_in, &session.id, &self.service, None).await;
        let released = released.map_err(|cause| cause.into_kind(Kind::Unauthenticated))?;
        if session.is_due_for_touch(context) {
            session.keep_alive(context, &sign_in.person).await?;
        }
        Ok((sign_in.clone(), released))
    }
}

fn lapsed(detail: &str) -> Refusal {
    Refusal::new(Kind::Unauthenticated, "session-token", detail)
}

const TOKEN: &str = "session-token";
