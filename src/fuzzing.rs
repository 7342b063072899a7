//! What the targets in `tests/fuzz` run. Compiled only for them and for the tests.

#![allow(clippy::unwrap_used, missing_docs, reason = "a panic is how a fault is reported")]

use crate::base::text::to_base64;
use crate::broker::remembered;
use crate::crypto::xml::growth;
use crate::profiles::maritime::pki::{ocsp, read_alternative_names};
use crate::profiles::maritime::registry::Mrn;
use crate::protocols::saml;
use crate::storage::directory::{Dn, ldif};
use crate::web::Params;

pub fn bindings(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    for decoded in [saml::decode_posted(&text), saml::decode_posted(&to_base64(input))] {
        assert!(decoded.unwrap_or_default().len() <= 3 * saml::MAX_MESSAGE);
    }
    // Whatever is read from a signed query must be what the signature covers.
    let Ok(params) = Params::parse(text.as_bytes()) else { return };
    if let Ok(signed) = saml::signed_part(&text, "SAMLRequest", params.get("RelayState").is_some()) {
        let covered = Params::parse(signed.as_bytes()).unwrap();
        for name in ["SAMLRequest", "RelayState", "SigAlg"] {
            assert_eq!(covered.get(name), params.get(name));
        }
    }
}

pub fn cookie(input: &[u8]) {
    let ids = remembered::decode(&String::from_utf8_lossy(input));
    let list = remembered::encode(&ids);
    let written =
        percent_encoding::utf8_percent_encode(&list, percent_encoding::NON_ALPHANUMERIC).to_string();
    assert_eq!(remembered::decode(&written), ids);
}

pub fn dn(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(dn) = text.parse::<Dn>() {
        assert_eq!(dn.to_string().parse::<Dn>().unwrap().key(), dn.key());
    }
    let child = "dc=test".parse::<Dn>().unwrap().child("cn", &text);
    if !text.is_empty() {
        assert_eq!(child.to_string().parse::<Dn>().unwrap().name(), ("cn", (&*text).into()));
    }
}

pub fn ldif(input: &[u8]) {
    for (_, entry) in ldif::Reader::new(input).take(100).flatten() {
        let mut written = Vec::new();
        ldif::write(&mut written, &entry).unwrap();
        assert_eq!(ldif::Reader::new(written.as_slice()).next().unwrap().unwrap().1, entry);
    }
}

pub fn mrn(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(mrn) = Mrn::parse(&text) {
        assert!(Mrn::parse(&mrn.to_string()).unwrap() == mrn);
    }
    let organisation = Mrn::parse("urn:mrn:mcp:org:idp1:dma").unwrap();
    if let Ok(user) = organisation.user(&text) {
        assert!(user.is_under(&organisation) && user.name.matches(':').count() == 1);
    }
}

/// Also OCSP requests, which the same DER reader takes apart.
pub fn san(input: &[u8]) {
    let claims = read_alternative_names(input).map(|(claims, _)| claims).unwrap_or_default();
    assert!(claims.values().map(String::len).sum::<usize>() <= 3 * input.len());
    assert!(ocsp::Request::parse(input).is_none_or(|request| request.questions.len() < input.len()));
}

/// The part between two NUL bytes is also repeated, so that a short input reaches every limit.
pub fn xml(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    growth::scanned_as_parsed(&text.replace('\0', ""));
    let [head, unit, tail] = text.split('\0').collect::<Vec<_>>()[..] else { return };
    for count in [300, 30_000] {
        let count = count.min(saml::MAX_MESSAGE / unit.len().max(1));
        growth::accepted_within_limits(&[head, &growth::repeated(unit, count), tail].concat());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Holds the seeds, and whatever fuzzing has found.
    #[test]
    fn every_kept_input_passes() {
        type Target = fn(&[u8]);
        let targets: [(&str, Target); 7] = [
            ("bindings", bindings),
            ("cookie", cookie),
            ("dn", dn),
            ("ldif", ldif),
            ("mrn", mrn),
            ("san", san),
            ("xml", xml),
        ];
        for (name, target) in targets {
            let inputs =
                std::fs::read_dir(format!("{}/tests/fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap();
            assert!(inputs.map(|input| target(&std::fs::read(input.unwrap().path()).unwrap())).count() > 0);
        }
    }
}
