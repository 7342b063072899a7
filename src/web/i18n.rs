//! The texts of the pages, from `templates/locales`.

use std::collections::HashMap;
use std::sync::LazyLock;

#[derive(Clone, Copy)]
pub struct Words {
    pub language: &'static str,
    texts: &'static HashMap<String, String>,
}

impl Words {
    /// The first language among these tags that we speak, else English.
    pub fn preferring<'a>(tags: impl IntoIterator<Item = &'a str>) -> Self {
        let known = |tag: &str| {
            Self::all().find(|words| {
                tag.trim().split('-').next().is_some_and(|t| t.eq_ignore_ascii_case(words.language))
            })
        };
        let [(language, texts), ..] = &*LOCALES;
        tags.into_iter().find_map(known).unwrap_or(Self { language, texts })
    }

    /// The tags of an Accept-Language header, best first.
    pub fn accepted(header: &str) -> Vec<&str> {
        let weigh = |item| match str::split_once(item, ";") {
            Some((tag, weight)) => (tag, weight.trim().trim_start_matches("q=").parse().unwrap_or(0.0)),
            None => (item, 1.0),
        };
        let mut tags: Vec<(&str, f32)> =
            header.split(',').take(20).map(weigh).filter(|(_, weight)| *weight > 0.0).collect();
        tags.sort_by(|a, b| b.1.total_cmp(&a.1));
        tags.into_iter().map(|(tag, _)| tag).collect()
    }

    pub fn all() -> impl Iterator<Item = Self> {
        LOCALES.iter().map(|(language, texts)| Self { language, texts })
    }

    pub fn get(&self, key: &'static str) -> &'static str {
        debug_assert!(self.texts.contains_key(key), "no text for {key}");
        self.texts.get(key).map_or(key, String::as_str)
    }

    /// The text for a key that there may be none for, else the key.
    pub fn find(&self, key: &str) -> String {
        self.texts.get(key).map_or(key, String::as_str).into()
    }

    /// What to call one of a person's attributes.
    pub fn attribute(&self, name: &str) -> String {
        self.find(match name.trim_start_matches(crate::identity::PROFILE_CLAIM) {
            "state" => "region",
            "language" => "preferred_language",
            other => other,
        })
    }

    /// The text with `value` in place of its `{}`.
    pub fn with(&self, key: &'static str, value: impl std::fmt::Display) -> String {
        self.get(key).replacen("{}", &value.to_string(), 1)
    }
}

static LOCALES: LazyLock<[(&str, HashMap<String, String>); 2]> = LazyLock::new(|| {
    [
        ("en", include_str!("../../templates/locales/en.toml")),
        ("fr", include_str!("../../templates/locales/fr.toml")),
    ]
    .map(|(language, file)| (language, toml::from_str(file).unwrap_or_default()))
});

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn every_language_has_every_text() {
        let shape = |words: Words| {
            words.texts.iter().map(|(key, text)| (key, text.contains("{}"))).collect::<BTreeMap<_, _>>()
        };
        let english = shape(Words::preferring([]));
        assert!(!english.is_empty());
        Words::all().for_each(|words| assert_eq!(shape(words), english));
    }

    #[test]
    fn the_best_weighted_known_language_wins() {
        assert_eq!(Words::preferring(Words::accepted("de, en;q=0.5, FR-ch;q=0.8")).language, "fr");
        assert_eq!(Words::preferring(Words::accepted("fr;q=0, de")).language, "en");
    }
}
