//! Finds providers by name, acronym, domain or e-mail address, ignoring case and accents.

use std::sync::Arc;

use crate::trust::{Provider, search_words};

/// The matches, in no particular order, each with its rank: lower is better.
pub fn search<'a>(
    providers: impl Iterator<Item = &'a Arc<Provider>>,
    query: &str,
) -> Vec<(u8, &'a Arc<Provider>)> {
    let query = query.trim().to_lowercase();
    // Of an e-mail address only the domain is used.
    let address_domain = query.rsplit_once('@').map(|(_, domain)| domain);
    let text = address_domain.unwrap_or(&query);
    let words = search_words(text);
    let words = words.iter().take(MAX_WORDS);
    let needles: Vec<_> =
        words.map(|word| (word.as_str(), format!(" {word}"), format!(" {word} "))).collect();
    let owns = |domain: &String| {
        text.strip_suffix(domain.as_str()).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    let rank = |provider: &Provider| {
        let listing = &provider.listing;
        let haystack = provider.listing.search_text.as_str();
        if needles.is_empty() {
            return None;
        }
        if text.contains('.') && listing.domains.iter().any(owns) {
            return Some(0);
        }
        if address_domain.is_some() {
            return listing.domains.iter().any(|domain| domain.starts_with(text)).then_some(1);
        }
        let fit = |(word, start, whole): &(&str, String, String)| {
            if !haystack.contains(word) {
                None
            } else if haystack.contains(whole.as_str()) {
                Some(1)
            } else if haystack.contains(start.as_str()) {
                Some(2)
            } else {
                // Compounds, and scripts that do not separate words.
                (word.len() >= 3).then_some(3)
            }
        };
        needles.iter().try_fold(1, |worst: u8, needle| Some(worst.max(fit(needle)?)))
    };
    providers.filter_map(|provider| Some((rank(provider)?, provider))).collect()
}

const MAX_WORDS: usize = 8;
