//! `fedgate saml inspect`: why a captured Response passes or fails.

use std::path::{Path, PathBuf};

use chrono::TimeDelta;
use clap::Subcommand;
use serde_json::json;

use super::{AnyResult, load_config, parse_time, say, say_json};
use crate::base::clock::{self, Time};
use crate::base::error::{Kind, Refusal};
use crate::base::files;
use crate::crypto::keys::{Certificate, KeyRing};
use crate::crypto::xml::Verifier;
use crate::protocols::saml::response::{self, Rules, Verdict, VerifiedAssertion};
use crate::protocols::saml::{MAX_MESSAGE, decode_posted};
use crate::trust::SignedParts;

#[derive(Subcommand)]
pub enum Command {
    /// Run the server's signature and time checks on a captured Response
    ///
    /// An encrypted one is opened with the keys of the gateway that --config names.
    Inspect {
        /// XML, base64, or the POSTed form
        file: PathBuf,
        /// The IdP's signing certificate; may be repeated
        #[arg(long, required = true, value_name = "PEM")]
        cert: Vec<PathBuf>,
        /// Judge it as at this RFC 3339 time
        #[arg(long, value_parser = parse_time, value_name = "TIME")]
        at: Option<Time>,
        #[arg(long)]
        allow_sha1: bool,
    },
}

pub fn run(
    config: &Path,
    Command::Inspect { file, cert, at, allow_sha1 }: Command,
    json: bool,
    now: Time,
) -> AnyResult {
    let certificates = read_certificates(&cert)?;
    let text = files::read_text(&file, 4 * MAX_MESSAGE as u64)
        .map_err(|problem| format!("{}: {problem}", file.display()))?;
    let now = at.unwrap_or(now);
    let config = if config.exists() { Some(load_config(config)?) } else { None };
    let ring_paths = config
        .iter()
        .flat_map(|config| config.networks.keys().map(|name| KeyRing::path(&config.keys_dir(), name)));
    let rings: Vec<_> = ring_paths.filter_map(|path| KeyRing::read(&path).ok()).collect();
    let rules = Rules {
        verifier: Verifier { certificates: &certificates, allow_sha1 },
        decryption_keys: &rings.iter().flat_map(|ring| ring.decryption_keys(now)).collect::<Vec<_>>(),
        require_signed: None,
        require_encryption: false,
        second_verifier: config.as_ref().is_some_and(|config| config.second_verifier),
        skew: config.as_ref().map_or(TimeDelta::seconds(180), |config| config.clock_skew.0),
        now,
        exchange: None,
    };
    let verdict = unwrap_capture(&text).and_then(|xml| response::verify(&xml, &rules));
    let assertion = match verdict.map_err(|refusal| explain(&refusal))? {
        Verdict::Asserted(assertion) => assertion,
        Verdict::Failed(status) => {
            let detail = status.detail.map(|detail| format!(" / {detail}")).unwrap_or_default();
            return Err(format!(
                "the IdP signed no one in: its status is {}{detail}\nIts own log has the reason.",
                status.code
            )
            .into());
        }
    };
    let name_id = assertion.name_id.as_ref().map(|name| &name.value);
    if json {
        say_json(
            &json!({ "issuer": assertion.issuer, "name_id": name_id, "attributes": assertion.attributes }),
        );
    } else {
        describe(&assertion);
    }
    Ok(())
}

pub fn read_certificates(paths: &[PathBuf]) -> AnyResult<Vec<Certificate>> {
    Ok(paths.iter().map(|path| Certificate::read_all(path)).collect::<Result<Vec<_>, _>>()?.concat())
}

/// Takes the Response out of whatever a browser's tools copied.
fn unwrap_capture(text: &str) -> Result<String, Refusal> {
    let text = text.trim();
    if text.starts_with('<') {
        return decode_posted(&crate::base::text::to_base64(text));
    }
    let field = text.split('&').find_map(|pair| pair.strip_prefix("SAMLResponse=")).unwrap_or(text);
    decode_posted(&percent_encoding::percent_decode_str(field).decode_utf8_lossy())
}

fn describe(assertion: &VerifiedAssertion) {
    let signed = match assertion.signed {
        SignedParts::Assertion => "The Assertion is",
        SignedParts::Response => "The Response is",
        SignedParts::Both => "The Response and its Assertion are",
    };
    say(format_args!("Passes. {signed} signed with the given key, unchanged, and within the allowed time."));
    say(format_args!("  Issuer       {}", assertion.issuer));
    match &assertion.name_id {
        Some(name) => say(format_args!(
            "  NameID       {} ({})",
            name.value,
            name.format.as_deref().unwrap_or("no format")
        )),
        None => say("  NameID       none"),
    }
    match (assertion.authenticated_at, assertion.context.as_deref()) {
        (Some(at), context) => say(format_args!(
            "  Signed in    {} by {}",
            clock::format(at),
            context.unwrap_or("unstated means")
        )),
        (None, _) => say("  Signed in    not stated: a login would refuse this, as it has no AuthnStatement"),
    }
    say(format_args!("  Usable until {}", clock::format(assertion.usable_until)));
    for (name, values) in &assertion.attributes {
        say(format_args!("  {name} = {}", values.join(" | ")));
    }
    say("Not checked, as they depend on the login: issuer, Destination, Recipient, audience, InResponseTo.");
}

fn explain(refusal: &Refusal) -> String {
    let advice = match refusal.check {
        "signature" if refusal.kind == Kind::Altered => {
            "Capture it again as base64: even re-indenting the XML breaks a signature."
        }
        "signature" => {
            "It was not signed with the key of this certificate. The IdP may have a new key: fetch its metadata again."
        }
        "unsigned" => "Have the IdP sign the Assertion, the Response or both.",
        "expired" | "not-yet-valid" | "session-ended" => {
            "For an old capture, give its time with --at. Otherwise compare the IdP's clock with this machine's."
        }
        "decryption" => {
            "Run this where the gateway's fedgate.toml and keys are, and check that the IdP has our current SP metadata."
        }
        "signature-shape" | "signature-reference" | "signature-transforms" | "one-assertion" => {
            "Only one assertion under a plain enveloped signature is accepted, because other shapes can hide a forgery."
        }
        "xml" | "encoding" | "message-kind" => "Give the SAMLResponse as XML or base64, whole and unedited.",
        _ => "docs/security.md lists each check.",
    };
    format!("the Response fails the `{}` check: {}\n{advice}", refusal.check, refusal.detail)
}
