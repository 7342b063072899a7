//! Lists that search, page and export.

use super::PageContext;
use crate::accounts::management::{Paged, Paging, Search};
use crate::base::error::Result;
use crate::storage::directory::List;
use crate::web::{Block, Cell, Form, Input, Page};

impl PageContext<'_> {
    pub fn paging(&self) -> Paging {
        let everything = self.is_export();
        let offset =
            if everything { None } else { self.query.get("offset").and_then(|offset| offset.parse().ok()) };
        Paging { q: self.query.owned("q"), offset, limit: Some(PAGE_SIZE), everything }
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

    /// Must be the page's first table, which is the one that is exported.
    pub fn list<T, const N: usize>(
        &self,
        page: &mut Page,
        name: &'static str,
        columns: [&'static str; N],
        listed: Paged<T>,
        row: impl FnMut(T) -> [Cell; N],
    ) {
        let is_empty = listed.items.is_empty();
        let offset = self.paging().offset.unwrap_or(0);
        if !is_empty || offset > 0 || self.query.get("q").is_some() {
            page.form(self.search_form());
        }
        page.table(name, columns, listed.items.into_iter().map(row));

        let mut links = Vec::new();
        if offset > 0 {
            links.push(self.link_to_offset("previous", offset.saturating_sub(PAGE_SIZE)));
        }
        if let Some(next) = listed.next_offset {
            links.push(self.link_to_offset("next", next));
        }
        if !is_empty {
            let address = self.here(&[("offset", None), ("format", Some("csv"))]);
            links.push(Cell::link(self.words.get("export"), address));
        }
        if !links.is_empty() {
            page.add(Block::Links(links));
        }
    }

    /// A link to another page of this list.
    pub fn link_to_offset(&self, label: &'static str, offset: usize) -> Cell {
        Cell::link(self.words.get(label), self.here(&[("offset", Some(&offset.to_string()))]))
    }

    fn search_form(&self) -> Form {
        let mut form = Form::get("search");
        for (name, value) in self.lasting_query() {
            if !["q", "offset"].contains(&name) {
                form = form.hidden(name, value.unwrap_or_default());
            }
        }
        form.field("q", Input::Line("search", "off"), self.query.get("q").unwrap_or_default())
    }

    pub fn is_export(&self) -> bool {
        self.query.get("format") == Some("csv")
    }
}

const PAGE_SIZE: usize = 50;
