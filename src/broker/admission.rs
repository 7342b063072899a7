//! What a service is told about a person.

use super::{Reference, Session, SignIn, Step};
use crate::accounts::{Account, CENTRE, DOMAIN_ADMIN, MRN, PROFILE, Person};
use crate::base::clock::Time;
use crate::base::error::{Kind, Refusal, Result};
use crate::base::secret::random_id;
use crate::base::text::to_hex;
use crate::identity::{Attributes, LoginRequest, MCP_PREFIX, SubjectKind, openwis};
use crate::profiles::maritime::registry::Registry;
use crate::storage::directory::GLOBAL;
use crate::trust::TrustedPair;
use crate::web::Request;

/// Proof that every rule has passed. Only the broker can make one.
pub struct Admission {
    pub request: LoginRequest,
    pub subject: String,
    pub released: Attributes,
    pub sign_in: SignIn,
    pub session_id: String,
    pub session_index: String,
    pub session_ends: Time,
    circles: String,
}

impl Admission {
    pub(super) fn grant(
        context: &Request,
        session: &Session,
        pair: &TrustedPair,
        account: Account,
        request: LoginRequest,
        subject: &str,
    ) -> Result<Step> {
        let participant = session.participant(&request.service, subject);
        let participant =
            participant.ok_or_else(|| Refusal::unavailable("store", "the session lost a participant"))?;
        context.remember_service(&request.service);
        Ok(Step::Admit(Box::new(Self {
            subject: subject.into(),
            released: Self::release(context, pair, account, &session.id)?,
            sign_in: session.sign_in.clone(),
            session_id: session.id.clone(),
            session_index: participant.index.clone(),
            session_ends: session.ends,
            request,
            circles: pair.circles.join(","),
        })))
    }

    /// Once the answer is ready and all that it refers to is stored.
    pub fn record(&self, context: &Request) {
        tracing::info!(
            network = context.network.name,
            login = self.sign_in.person.login,
            provider = self.sign_in.provider,
            service = self.request.service,
            circles = self.circles,
            "admitted"
        );
        context.count_login("admitted");
    }

    /// Decides an earlier sign-in anew, for a token: circle, level and account as they are now.
    pub async fn renew(
        context: &Request,
        sign_in: &SignIn,
        session_id: &str,
        service: &str,
    ) -> Result<Attributes> {
        let pair = sign_in.meet(context, service).await?;
        super::require_context(context, &sign_in.authentication, service, None)?;
        let account =
            authorise(context, &pair, sign_in, context.gateway.accounts.current(&sign_in.person).await?)
                .await?;
        Self::release(context, &pair, account, session_id)
    }

    fn release(
        context: &Request,
        pair: &TrustedPair,
        account: Account,
        session_id: &str,
    ) -> Result<Attributes> {
        let (mut attributes, service) = (account.attributes, &pair.service.id);
        attributes.insert("id".into(), vec![subject_for(context, &account.person, Some(service))]);
        if pair.release.contains("session_token") {
            attributes.insert(
                "session_token".into(),
                vec![Reference::new(session_id, &account.person, service).token(context)?],
            );
        }
        attributes.retain(|name, values| {
            (pair.release.contains(name) || name.starts_with(MCP_PREFIX)) && !values.is_empty()
        });
        if context.trust().service_settings(service).is_openwis() {
            openwis::write_values(&mut attributes, &pair.release);
        }
        Ok(attributes)
    }
}

/// Holds what the provider asserted at login to its present settings, adds what the registry
/// knows, then applies the rule of the service's Centre.
pub(super) async fn authorise(
    context: &Request,
    pair: &TrustedPair,
    sign_in: &SignIn,
    account: Account,
) -> Result<Account> {
    let trust = context.trust();
    let mut account = account.with_asserted(|name, value| trust.may_assert(&pair.provider, name, value));
    // Any approved organisation can make accounts, so these must not open the domain's other circles.
    if account.entry.first(MRN).is_some() && !pair.in_registry {
        let detail = format_args!(
            "{} is a registry user, and this service is outside the registry's circle",
            account.person.login
        );
        return Err(Refusal::new(Kind::Untrusted, "circle", detail).by(&pair.service.id));
    }
    if let Some(member) = sign_in.registry_member(context, &account).await?.filter(|_| pair.in_registry) {
        let registry = Registry::new(&context.gateway, Default::default(), context.now)?;
        account.attributes.extend(Box::pin(registry.claims(&member)).await?);
    }
    let Some(centre) = &trust.service_settings(&pair.service.id).centre else { return Ok(account) };
    let is_foreign = account.entry.first(CENTRE).is_some_and(|home| home != centre)
        && !account.entry.has(DOMAIN_ADMIN, "TRUE");
    if is_foreign && account.entry.has(PROFILE, "Administrator") {
        // A Centre's administrator administers that Centre's portals only.
        account.attributes.insert("profile".into(), vec!["User".into()]);
    }
    let is_of = |group: &String, centre: &str| {
        group.split_once('/').is_some_and(|(of, name)| of == centre && !name.is_empty())
    };
    let needs_account = account
        .attributes
        .get("need_user_account")
        .is_some_and(|need| need.iter().any(|need| need.eq_ignore_ascii_case("true")));
    let groups = account.attributes.entry("groups".into()).or_default();
    groups.retain(|group| is_of(group, centre) || is_of(group, GLOBAL));
    let (kind, lack) = match (groups.iter().any(|group| is_of(group, centre)), groups.is_empty()) {
        (true, _) => return Ok(account),
        (false, false) if !needs_account => return Ok(account),
        (false, false) => (Kind::NeedsCentreGroup, "only GLOBAL groups, and need-user-account is true"),
        (false, true) => (Kind::NoGroup, "neither that nor a GLOBAL group"),
    };
    let detail = format_args!("expected a group of Centre {centre}; {} has {lack}", account.person.login);
    Err(Refusal::new(kind, "admission", detail).by(&pair.service.id))
}

/// How the service will know the person, or `None` if it cannot have what it asked for.
pub(super) async fn subject(
    context: &Request,
    pair: &TrustedPair,
    account: &Account,
    request: &LoginRequest,
) -> Result<Option<String>> {
    let subject = match request.subject_kind {
        SubjectKind::Public => subject_for(context, &account.person, None),
        SubjectKind::Pairwise => subject_for(context, &account.person, Some(&request.service)),
        SubjectKind::Transient => format!("_{}", random_id()),
        SubjectKind::Email => {
            let first = |name| account.attributes.get(name).and_then(|values: &Vec<String>| values.first());
            let unverified = first("email_verified").is_some_and(|verified| verified != "true");
            let Some(address) = first("email").filter(|_| pair.release.contains("email") && !unverified)
            else {
                return Ok(None);
            };
            Box::pin(context.gateway.accounts.claim_address(&account.person, &request.service, address))
                .await?;
            address.clone()
        }
    };
    Ok(request.expected_subject.as_ref().is_none_or(|expected| *expected == subject).then_some(subject))
}

/// A lasting identifier that tells nothing about the person: for one service, or for all.
fn subject_for(context: &Request, person: &Person, service: Option<&str>) -> String {
    let derived = context.gateway.master.derive(&["subject", service.unwrap_or_default(), &person.id]);
    to_hex(derived.as_ref().get(..20).unwrap_or_default())
}
