//! TLS settings for our listeners and for the connections that we open.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, ServerConfig};

use crate::base::files;
use crate::crypto::keys::Certificate;

/// A listener's certificate, which can be replaced while it runs.
#[derive(Debug)]
pub struct ServerCertificate(pub ArcSwap<CertifiedKey>);

/// The chain that a client presented on this connection, in DER.
#[derive(Clone)]
pub struct PeerCertificates(pub Vec<Vec<u8>>);

pub fn certified_key(certificate: &Path, key: &Path) -> Result<CertifiedKey, String> {
    let fault = |problem: &dyn std::fmt::Display| format!("{}: {problem}", key.display());
    let pem = files::read_text(key, files::SMALL).map_err(|problem| fault(&problem))?;
    let private =
        PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| fault(&"holds no PEM private key"))?;
    CertifiedKey::from_der(chain(certificate)?, private, &default_provider())
        .map_err(|error| fault(&format_args!("does not go with {}: {error}", certificate.display())))
}

/// With `client_issuers`, clients are invited to present a certificate from one of them.
pub fn server(
    identity: Arc<ServerCertificate>,
    client_issuers: &[Certificate],
) -> Result<ServerConfig, String> {
    let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    let subjects = client_issuers.iter().filter_map(|issuer| {
        Some(x509_parser::parse_x509_certificate(issuer.der()).ok()?.1.subject().as_raw().to_vec().into())
    });
    let builder = match client_issuers {
        [] => builder.with_no_client_auth(),
        _ => builder.with_client_cert_verifier(Arc::new(ProofOfPossession {
            issuers: subjects.collect(),
            algorithms: default_provider().signature_verification_algorithms,
        })),
    };
    let mut config = builder.with_cert_resolver(identity);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}

impl ResolvesServerCert for ServerCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

/// Proves only that the client holds its certificate's key. Chain and revocation are checked at each
/// use, since a connection can outlast a revocation.
#[derive(Debug)]
struct ProofOfPossession {
    issuers: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ProofOfPossession {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.issuers
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Trusts the system's authorities, and those in `extra_authorities`.
pub fn client(extra_authorities: Option<&Path>) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(path) = extra_authorities {
        for authority in chain(path)? {
            roots.add(authority).map_err(|error| format!("{}: {error}", path.display()))?;
        }
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    Ok(Certificate::read_all(path)?.iter().map(|certificate| certificate.der().to_vec().into()).collect())
}
