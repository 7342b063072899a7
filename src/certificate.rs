//! The `certificate` provider: a client certificate, from our own TLS or from a proxy's header.

use percent_encoding::percent_decode_str;

use crate::broker::{self, Login, Proof, Step};
use crate::identity::{Attributes, Authentication, Identity};
use crate::keys::Certificate;
use crate::pki::chain::refuse;
use crate::refusal::Result;
use crate::registry::{Caller, Registry};
use crate::tls::PeerCertificates;
use crate::web::Visit;

/// The certificate is there on the request that chose this provider, so no page is needed.
pub async fn authenticate(visit: &Visit, login: Box<Login>) -> Result<Step> {
    let presented = presented(visit)?;
    let holder = Registry::new(&visit.gateway, Caller::default(), visit.now)?
        .verify_certificate(&presented)
        .await?
        .holder;
    let identity = Identity {
        authority: "certificate:mcp".into(),
        subject: Some(holder.mrn.to_lowercase()),
        attributes: Attributes::from([("displayName".into(), vec![holder.name])]),
        authentication: Authentication {
            at: Some(visit.now),
            context: Some("urn:oasis:names:tc:SAML:2.0:ac:classes:TLSClient".into()),
            certificate: Some(presented.iter().map(Certificate::to_pem).collect()),
            ..Authentication::default()
        },
    };
    broker::finish(visit, login, Proof::Brokered(identity)).await
}

/// The chain that the client proved to hold. Certificates are public, so a header counts only where the
/// operator has named it and the peer is one of their proxies.
pub fn presented(visit: &Visit) -> Result<Vec<Certificate>> {
    let config = &visit.gateway.config;
    let is_proxy = visit.request.peer_addr().is_some_and(|peer| config.is_trusted_proxy(peer.ip()));
    let chain = match config
        .registry
        .as_ref()
        .and_then(|registry| registry.certificate_header.as_ref())
        .filter(|_| is_proxy)
    {
        Some(name) if visit.request.headers().get_all(name).count() > 1 => {
            return Err(refuse("the certificate header is repeated"));
        }
        Some(name) => visit
            .header(name)
            .filter(|value| !value.is_empty())
            .map(|value| Certificate::from_pem(&percent_decode_str(value).decode_utf8_lossy())),
        None => visit
            .request
            .conn_data::<PeerCertificates>()
            .map(|peer| peer.0.iter().cloned().map(Certificate::from_der).collect()),
    };
    let chain: Vec<_> = chain.ok_or_else(|| refuse("no certificate was presented"))?.map_err(refuse)?;
    if chain.len() > MAX_CHAIN { Err(refuse("the chain is too long")) } else { Ok(chain) }
}

const MAX_CHAIN: usize = 5;
