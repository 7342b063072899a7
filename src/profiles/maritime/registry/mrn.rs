//! Maritime Resource Names.

use std::sync::LazyLock;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use regex_lite::Regex;

use crate::base::error::{Refusal, Result};

/// An MCP MRN, `urn:mrn:mcp:KIND:IPID:NAME`, in lower case.
#[derive(Clone, Debug, PartialEq)]
pub struct Mrn {
    pub kind: String,
    pub ipid: String,
    pub name: String,
}

impl Mrn {
    pub fn parse(text: &str) -> Result<Self> {
        let lower = text.to_ascii_lowercase();
        let parts = MCP
            .as_ref()
            .filter(|_| is_general(text))
            .and_then(|pattern| pattern.captures(&lower))
            .map(|parts| parts.extract());
        let (_, [kind, ipid, name]) = parts
            .ok_or_else(|| Refusal::invalid("mrn", "not an MCP MRN such as urn:mrn:mcp:entity:IPID:NAME"))?;
        Ok(Self { kind: kind.into(), ipid: ipid.into(), name: name.into() })
    }

    /// An MRN of this registry for something of this kind; `entity` serves every kind.
    pub fn parse_own(text: &str, kind: &str, ipid: &str) -> Result<Self> {
        let mrn = Self::parse(text)?;
        if !mrn.ipid.eq_ignore_ascii_case(ipid) {
            return Err(Refusal::mismatch("mrn", format_args!("the identity provider id {ipid}"), &mrn.ipid));
        }
        if mrn.kind != kind && mrn.kind != "entity" {
            return Err(Refusal::mismatch("mrn", format_args!("the type entity or {kind}"), &mrn.kind));
        }
        Ok(mrn)
    }

    /// Whether this is one of the organisation's names. `dmax` is not under `dma`.
    pub fn is_under(&self, organisation: &Self) -> bool {
        let rest = self.name.strip_prefix(&organisation.name).and_then(|rest| rest.strip_prefix(':'));
        self.ipid == organisation.ipid && rest.is_some_and(|rest| !rest.is_empty())
    }

    /// The MRN of one of an organisation's users, whatever their user name holds.
    pub fn user(&self, username: &str) -> Result<Self> {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_').remove(b'-').remove(b'@');
        let name = format!("{}:{}", self.name, utf8_percent_encode(username, ESCAPED)).to_ascii_lowercase();
        let user = Self::parse(&Self { kind: "user".into(), ipid: self.ipid.clone(), name }.to_string())?;
        if user.is_under(self) { Ok(user) } else { Err(Refusal::invalid("mrn", "the user name is empty")) }
    }
}

impl std::fmt::Display for Mrn {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "urn:mrn:mcp:{}:{}:{}", self.kind, self.ipid, self.name)
    }
}

/// Any MRN, as `mrnSubsidiary` may be.
pub fn is_general(text: &str) -> bool {
    text.len() <= 255 && GENERAL.as_ref().is_some_and(|pattern| pattern.is_match(&text.to_ascii_lowercase()))
}

const UNRESERVED: &str = "[a-z0-9._~-]|%[0-9a-f]{2}";

fn path_character() -> String {
    format!("(?:{UNRESERVED}|[!$&'()*+,;=:@])")
}

static MCP: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let kinds = "entity|mir|mms|msr|device|org|user|vessel|service";
    let character = path_character();
    Regex::new(&format!(
        "^urn:mrn:mcp:({kinds}):([a-z]{{2}}|(?:{UNRESERVED}){{3,22}}):({character}(?:{character}|/)*)$"
    ))
    .ok()
});

static GENERAL: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let namespace = "[a-z0-9][a-z0-9-]{0,20}[a-z0-9]";
    let character = path_character();
    let tail = format!("(?:{character}|[/?])*");
    Regex::new(&format!(r"^urn:mrn:{namespace}:{namespace}:{character}(?:{character}|/)*(?:\?[+=]{character}{tail})?(?:#{tail})?$")).ok()
});

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    #[test]
    fn names_are_mcp_general_or_neither() {
        let class = |text: &str| (Mrn::parse(text).is_ok(), is_general(text));
        let mcp = "mcp:org:idp1:dma mcp:entity:dk:alice mcp:org:idp1:dfds@bimco mcp:entity:mirY:org1:instance:s124/busan \
                   MCP:ENTITY:idp1:DMA mcp:mms:idp1:dma:r%C3%B8 mcp:entity:idp1:dma:";
        let general = "iala:aton:gb:sco:6789-1 mcl:org:dma mcp:ca:idp1:mcp-idreg mcp:org:idp1 mcp:org:d1:dma mcp:entity:idp1:/x mcp:entity:idp1:x#f";
        for (names, expected) in [
            (mcp, (true, true)),
            (general, (false, true)),
            ("mcp:vessel:idp1:dma:løwe mcp:entity:idp1:x%zz", (false, false)),
        ] {
            names
                .split_whitespace()
                .for_each(|name| assert_eq!(class(&format!("urn:mrn:{name}")), expected, "{name}"));
        }
        assert_eq!(
            [class("urn:x-mrn:mcl:org:dma"), class("urn:mrn:mcp:org:idp1:dma\n")],
            [(false, false); 2]
        );
    }

    #[test]
    fn any_user_name_stays_under_its_own_organisation_only() {
        let organisation = |name: &str| Mrn::parse(&format!("urn:mrn:mcp:org:idp1:{name}")).unwrap();
        for_seeds(|rng| {
            let username: String = awkward_text(rng).chars().take(15).collect();
            let user = organisation("dmax").user(&username).unwrap();
            assert!(user.is_under(&organisation("dmax")) && !user.is_under(&organisation("dma")));
            assert_eq!(user.name.matches(':').count(), 1);
        });
    }
}
