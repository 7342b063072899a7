//! SAML endpoints and their bindings.

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub binding: Binding,
    pub location: String,
    pub response_location: Option<String>,
    pub index: Option<u16>,
    pub is_default: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Binding {
    Redirect,
    Post,
    #[serde(skip_deserializing)]
    Soap,
    #[serde(skip)]
    Other,
}

impl Endpoint {
    /// SAML Metadata 2.2.3.
    pub fn default_among<'a>(endpoints: impl Iterator<Item = &'a Self>) -> Option<&'a Self> {
        endpoints.min_by_key(|endpoint| match endpoint.is_default {
            Some(true) => 0,
            None => 1,
            Some(false) => 2,
        })
    }

    /// The first endpoint with the most preferred binding.
    pub fn preferred<'a>(endpoints: &'a [Self], bindings: &[Binding]) -> Option<&'a Self> {
        bindings.iter().find_map(|&binding| endpoints.iter().find(|endpoint| endpoint.binding == binding))
    }
}

impl Binding {
    pub fn from_uri(uri: &str) -> Self {
        [Self::Redirect, Self::Post, Self::Soap]
            .into_iter()
            .find(|binding| binding.uri() == uri)
            .unwrap_or(Self::Other)
    }

    pub fn uri(self) -> &'static str {
        match self {
            Self::Redirect => "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect",
            Self::Post => "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST",
            Self::Soap => "urn:oasis:names:tc:SAML:2.0:bindings:SOAP",
            Self::Other => "another binding",
        }
    }
}
