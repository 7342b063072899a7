//! OpenWIS keeps a list in a single attribute value.

/// Ends each item of such a list.
pub const ITEM_END: &str = "@@@";

pub fn list_items(value: &str) -> impl Iterator<Item = &str> {
    value.split(ITEM_END).filter(|item| !item.trim().is_empty())
}
