//! SAML single logout (SAML Profiles 4.4), towards services and providers alike.

use std::sync::Arc;

use actix_web::HttpResponse;
use chrono::TimeDelta;
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;

use super::binding::{self, Outgoing, Received, soap_envelope};
use super::message::{self, Status, header, new_id};
use crate::base::error::{Kind, Refusal, Result, require_equal};
use crate::broker::{Initiator, Leaver, Logout, Progress, Session, Side, Step};
use crate::crypto::keys::SigningKey;
use crate::crypto::xml::{Document, Element, Node, Verifier, element, ns};
use crate::identity::NameId;
use crate::platform::http_client::{self, Reach};
use crate::trust::{Binding, Endpoint, Provider, SamlRole, Service};
use crate::web::{Framing, Visit};

/// Where partners of this side send logout messages.
pub fn path(side: Side, by_soap: bool) -> &'static str {
    match (side, by_soap) {
        (Side::Service, false) => "/saml/idp/slo",
        (Side::Service, true) => "/saml/idp/slo/soap",
        (Side::Provider, false) => "/saml/sp/slo",
        (Side::Provider, true) => "/saml/sp/slo/soap",
    }
}

pub async fn receive_from_browser(visit: &Visit, side: Side) -> Result<Step> {
    if visit.params()?.get("SAMLResponse").is_some() {
        return receive_response(visit, side).await;
    }
    receive_request(visit, side, Received::from_browser(visit, "SAMLRequest")?).await
}

pub async fn receive_by_soap(visit: &Visit, side: Side) -> Result<Step> {
    receive_request(visit, side, Received::from_soap(&visit.body)?).await
}

async fn receive_request(visit: &Visit, side: Side, received: Received) -> Result<Step> {
    let document = Document::parse_message(&received.xml)?;
    let request = received.message(&document)?;
    message::require_kind(request, ns::PROTOCOL, "LogoutRequest")?;
    let peer = Peer::find(visit, side, &message::issuer(request)?.unwrap_or_default()).await?;
    let outcome = async {
        let by_soap = received.binding == Binding::Soap;
        let signed = peer.authenticate(visit, &received, &document)?;
        let request_id = request.required_attribute("ID")?;
        let relay_state = received.relay_state.clone();
        let initiator = Initiator::Saml {
            side,
            partner: peer.id.clone(),
            request_id: request_id.into(),
            relay_state,
            by_soap,
            signed,
        };
        match (signed, by_soap) {
            (true, _) => {}
            (false, false) => return Ok(Step::ConfirmLogout(initiator)),
            (false, true) => {
                return Err(Refusal::invalid("unsigned", "a LogoutRequest by SOAP must be signed"));
            }
        }
        message::require_recent(request, LIFETIME, peer.skew, visit.now)?;
        if let Some(end) = request.time("NotOnOrAfter")?.filter(|&end| end + peer.skew <= visit.now) {
            return Err(Refusal::mismatch("expired", format_args!("a NotOnOrAfter in the future"), end));
        }
        let name = message::find_name_id(request, &visit.network.keys.load().decryption_keys(visit.now))?;
        let name = name.ok_or_else(|| Refusal::invalid("structure", "the LogoutRequest has no NameID"))?;
        let indexes: Vec<_> =
            request.children(ns::PROTOCOL, "SessionIndex").map(Node::trimmed_text).take(20).collect();
        let sessions = sessions_named(visit, &peer, &name, &indexes).await?;
        visit
            .use_once(&["logout-request", &peer.id, request_id], visit.now + LIFETIME + peer.skew * 2)
            .await?;
        Ok(Step::Logout(Logout::begin(visit, &sessions, initiator).await?))
    };
    outcome.await.map_err(|refusal: Refusal| refusal.by(&peer.id))
}

/// A partner can end only sessions that it takes part in, under the name that it knows.
async fn sessions_named(
    visit: &Visit,
    peer: &Peer,
    name: &NameId,
    indexes: &[String],
) -> Result<Vec<String>> {
    if peer.provider.is_some() {
        let is_named = |session: &Session| {
            session.upstreams.iter().any(|(provider, upstream)| {
                let indexed =
                    indexes.is_empty() || upstream.index.as_ref().is_none_or(|index| indexes.contains(index));
                *provider == peer.id && upstream.name.value == name.value && indexed
            })
        };
        let sessions = Session::known_upstream_as(visit, &peer.id, &name.value).await?;
        return Ok(sessions.into_iter().filter(is_named).map(|session| session.id).collect());
    }
    let mut sessions = Vec::new();
    for id in indexes.iter().filter_map(|index| Session::id_behind(visit, &peer.id, index)) {
        sessions.extend(Session::find(visit, &id).await?);
    }
    if indexes.is_empty() {
        sessions.extend(Session::of_browser(visit).await?);
        if sessions.is_empty() && visit.header("cookie").is_none() {
            return Err(Refusal::invalid(
                "logout-subject",
                "without the browser, a service must send its SessionIndex",
            ));
        }
    }
    if sessions.iter().any(|session| session.participant(&peer.id, &name.value).is_none()) {
        return Err(Refusal::invalid(
            "logout-subject",
            "the NameID is not one that this service was given in this session",
        ));
    }
    Ok(sessions.into_iter().map(|session| session.id).collect())
}

