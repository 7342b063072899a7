//! What the operator's files and the registry declare, once it has been checked.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::circle::Circle;
use super::index::MemberIndex;
use super::partner::{FeedSettings, Settings};
use super::party::Members;
use crate::config::{Findings, Place, suggestion};
use crate::crypto::keys::Certificate;
use crate::identity::AttributeTable;

/// Everything under `metadata/` and `circles/`.
pub struct Catalogue {
    pub attributes: AttributeTable,
    pub members: Members,
    pub(super) index: MemberIndex,
    pub(super) own: Members,
    /// Entities that stand in a file but cannot be used. No feed may fill their place.
    pub skipped: HashSet<String>,
    /// `[[entity]]` tables, and the settings of OIDC partners.
    pub provider_settings: HashMap<String, Arc<Settings>>,
    pub service_settings: HashMap<String, Arc<Settings>>,
    /// Whether some file or table could not be read at all.
    pub(super) has_gaps: bool,
    pub feeds: Vec<FeedSource>,
    pub circles: Vec<Arc<Circle>>,
    /// The files as they were when reading began.
    pub stamps: Stamps,
    /// The file of each SAML entity.
    pub(super) places: BTreeMap<String, Place>,
    /// The warnings of the reading that do not depend on the date.
    pub(super) lasting_warnings: Vec<String>,
}

pub type Stamps = BTreeMap<PathBuf, Option<[i64; 4]>>;

/// A `[[feed]]` table with its certificates.
#[derive(Clone)]
pub struct FeedSource {
    pub settings: FeedSettings,
    pub certificates: Vec<Certificate>,
    pub place: Place,
}

/// The organisations' clients and providers. They join the registry's circle as a feed would.
#[derive(Clone, Default)]
pub struct Registered {
    pub members: Arc<Members>,
    pub provider_settings: HashMap<String, Arc<Settings>>,
}

impl Catalogue {
    pub(super) fn check_attributes<'a>(
        &self,
        names: impl IntoIterator<Item = &'a String>,
        place: impl Fn() -> Place,
        findings: &mut Findings,
    ) {
        for name in names.into_iter().filter(|name| self.attributes.get(name).is_none()) {
            let remedy = match self.attributes.name_of(name) {
                Some(ours) => format!("our name for it is `{ours}`"),
                None => suggestion(
                    name,
                    self.attributes.iter().map(|(name, _)| name),
                    "define it under [attributes]",
                ),
            };
            findings.fault(&place(), format!("unknown attribute `{name}`"), remedy);
        }
    }
}
