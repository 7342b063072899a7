//! Lists that search, page and export.

use super::PageContext;
use crate::accounts::management::{Paged, Paging, Search};
use crate::base::error::Result;
use crate::storage::directory::List;
use crate::web::{Block, Cell, Form, Input, Page};

impl PageContext<'_> {
    pub fn paging(&self) -> Paging {
        let offset =
            self.query.get("offset").and_then(|offset| offset.parse().ok()).filter(|_| !self.is_export());
        Paging { q: self.query.owned("q"), offset, limit: Some(PAGE), everything: self.is_export() }
    }

    pub fn search(&self) -> Search {
        Search::new(self.query.get("q"))
    }

    /// [`Self::list`] for one that is kept in the directory: a page reads its rows, and an export streams.
    pub async fn stored_list<T: Send + 'static, const N: usize>(
        &self,
        page: &mut Page,
        name: &'static str,
        columns: [&'static str; N],
        list: List<T>,
        row: impl Fn(T) -> [Cell; N] + Send + 'static,
    ) -> Result<()> {
        if self.is_export() {
            page.streamed_table(name, columns, list, row);
        } else {
            self.list(page, name, columns, self.paging().of(list).await?, row);
        }
        Ok(())
    }

    /// Must be the sheet's first table, which is the one that is exported.
    pub fn list<T, const N: usize>(
        &self,
        page: &mut Page,
        name: &'static str,
        columns: [&'static str; N],
        listed: Paged<T>,
        row: impl FnMut(T) -> [Cell; N],
    ) {
        let kept = self.lasting_query().into_iter().filter(|(name, _)| !["q", "offset"].contains(name));
        let search = kept
            .fold(Form::get("search"), |form, (name, value)| form.hidden(name, value.unwrap_or_default()));
        let (offset, is_empty) = (self.paging().offset.unwrap_or(0), listed.items.is_empty());
        if !is_empty || self.query.get("q").is_some() {
            page.form(search.field(
                "q",
                Input::Line("search", "off"),
                self.query.get("q").unwrap_or_default(),
            ));
        }
        page.table(name, columns, listed.items.into_iter().map(row));
        let from = |key, offset: usize| {
            Cell::link(self.words.get(key), self.here(&[("offset", Some(&offset.to_string()))]))
        };
        let links = [
            (offset > 0).then(|| from("previous", offset.saturating_sub(PAGE))),
            listed.next_offset.map(|offset| from("next", offset)),
            (!is_empty).then(|| {
                Cell::link(self.words.get("export"), self.here(&[("offset", None), ("format", Some("csv"))]))
            }),
        ];
        if links.iter().any(Option::is_some) {
            page.add(Block::Links(links.into_iter().flatten().collect()));
        }
    }

    pub fn is_export(&self) -> bool {
        self.query.get("format") == Some("csv")
    }
}

const PAGE: usize = 50;