async fn receive_response(visit: &Visit, side: Side) -> Result<Step> {
    let received = Received::from_browser(visit, "SAMLResponse")?;
    let document = Document::parse_message(&received.xml)?;
    let ticket = document.root().required_attribute("InResponseTo")?.strip_prefix('_').unwrap_or_default();
    let (mut logout, position) = Logout::by_ticket(visit, ticket, side).await?;
    let partner = logout.leaver(position)?.partner.clone();
    let checked = Peer::find(visit, side, &partner)
        .await
        .and_then(|peer| peer.check_response(visit, &received, &document, ticket));
    // The person's logout goes on, whatever was wrong with this answer.
    let progress =
        checked.map_or_else(|refusal| declined(visit, refusal, &partner), |()| Progress::SignedOut);
    logout.record(visit, &[(position, progress)]).await?;
    Ok(match side {
        Side::Service => HttpResponse::Ok().content_type("text/plain").body("Done.").into(),
        Side::Provider => Step::ResumeLogout(logout),
    })
}

/// Logs why a partner could not be signed out.
fn declined(visit: &Visit, refusal: Refusal, partner: &str) -> Progress {
    refusal.by(partner).log(&visit.network.name);
    Progress::Declined
}

/// A SAML partner of either side.
pub struct Peer {
    id: String,
    provider: Option<Arc<Provider>>,
    service: Option<Arc<Service>>,
    our_id: String,
    allow_sha1: bool,
    skew: TimeDelta,
}

impl Peer {
    pub async fn find(visit: &Visit, side: Side, id: &str) -> Result<Self> {
        let (provider, service, our_id) = match side {
            Side::Provider => (Some(visit.member(id).await?), None, &visit.network.sp_entity_id),
            Side::Service => (None, Some(visit.member(id).await?), &visit.network.idp_entity_id),
        };
        let trust = visit.trust();
        let settings =
            if side == Side::Provider { trust.provider_settings(id) } else { trust.service_settings(id) };
        let peer = Self {
            id: id.into(),
            provider,
            service,
            our_id: our_id.clone(),
            allow_sha1: settings.allow_sha1,
            skew: visit.skew(settings),
        };
        match peer.role() {
            Some(_) => Ok(peer),
            None => {
                Err(Refusal::new(Kind::Untrusted, "unknown-partner", "this partner does not speak SAML")
                    .by(id))
            }
        }
    }

    pub fn browser_endpoint(&self) -> Option<&Endpoint> {
        Endpoint::preferred(&self.role()?.logout, &[Binding::Redirect, Binding::Post])
    }

    pub fn soap_endpoint(&self) -> Option<&Endpoint> {
        Endpoint::preferred(&self.role()?.logout, &[Binding::Soap])
    }

    pub fn reach(&self) -> Reach {
        let listing = self
            .provider
            .as_ref()
            .map(|provider| &provider.listing)
            .or(self.service.as_ref().map(|service| &service.listing));
        listing.map_or(Reach::PublicOnly, |listing| listing.reach)
    }

    pub fn ask_through_browser(&self, visit: &Visit, leaver: &Leaver, ticket: &str) -> Result<HttpResponse> {
        let endpoint = self.browser_endpoint().ok_or_else(no_endpoint)?;
        let build =
            |signer: Option<&SigningKey>| self.request(visit, leaver, ticket, &endpoint.location, signer);
        send(visit, endpoint.binding, &endpoint.location, ("SAMLRequest", None), build)
    }

    pub async fn ask_by_soap(&self, visit: &Visit, leaver: &Leaver, ticket: &str) -> Result<()> {
        let address = &self.soap_endpoint().ok_or_else(no_endpoint)?.location;
        let body = signed_envelope(visit, |signer| self.request(visit, leaver, ticket, address, signer))?;
        let request = visit.gateway.outbound.request(Method::POST, address, self.reach())?;
        let request = request
            .header(CONTENT_TYPE, SOAP_TYPE)
            .header("SOAPAction", "http://www.oasis-open.org/committees/security");
        let answer = http_client::send(request.body(body)).await?;
        if !answer.status.is_success() {
            return Err(Refusal::mismatch("status", 200, answer.status));
        }
        let received = Received::from_soap(&answer.body)?;
        self.check_response(visit, &received, &Document::parse_message(&received.xml)?, ticket)
    }

    /// Answers the partner that asked for the logout. `None` if it has no address for that.
    pub fn answer(&self, visit: &Visit, logout: &Logout) -> Result<Option<HttpResponse>> {
        let Initiator::Saml { request_id, relay_state, by_soap, .. } = &logout.initiator else {
            return Ok(None);
        };
        let status = Status::new("Success", (!logout.is_complete()).then_some("PartialLogout"));
        let response = |signer: Option<&SigningKey>| {
            header("samlp:LogoutResponse", &new_id(), &self.our_id, visit.now, signer)
                .attribute("InResponseTo", request_id)
                .child(status.write())
        };
        if *by_soap {
            return Ok(Some(
                HttpResponse::Ok().content_type(SOAP_TYPE).body(signed_envelope(visit, response)?),
            ));
        }
        let Some(endpoint) = self.browser_endpoint() else { return Ok(None) };
        let address = endpoint.response_location.as_ref().unwrap_or(&endpoint.location);
        let build = |signer: Option<&SigningKey>| response(signer).attribute("Destination", address);
        send(visit, endpoint.binding, address, ("SAMLResponse", relay_state.as_deref()), build).map(Some)
    }

    fn request(
        &self,
        visit: &Visit,
        leaver: &Leaver,
        ticket: &str,
        address: &str,
        signer: Option<&SigningKey>,
    ) -> Element {
        let ours = leaver
            .subject_kind
            .map(|kind| message::our_name_id(&leaver.name.value, kind, &self.our_id, &self.id));
        header("samlp:LogoutRequest", &format!("_{ticket}"), &self.our_id, visit.now, signer)
            .attribute("Destination", address)
            .attribute("NotOnOrAfter", crate::base::clock::format(visit.now + LIFETIME))
            .child(message::write_name_id(ours.as_ref().unwrap_or(&leaver.name)))
            .children(leaver.index.as_ref().map(|index| element("samlp:SessionIndex").text(index)))
    }

    /// An unsigned answer is accepted: only this partner and the browser have seen the ticket.
    fn check_response<'d>(
        &self,
        visit: &Visit,
        received: &Received,
        document: &'d Document<'d>,
        ticket: &str,
    ) -> Result<()> {
        let response = received.message(document)?;
        message::require_kind(response, ns::PROTOCOL, "LogoutResponse")?;
        self.authenticate(visit, received, document)?;
        require_equal("issuer", &self.id, message::issuer(response)?.as_deref())?;
        require_equal("in-response-to", &format!("_{ticket}"), response.attribute("InResponseTo"))?;
        match Status::read(response)? {
            status if status.is_success() && status.detail.as_deref() != Some("PartialLogout") => Ok(()),
            status => Err(Refusal::mismatch("status", "Success", status)),
        }
    }

    fn authenticate<'d>(
        &self,
        visit: &Visit,
        received: &Received,
        document: &'d Document<'d>,
    ) -> Result<bool> {
        let verifier = Verifier {
            certificates: self.role().map_or(&[], |role| &role.signing),
            allow_sha1: self.allow_sha1,
        };
        // A SOAP answer arrives in a call of ours, not at one of our addresses.
        let address = if received.binding == Binding::Soap
            && received.message(document)?.is(ns::PROTOCOL, "LogoutResponse")
        {
            visit
                .network
                .url(path(if self.provider.is_some() { Side::Provider } else { Side::Service }, true))
        } else {
            visit.called_url()
        };
        received.authenticate(document, verifier, &address)
    }

    fn role(&self) -> Option<&SamlRole> {
        let as_idp = self.provider.as_ref().and_then(|provider| provider.saml()).map(|idp| &idp.common);
        as_idp.or_else(|| Some(&self.service.as_ref()?.saml()?.common))
    }
}

fn send(
    visit: &Visit,
    binding: Binding,
    address: &str,
    (field, relay_state): (&'static str, Option<&str>),
    build: impl FnOnce(Option<&SigningKey>) -> Element,
) -> Result<HttpResponse> {
    let ring = visit.network.keys.load();
    let signer = Some(&ring.active(visit.now).signing);
    Outgoing { binding, address, field, relay_state, signer, framing: Framing::Allowed }.send(visit, build)
}

fn signed_envelope(visit: &Visit, build: impl FnOnce(Option<&SigningKey>) -> Element) -> Result<String> {
    let ring = visit.network.keys.load();
    let signer = Some(&ring.active(visit.now).signing);
    binding::finish(build(signer), signer).map(|message| soap_envelope(&message))
}

fn no_endpoint() -> Refusal {
    Refusal::invalid("metadata", "the partner has no logout address for this binding")
}

const LIFETIME: TimeDelta = TimeDelta::minutes(5);
const SOAP_TYPE: &str = "text/xml; charset=utf-8";
